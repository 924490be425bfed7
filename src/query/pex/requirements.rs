//! Reading `submission_requirements`.

use std::collections::HashMap;

use crate::error::{Result, quoted};
use crate::query::json::QueryNode;
use crate::query::rule::{MAX_RULES, Rule};

struct RequirementsReader<'a> {
    groups: HashMap<&'a str, Vec<usize>>,
    size: usize,
}

pub(super) fn read(root: &QueryNode<'_>, descriptors: &[QueryNode<'_>]) -> Result<Rule> {
    let listed =
        root.get("submission_requirements").map(|listed| listed.one_or_many()).transpose()?.unwrap_or_default();
    // Presentation Exchange 2.1, "Presentation Definition Extensions": by default every descriptor is required.
    if listed.is_empty() {
        return Ok(Rule::all((0..descriptors.len()).map(Rule::Item).collect()));
    }
    let mut reader = RequirementsReader { groups: HashMap::new(), size: 0 };
    for (item, descriptor) in descriptors.iter().enumerate() {
        let groups = descriptor.get("group").map(|groups| groups.one_or_many()).transpose()?.unwrap_or_default();
        // Presentation Exchange 2.1, "Submission Requirements": with these, every descriptor is in a group.
        if groups.is_empty() {
            descriptor.tolerate("query_descriptor_ungrouped", "is in no group, so it is never answered")?;
        }
        for group in groups {
            let members = reader.groups.entry(group.text()?).or_default();
            if members.last() != Some(&item) {
                members.push(item);
            }
        }
    }
    Ok(Rule::all(listed.iter().map(|requirement| reader.read(requirement)).collect::<Result<_>>()?))
}

impl RequirementsReader<'_> {
    fn read(&mut self, requirement: &QueryNode<'_>) -> Result<Rule> {
        let rule = requirement.required_member("rule")?;
        // Presentation Exchange 2.1, "Submission Requirement Objects": either `from` or `from_nested`.
        let of: Vec<_> = match (requirement.get("from"), requirement.get("from_nested")) {
            (Some(from), None) => {
                let name = from.text()?;
                let members = self
                    .groups
                    .get(name)
                    .ok_or_else(|| from.invalid(format_args!("names no group: {}", quoted(name))))?;
                self.size += members.len();
                members.iter().copied().map(Rule::Item).collect()
            }
            (None, Some(nested)) => {
                nested.non_empty_list()?.iter().map(|inner| self.read(inner)).collect::<Result<_>>()?
            }
            _ => return Err(requirement.invalid("must have exactly one of `from` and `from_nested`")),
        };
        self.size += 1;
        if self.size > MAX_RULES {
            return Err(requirement
                .too_large(format_args!("brings the requirements and their members to more than {MAX_RULES}")));
        }
        match rule.text()? {
            "all" => Ok(Rule::all(of)),
            "pick" => {
                // Presentation Exchange 2.1, "pick rule": `count` is exact, and `min` and `max` are inclusive.
                let count = number(requirement, "count", 1)?;
                let min = number(requirement, "min", 0)?;
                let max = number(requirement, "max", 1)?;
                let min = min.max(count).unwrap_or(0);
                let max = max.into_iter().chain(count).min().unwrap_or(usize::MAX);
                if min > max {
                    return Err(requirement.invalid("has a `count`, `min` and `max` that contradict each other"));
                }
                Ok(Rule::Count { min, max, of })
            }
            _ => Err(rule.invalid("must be `all` or `pick`")),
        }
    }
}

fn number(requirement: &QueryNode<'_>, name: &str, least: u64) -> Result<Option<usize>> {
    let Some(member) = requirement.get(name) else { return Ok(None) };
    match member.value.as_u64() {
        Some(number) if number >= least => Ok(Some(usize::try_from(number).unwrap_or(usize::MAX))),
        _ => Err(member.invalid(format_args!("must be an integer of at least {least}"))),
    }
}

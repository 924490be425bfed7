//! Reading a policy file into its rules.

use std::collections::HashSet;

use super::rule::RateLimit;
use super::scope::{ClaimName, Scope};
use super::syntax::{Entry, Table};
use super::verifier::PresentRule;
use super::{MatchedRule, PolicyRule, RuleMatch};
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step, quoted};
use crate::format::Format;
use crate::input;
use crate::oid4vp::ValidRequest;

/// The most bytes in a policy: some ten thousand rules.
pub(crate) const MAX_POLICY_BYTES: usize = 2 << 20;

const PRESENT_KEYS: [&str; 16] = [
    "name",
    "verifier",
    "anchor",
    "unauthenticated",
    "types",
    "formats",
    "issuers",
    "trusted_issuer",
    "status_max_age",
    "claims",
    "require_encryption",
    "id_token",
    "transaction_data",
    "expires",
    "rate_limit",
    "ask",
];
const ACCEPT_KEYS: [&str; 7] = ["name", "issuer", "types", "formats", "expires", "rate_limit", "ask"];
const PERIODS: [(&str, i64); 5] = [("second", 1), ("minute", 60), ("hour", 3600), ("day", 86_400), ("week", 604_800)];

/// What an [`Agent`](crate::Agent) may present and accept. The default allows nothing.
#[derive(Debug, Default)]
pub struct Policy {
    pub(super) present: Vec<PresentRule>,
    /// Each with the issuer that it names.
    accept: Vec<(String, PolicyRule)>,
    /// Those that any rule lists.
    transaction_types: Vec<String>,
}

impl Policy {
    /// Reads a policy's TOML text. An error starts with `file` and the line.
    pub fn parse(bytes: impl AsRef<[u8]>, file: &str) -> Result<Self> {
        let text = match bytes.as_ref() {
            bytes if bytes.len() > MAX_POLICY_BYTES => {
                Err(Error::limit(ErrorCode::PolicyTooLarge, format!("a policy has at most {MAX_POLICY_BYTES} bytes")))
            }
            bytes => input::document(bytes),
        };
        let text = text.map_err(|error| error.about(file));
        text.and_then(|text| Table::with_document(&text, file, Self::read)).blame(Party::User, Step::Policy)
    }

    pub(crate) fn for_request(&self, request: &ValidRequest) -> Vec<MatchedRule<'_>> {
        self.present.iter().map(|present| (&present.rule, present.matches(request))).collect()
    }

    /// The fingerprint that a `[[present]]` rule has as its `anchor`.
    pub(crate) fn anchor_of(&self, rule: &PolicyRule) -> Option<&str> {
        self.present.iter().find(|present| present.rule == *rule)?.anchor.as_deref()
    }

    pub(crate) fn for_offer(&self, issuer: &str) -> Vec<MatchedRule<'_>> {
        let matches = |named| if named == without_slash(issuer) { RuleMatch::Admits } else { RuleMatch::Unrelated };
        self.accept.iter().map(|(named, rule)| (rule, matches(named.as_str()))).collect()
    }

    pub(crate) fn rule_count(&self) -> usize {
        self.present.len() + self.accept.len()
    }

    pub(crate) fn has_accept_rules(&self) -> bool {
        !self.accept.is_empty()
    }

    pub(crate) fn transaction_types(&self) -> &[String] {
        &self.transaction_types
    }

    fn read(document: &Table<'_>) -> Result<Self> {
        document.only(&["present", "accept"])?;
        let mut policy = Self::default();
        let mut names = HashSet::new();
        for (table, number) in document.tables("present")?.iter().zip(1..) {
            table.only(&PRESENT_KEYS)?;
            let rule = PresentRule::read(table, policy_rule(table, "present", number, &mut names)?)?;
            policy.transaction_types.extend_from_slice(&rule.transaction_data);
            policy.present.push(rule);
        }
        for (table, number) in document.tables("accept")?.iter().zip(1..) {
            table.only(&ACCEPT_KEYS)?;
            let issuer = table.optional("issuer", issuer)?.ok_or_else(|| table.error("this rule needs an `issuer`"))?;
            policy.accept.push((issuer, policy_rule(table, "accept", number, &mut names)?));
        }
        policy.transaction_types.sort_unstable();
        policy.transaction_types.dedup();
        Ok(policy)
    }
}

impl PresentRule {
    fn read(table: &Table<'_>, rule: PolicyRule) -> Result<Self> {
        let verifier = table.optional("verifier", |entry| verifier(entry, rule.ask))?;
        let anchor = table.optional("anchor", anchor)?;
        let unauthenticated = table.flag("unauthenticated")?;
        if verifier.is_none() && anchor.is_none() {
            return Err(table.error("this rule needs a `verifier` or an `anchor`"));
        }
        if anchor.is_some() && unauthenticated {
            return Err(table.error("no unauthenticated verifier is under an `anchor`"));
        }
        Ok(Self {
            verifier: verifier.flatten(),
            anchor,
            unauthenticated,
            require_encryption: table.flag("require_encryption")?,
            id_token: table.flag("id_token")?,
            transaction_data: table.list("transaction_data", Entry::owned)?,
            rule,
        })
    }
}

/// The keys that both kinds of rule have, and those that say what may be revealed.
fn policy_rule(table: &Table<'_>, kind: &str, number: usize, names: &mut HashSet<String>) -> Result<PolicyRule> {
    let name = table.optional("name", Entry::owned)?;
    let limit = table.optional("rate_limit", rate_limit)?;
    if name.is_none() && limit.is_some() {
        return Err(table.error("a rule with a `rate_limit` needs a `name`, under which its uses are counted"));
    }
    let name = name.unwrap_or_else(|| format!("{kind} #{number}"));
    if !names.insert(name.clone()) {
        return Err(table.error(format!("another rule has the name {}", quoted(&name))));
    }
    let scope = Scope {
        types: table.filter("types", Entry::owned)?,
        formats: table.filter("formats", format)?,
        issuers: table.filter("issuers", Entry::owned)?,
        trusted_issuer: table.flag("trusted_issuer")?,
        claims: table.list("claims", claim)?,
        status_max_age: table.optional("status_max_age", age)?,
    };
    Ok(PolicyRule { name, ask: table.flag("ask")?, expires: table.optional("expires", Entry::time)?, limit, scope })
}

fn verifier(entry: &Entry<'_>, ask: bool) -> Result<Option<String>> {
    match entry.text()? {
        "*" if ask => Ok(None),
        text if text.contains('*') => {
            Err(entry.error("takes no pattern; name one verifier, or use `anchor`, or \"*\" with `ask = true`"))
        }
        did if did.starts_with("did:") => Ok(Some(format!("decentralized_identifier:{did}"))),
        text => Ok(Some(text.to_owned())),
    }
}

fn anchor(entry: &Entry<'_>) -> Result<String> {
    let bytes = hex::decode(entry.text()?.replace(':', "")).ok().filter(|bytes| bytes.len() == 32);
    bytes
        .map(hex::encode)
        .ok_or_else(|| entry.error("must be a whole SHA-256 fingerprint, as `trust list --json` shows it"))
}

fn issuer(entry: &Entry<'_>) -> Result<String> {
    let text = entry.text()?;
    match !text.contains('*') && url::Url::parse(text).is_ok_and(|url| matches!(url.scheme(), "https" | "http")) {
        true => Ok(without_slash(text).to_owned()),
        false => Err(entry.error("must be the URL of one credential issuer")),
    }
}

fn without_slash(url: &str) -> &str {
    url.strip_suffix('/').unwrap_or(url)
}

fn format(entry: &Entry<'_>) -> Result<Format> {
    Format::from_name(entry.text()?).ok_or_else(|| entry.none_of(&Format::ALL.map(Format::name)))
}

fn claim(entry: &Entry<'_>) -> Result<ClaimName> {
    if let Some(path) = entry.path()? {
        return Ok(ClaimName::Exact(path));
    }
    let keys: Vec<String> = entry.text()?.split('.').map(str::to_owned).collect();
    match keys.iter().any(|key| key.is_empty() || key.contains(['*', '[', '$'])) {
        true => Err(entry.error("takes names like \"address.country\", and for any other key or a position, an array")),
        false => Ok(ClaimName::Keys(keys)),
    }
}

fn rate_limit(entry: &Entry<'_>) -> Result<RateLimit> {
    let read = |(count, period): (&str, &str)| {
        let (_, seconds) = PERIODS.into_iter().find(|(name, _)| *name == period.trim())?;
        Some(RateLimit { count: count.trim().parse().ok()?, seconds })
    };
    let limit = entry.text().ok().and_then(|text| text.split_once('/')).and_then(read);
    limit.ok_or_else(|| entry.error("must be like \"100/hour\", by the second, minute, hour, day or week"))
}

/// In seconds.
fn age(entry: &Entry<'_>) -> Result<i64> {
    let read = |(count, period): (&str, &str)| {
        let (_, seconds) = PERIODS.into_iter().find(|(name, _)| *name == period.trim().trim_end_matches('s'))?;
        Some(i64::from(count.parse::<u32>().ok().filter(|count| *count > 0)?) * seconds)
    };
    let age = entry.text().ok().and_then(|text| text.split_once(' ')).and_then(read);
    age.ok_or_else(|| entry.error("must be like \"15 minutes\", in seconds, minutes, hours, days or weeks"))
}

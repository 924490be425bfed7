//! SD-JWT VC Type Metadata: fetched once on receipt, checked against its integrity, and kept.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::disclosures::Payload;
use super::note;
use super::serialization::SdJwtParts;
use crate::context::Context;
use crate::crypto::check_integrity;
use crate::encoding::{Object, one_or_many};
use crate::error::{Error, ErrorCode, ErrorKind, Party, Result, Step, quoted};
use crate::finding::{Finding, Severity};
use crate::format::{Checks, ClaimPath, Credential, Segment};
use crate::net::Request;

/// The most types in one chain of `extends`.
const MAX_TYPES: usize = 8;
/// The size of one document, which may hold images as `data:` URIs.
const MAX_BYTES: usize = 2 << 20;
/// The time for a whole chain. The credential is good without it, so nobody should wait long.
const MAX_WAIT: Duration = Duration::from_secs(5);
/// The most path segments handled while holding a credential against its type's claim rules.
const MAX_RULE_STEPS: usize = 1_000_000;
const NAME: &str = "type_metadata";
const WHAT: &str = "the type metadata";
const SPEC: &str = "SD-JWT VC, Type Metadata";

/// The `display` and `claims` of a credential's type, with what it inherits. None without metadata.
pub(crate) fn type_display(credential: &Credential) -> Option<Value> {
    let own = credential.resources.get(credential.types.first()?)?;
    let parent = |document: &&Value| credential.resources.get(document.get("extends")?.as_str()?);
    let chain: Vec<&Value> = std::iter::successors(Some(own), parent).take(MAX_TYPES).collect();
    let display = one_or_many(chain.iter().find_map(|document| document.get("display")));
    Some(json!({"display": display, "claims": merged_claims(&chain)}))
}

/// Metadata that cannot be had is unknown. Metadata that contradicts the credential is a failure.
pub(super) async fn check(cx: &Context, credential: &mut Credential, checks: &mut Checks) {
    let Some(vct) = credential.types.first().filter(|vct| cx.net.check_url(vct).is_ok()) else {
        return checks.skip(NAME, "the type is not an HTTPS URL");
    };
    let integrity = credential.claims.get("vct#integrity").and_then(Value::as_str);
    let chain = match fetch_chain(cx, vct, integrity).await {
        Ok(chain) => chain,
        Err(error) if error.kind() == ErrorKind::Verification => {
            checks.record::<()>(NAME, "", Err(error.with_spec(SPEC)));
            return;
        }
        Err(error) => {
            let message = format!("{WHAT} is not used: {error}");
            let code = "type_metadata_unavailable";
            cx.findings.keep(Finding::new(Severity::Info, code, Party::Issuer, Step::Verification, message));
            return checks.unknown(NAME, error);
        }
    };
    let rules = merged_claims(&chain.iter().map(|link| &link.document).collect::<Vec<_>>());
    let detail = if integrity.is_some() { "it matches `vct#integrity`" } else { "fetched; the issuer pins no version" };
    if checks.record(NAME, detail, check_rules(cx, credential, &rules)).is_none() {
        return;
    }
    // Whoever hosts an unpinned document could make the credential answer to any type.
    let extended = chain.iter().take_while(|link| link.is_pinned).filter_map(|link| link.document.get("extends"));
    for alias in extended.filter_map(Value::as_str) {
        if !credential.has_type(alias) {
            credential.type_aliases.push(alias.to_owned());
        }
    }
    credential.resources.extend(chain.into_iter().map(|link| (link.vct, link.document)));
}

struct Link {
    vct: String,
    document: Value,
    /// The reference to it came with an integrity value.
    is_pinned: bool,
}

/// The type and each that it extends. A part of a chain is never used.
async fn fetch_chain(cx: &Context, vct: &str, integrity: Option<&str>) -> Result<Vec<Link>> {
    let mut chain: Vec<Link> = Vec::new();
    let deadline = Instant::now() + MAX_WAIT;
    let mut next = Some((vct.to_owned(), integrity.map(str::to_owned)));
    while let Some((vct, integrity)) = next {
        // SD-JWT VC, Type Metadata: `extends` must not lead in a circle.
        if chain.iter().any(|link| link.vct == vct) {
            return Err(Error::verification(
                ErrorCode::CircularType,
                format!("the type {} extends itself", quoted(&vct)),
            ));
        }
        if chain.len() == MAX_TYPES {
            return Err(Error::limit(ErrorCode::TooManyTypes, format!("`extends` links more than {MAX_TYPES} types")));
        }
        let request = Request::get(&vct).accept("application/json").max_bytes(MAX_BYTES).cached(300);
        let response = cx.net.send_optional(request, deadline).await?.success("the host of the type metadata")?;
        if let Some(integrity) = &integrity {
            check_integrity(integrity, &response.body, WHAT).map_err(|error| error.about(quoted(&vct)))?;
        }
        let document = response.json(WHAT)?;
        // A member of another type reads as text that names nothing and matches nothing.
        let text = |name: &str| document.get(name).map(|value| value.as_str().unwrap_or_default().to_owned());
        if text("vct").as_ref() != Some(&vct) {
            return Err(Error::invalid(
                ErrorCode::InvalidTypeMetadata,
                format!("{} describes another type", quoted(&vct)),
            ));
        }
        next = text("extends").map(|parent| (parent, text("extends#integrity")));
        chain.push(Link { vct, document, is_pinned: integrity.is_some() });
    }
    Ok(chain)
}

/// `chain` has the extending type first. Its members win, but cannot loosen `sd` or `mandatory`.
fn merged_claims(chain: &[&Value]) -> Vec<Object> {
    let mut merged = Vec::<Object>::new();
    let mut by_path = HashMap::new();
    for claim in chain.iter().rev().flat_map(|document| one_or_many(document.get("claims"))) {
        let (Some(members), Some(path)) = (claim.as_object(), claim.get("path")) else { continue };
        let position = *by_path.entry(path.to_string()).or_insert(merged.len());
        let Some(inherited) = merged.get_mut(position) else {
            merged.push(members.clone());
            continue;
        };
        for (name, value) in members {
            let is_fixed = inherited.get(name).is_some_and(|held| match name.as_str() {
                "sd" => held != "allowed",
                "mandatory" => held == true,
                _ => false,
            });
            if !is_fixed {
                inherited.insert(name.clone(), value.clone());
            }
        }
    }
    merged
}

/// Notes each claim that breaks its type's `sd` or `mandatory`.
fn check_rules(cx: &Context, credential: &Credential, rules: &[Object]) -> Result<()> {
    let selectively_disclosable: HashSet<&ClaimPath> = credential.selectively_disclosable.iter().collect();
    let mut steps = 0;
    let mut is_complete = None;
    for rule in rules {
        let sd = rule.get("sd").and_then(Value::as_str).filter(|sd| *sd != "allowed");
        let is_mandatory = rule.get("mandatory").is_some_and(|mandatory| mandatory == true);
        let Some(path) = rule.get("path").filter(|_| sd.is_some() || is_mandatory) else { continue };
        let found = select(&credential.claims, one_or_many(Some(path)), &mut steps)?;
        let fault = match sd {
            Some("always") if found.iter().any(|claim| !selectively_disclosable.contains(claim)) => {
                "cannot be withheld"
            }
            Some("never") if found.iter().any(|claim| selectively_disclosable.contains(claim)) => "can be withheld",
            // Behind a digest without a disclosure, the claim may be there and withheld.
            _ if is_mandatory
                && found.is_empty()
                && *is_complete.get_or_insert_with(|| has_all_disclosures(credential)) =>
            {
                "is missing"
            }
            _ => continue,
        };
        let message = format!("the claim {} {fault}, against the rule of its type", quoted(&path.to_string()));
        note(cx, Severity::Must, "type_rule_broken", &message, SPEC)?;
    }
    Ok(())
}

fn has_all_disclosures(credential: &Credential) -> bool {
    let processed =
        SdJwtParts::of(&credential.raw).and_then(|parts| Payload::new(parts.jwt()?.claims)?.apply(&parts.disclosures));
    processed.is_ok_and(|processed| processed.is_complete)
}

/// The claims at a path of keys, positions and `null` for every element.
fn select(root: &Value, path: &[Value], steps: &mut usize) -> Result<Vec<ClaimPath>> {
    let mut selected = vec![(ClaimPath::default(), root)];
    let mut cost = 0;
    for step in path {
        cost += 1 + step.as_str().map_or(0, str::len) / size_of::<Segment>();
        let mut next = Vec::new();
        for (at, value) in selected {
            let children: Vec<(Segment, &Value)> = match (step, value) {
                (Value::Null, Value::Array(items)) => (0..).map(Segment::Index).zip(items).collect(),
                (Value::String(key), _) => Vec::from_iter(value.get(key).map(|child| (key.as_str().into(), child))),
                _ => {
                    let index = step.as_u64().and_then(|index| usize::try_from(index).ok());
                    Vec::from_iter(index.and_then(|index| Some((index.into(), value.get(index)?))))
                }
            };
            *steps = steps.saturating_add(cost.saturating_mul(children.len().max(1)));
            if *steps > MAX_RULE_STEPS {
                let message = format!("the claim rules of the type take more than {MAX_RULE_STEPS} steps");
                return Err(Error::limit(ErrorCode::TypeRulesTooLarge, message));
            }
            next.extend(children.into_iter().map(|(segment, child)| (at.child(segment), child)));
        }
        selected = next;
    }
    Ok(selected.into_iter().map(|(at, _)| at).collect())
}

#[cfg(test)]
mod tests;

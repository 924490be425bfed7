//! Decoding an input for a person to read. Nothing is redeemed, trusted or answered.

use serde::Serialize;
use serde_json::{Value, json};

use super::single_credential;
use crate::context::Context;
use crate::crypto::jws::Jwt;
use crate::encoding::parse_json;
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step};
use crate::finding::Finding;
use crate::format::{self, Credential, Format};
use crate::input::{self, InputKind};
use crate::query::Query;
use crate::wallet::Config;
use crate::{oid4vci, oid4vp};

/// A decoded input. Nothing in it has been verified.
#[derive(Clone, Serialize)]
#[non_exhaustive]
pub struct Inspection {
    /// `offer`, `request`, `credential`, `presentation`, `query` or `certificate`.
    pub kind: &'static str,
    /// One member, named like `kind`. An offer is in its OpenID4VCI 1.0 form; the form of the others may change.
    #[serde(flatten)]
    pub content: serde_json::Map<String, Value>,
    /// What a wallet would have to tolerate in it.
    pub findings: Vec<Finding>,
}

/// Decodes an offer, request, credential, presentation, query or certificate. An offer or a
/// request that is given by reference is fetched.
pub async fn inspect(config: &Config, input: impl AsRef<[u8]>) -> Result<Inspection> {
    let cx = config.lone_context();
    let bytes = input.as_ref();
    let (kind, content) = match InputKind::of(bytes) {
        Some(InputKind::Offer) => ("offer", oid4vci::inspect_offer(&cx, &input::message(bytes)?).await?),
        Some(InputKind::Request) => ("request", oid4vp::inspect(&cx, &input::message(bytes)?).await?),
        Some(InputKind::Credential) => match single_credential(bytes)? {
            raw if format::is_presentation(&cx, &raw) => ("presentation", presentation(&cx, &raw).await?),
            raw => ("credential", credential(&format::decode(&cx, &raw).blame(Party::Issuer, Step::Verification)?)),
        },
        Some(InputKind::Query) => {
            let document = input::json(bytes, "the query")?;
            Query::detect(&document, &cx.findings)?;
            ("query", document)
        }
        Some(InputKind::Certificate) => {
            let describe = |it: &crate::crypto::Certificate| {
                json!({
                    "subject": it.subject, "issuer": it.issuer, "valid_from": it.not_before, "valid_until": it.not_after,
                    "dns_names": it.dns_names, "uri_names": it.uri_names, "fingerprint": it.fingerprint(),
                })
            };
            ("certificate", input::certificates(bytes)?.iter().map(describe).collect())
        }
        Some(InputKind::AuthorizationResponse) | None => {
            match input::message(bytes)? {
                text if text.starts_with(['{', '[']) => drop(input::json(bytes, "the input")?),
                text if text.contains('?') => drop(input::Link::parse(&text).blame(Party::User, Step::Input)?),
                _ => {}
            }
            let message = "this is not an offer, a request, a credential, a query or a certificate";
            return Err(Error::invalid(ErrorCode::UnknownInput, message).by(Party::User).at(Step::Input));
        }
    };
    Ok(Inspection { kind, content: [(kind.to_owned(), content)].into_iter().collect(), findings: cx.findings.all() })
}

fn credential(credential: &Credential) -> Value {
    let header = credential.issuer_signed_jwt().ok().map(|jwt| jwt.header);
    json!({
        "format": credential.format,
        "types": credential.types,
        "issuer": credential.issuer,
        "algorithm": credential.algorithm,
        "valid_from": credential.valid_from,
        "valid_until": credential.valid_until,
        "binding": credential.binding,
        "status": credential.status,
        "header": header,
        "claims": credential.claims,
        "selectively_disclosable": credential.selectively_disclosable,
    })
}

async fn presentation(cx: &Context, raw: &str) -> Result<Value> {
    let holder_proof = match format::detect_format(raw) {
        Format::MsoMdoc => Value::Null,
        Format::LdpVc => parse_json(raw.as_bytes(), "the presentation")?.get("proof").cloned().unwrap_or_default(),
        _ => {
            let mut jwt = Jwt::decode(raw.rsplit('~').next().unwrap_or(raw), "the presentation")?;
            jwt.claims.shift_remove("vp");
            json!({"header": jwt.header, "claims": jwt.claims})
        }
    };
    let examination = format::examine_presentation(cx, raw, None).await;
    if examination.credentials.is_empty() {
        examination.verdict()?;
    }
    Ok(
        json!({"holder_proof": holder_proof, "credentials": examination.credentials.iter().map(credential).collect::<Vec<_>>()}),
    )
}

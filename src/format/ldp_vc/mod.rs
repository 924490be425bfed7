//! W3C credentials and presentations with Data Integrity proofs: `ldp_vc` and `ldp_vp`.

mod budget;
pub(crate) mod json_ld;
pub(crate) mod non_selective;
mod presentation;
pub(crate) mod proof;
mod rdf;
mod rdfc;
pub(crate) mod selective;
mod signed_form;
pub(crate) mod suite;
mod type_iris;

use std::collections::BTreeMap;

use serde_json::Value;

pub(super) use presentation::read_presentation;
pub(crate) use presentation::{can_present, can_sign, key_proof, present};
pub(crate) use signed_form::Rewritten;
#[cfg(any(test, feature = "sandbox"))]
pub(crate) use signed_form::use_written_form;
pub(super) use signed_form::{redecode, use_delivered_form};
pub(super) use type_iris::{add_known_type_iris, add_type_iris};

use self::json_ld::Contexts;
use self::proof::{Proof, SecuredDocument};
use self::suite::Suite;
use super::{Checks, Credential, Format, data_model};
use crate::context::Context;
use crate::encoding::{Object, one_or_many, parse_object};
use crate::error::{Error, ErrorCode, Party, Remedy, Result, Step};
use crate::finding::{Finding, Severity};
use crate::trust::VerifiedSigner;
use crate::trust::did::Purpose;

pub(crate) fn decode(_: &Context, raw: &str) -> Result<Credential> {
    let secured = read(raw)?;
    if is_typed_presentation(&secured.document) {
        return Err(Error::invalid(ErrorCode::IsPresentation, "this is a presentation, not a credential"));
    }
    let suite = secured.proofs.first().map(|proof| proof.suite.name().to_owned());
    let mut credential = data_model::view(Format::LdpVc, raw, Value::Object(secured.document))?;
    credential.algorithm = suite.or(secured.unsupported.into_iter().next()).unwrap_or_default();
    Ok(credential)
}

/// Records `signature`, and then what the data model checks.
pub(super) async fn check(cx: &Context, credential: &mut Credential, checks: &mut Checks) {
    let written = credential.claims.clone();
    let verified = verify(cx, credential).await.map_err(|error| with_context_remedy(cx, &written, error));
    checks.record("signature", format!("{}, by a key of the issuer", credential.algorithm), verified);
    // The rules and the schema are about the JSON that the issuer wrote.
    data_model::check_document(cx, &written, checks).await;
    if credential.rewritten.is_some() {
        data_model::check_schema_as_signed(cx, &credential.claims, checks).await;
    }
}

pub(crate) fn is_presentation(raw: &str) -> bool {
    parse_object(raw.as_bytes(), "it").is_ok_and(|document| is_typed_presentation(&document))
}

pub(crate) fn suite_names() -> impl Iterator<Item = &'static str> {
    Suite::ALL.into_iter().map(Suite::name)
}

/// Whether it has a BBS base proof, so that two of its presentations share no signature.
pub(crate) fn is_unlinkable(credential: &Credential) -> bool {
    credential.algorithm == Suite::Bbs2023.name() && has_base_proof(credential)
}

/// Whether its proof lets statements be withheld, or may have.
pub(super) fn is_selective(credential: &Credential) -> bool {
    [Suite::EcdsaSd2023, Suite::Bbs2023].iter().any(|suite| credential.algorithm == suite.name())
}

/// Whether it has a base proof, with which anyone could derive proofs of every claim.
pub(crate) fn has_base_proof(credential: &Credential) -> bool {
    credential.format == Format::LdpVc && holds_base_proof(&credential.raw)
}

/// The `proof` as far as a verifier could come to see it. Of a base proof that is only its options: its value
/// holds the holder's secrets, and the other proofs of its set stay behind. So does a proof that cannot be verified.
pub(crate) fn visible_proof(credential: &Credential) -> Option<Value> {
    let secured = read(&credential.raw).ok().filter(|secured| !secured.proofs.is_empty())?;
    match primary_proof(&secured, &credential.issuer).ok() {
        Some((_, proof)) if selective::is_base(proof) => {
            let options = proof.members.iter().filter(|(name, _)| *name != "proofValue");
            Some(options.map(|(name, value)| (name.clone(), value.clone())).collect())
        }
        _ => secured.join().remove("proof"),
    }
}

/// The keys that its proofs show, and that no other credential should have.
pub(super) fn proof_scoped_keys(credential: &Credential) -> Result<Vec<String>> {
    Ok(read(&credential.raw)?.proofs.iter().filter_map(selective::proof_scoped_key).collect())
}

/// Whether a document expands as JSON-LD with nothing dropped.
#[cfg(test)]
pub(super) async fn check_json_ld(cx: &Context, document: &Value) -> Result<()> {
    let document =
        document.as_object().ok_or_else(|| Error::invalid(ErrorCode::InvalidJson, "it is not a JSON object"))?;
    json_ld::expand(&Contexts::load(cx, &[document], &BTreeMap::new()).await?, document)?;
    Ok(())
}

fn read(raw: &str) -> Result<SecuredDocument> {
    SecuredDocument::split(parse(raw, "the document")?)
}

/// A proof covers the last of two members with one name, while another reader may take the first.
fn parse(raw: &str, what: &str) -> Result<Object> {
    parse_object(raw.as_bytes(), what).map_err(|error| match error.known_code() {
        Some(ErrorCode::RepeatedJsonMember) => {
            Error::verification(ErrorCode::UnsignedData, format!("{error}, and a proof would cover only one"))
        }
        _ => error,
    })
}

fn holds_base_proof(raw: &str) -> bool {
    read(raw).is_ok_and(|secured| secured.proofs.iter().any(selective::is_base))
}

fn is_typed_presentation(document: &Object) -> bool {
    one_or_many(document.get("type")).iter().any(|name| name == "VerifiablePresentation")
}

/// Under a context that was fetched, a proof may fail because its host serves another version.
fn with_context_remedy(cx: &Context, document: &Value, error: Error) -> Error {
    let is_fetched = |url: &str| json_ld::bundled(url).is_none() && !cx.jsonld_contexts.contains_key(url);
    let has_fetched_context = one_or_many(document.get("@context")).iter().filter_map(Value::as_str).any(is_fetched);
    let rests_on_context = error.is_any(&[ErrorCode::BadSignature, ErrorCode::UnsignedData]);
    if has_fetched_context && rests_on_context { error.with_remedy(Remedy::Context) } else { error }
}

/// The issuer's proof that a presentation rests on: the one that reveals least.
fn primary_proof<'a>(secured: &'a SecuredDocument, issuer: &str) -> Result<(usize, &'a Proof)> {
    let foreign = || {
        let error = Error::verification(ErrorCode::IssuerMismatch, "the proof names a key that is not the issuer's");
        let error = error.with_pointer("/proof/verificationMethod");
        // A controller document may list a key from elsewhere. That is not supported, and is not false either.
        if issuer.starts_with("did:") { error } else { error.with_remedy(Remedy::LaterRelease) }
    };
    if secured.proofs.iter().any(|proof| selective::is_base(proof) && !proof.is_by(issuer)) {
        return Err(foreign());
    }
    let theirs = secured.proofs.iter().enumerate().filter(|(_, proof)| proof.is_by(issuer));
    // A base proof comes before any other, and a BBS one before an ECDSA one.
    let rank = |proof: &Proof| (!selective::is_base(proof), proof.suite != Suite::Bbs2023);
    theirs.min_by_key(|(_, proof)| rank(proof)).ok_or_else(foreign)
}

async fn verify(cx: &Context, credential: &mut Credential) -> Result<()> {
    let secured = read(&credential.raw)?;
    secured.require_proof(cx)?;
    let (position, primary) = primary_proof(&secured, &credential.issuer)?;
    credential.algorithm = primary.suite.name().to_owned();
    let contexts = if secured.needs_contexts() {
        let contexts = secured.contexts(cx).await?;
        credential.selectively_disclosable =
            secured.verify(cx, &contexts, Purpose::Assertion, position).await?.selectively_disclosable;
        contexts
    } else {
        secured.verify(cx, &Contexts::default(), Purpose::Assertion, position).await?;
        optional_contexts(cx, &secured.document).await?
    };
    if secured.is_signed_as_json(&credential.issuer) {
        // It may have contexts that cannot be processed. It then has no further names.
        credential.type_aliases.extend(json_ld::type_iris(&contexts, &secured.document).unwrap_or_default());
        credential.type_aliases.sort_unstable();
        credential.type_aliases.dedup();
    } else {
        signed_form::apply(cx, &contexts, &secured, credential)?;
    }
    for proof in &secured.proofs {
        credential.valid_until = [credential.valid_until, proof.time("expires")?].into_iter().flatten().min();
    }
    credential.set_signer(cx, VerifiedSigner::by_resolved_key(&credential.issuer));
    credential.resources.extend(contexts.documents);
    Ok(())
}

/// A JCS proof covers the JSON itself. Its contexts only serve queries and presentations.
async fn optional_contexts(cx: &Context, document: &Object) -> Result<Contexts> {
    Contexts::load(cx, &[document], &BTreeMap::new()).await.or_else(|error| {
        let error = error.by(Party::Issuer).at(Step::Verification);
        cx.findings.note(Finding::from_error(Severity::Info, &error))?;
        Ok(Contexts::default())
    })
}

#[cfg(test)]
mod tests;
#[cfg(test)]
mod vectors;

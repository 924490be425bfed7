//! Making and reading an `ldp_vp`.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::json_ld::{CREDENTIALS_V1, CREDENTIALS_V2, Contexts, remove_blanks};
use super::proof::{Proof, SecuredDocument};
use super::suite::Suite;
use super::{holds_base_proof, non_selective, parse, primary_proof, read, selective, signed_form};
use crate::clock::SKEW;
use crate::context::Context;
use crate::crypto::{Algorithm, PublicKey, Signer};
use crate::encoding::{Object, one_or_many, parse_json};
use crate::error::{Error, ErrorCode, Party, Result};
use crate::format::challenge::MAX_PROOF_AGE;
use crate::format::{Challenge, Checks, ClaimPath, Credential, PresentationContents, PresentationInput, data_model};
use crate::trust::did::{Purpose, controller_of};

/// Whether a key of this algorithm can sign in one of `proof_suites`; empty for any.
pub(crate) fn can_sign(algorithm: Algorithm, proof_suites: &[String]) -> bool {
    Suite::for_holder(algorithm, proof_suites).next().is_some()
}

/// As [`can_sign`], for a presentation of `credential`. Some suites have no context for its data model.
pub(crate) fn can_present(credential: &Credential, algorithm: Algorithm, proof_suites: &[String]) -> bool {
    let inner = credential.claims.get("@context");
    Suite::for_holder(algorithm, proof_suites).any(|suite| suite.context(base_context(inner), inner).is_some())
}

/// That of the data model of a credential with the contexts `inner`.
fn base_context(inner: Option<&Value>) -> &'static str {
    let is_version_2 = one_or_many(inner).first().is_some_and(|first| first == CREDENTIALS_V2);
    if is_version_2 { CREDENTIALS_V2 } else { CREDENTIALS_V1 }
}

/// A presentation of the credential, or of one derived from it. Without a signer it has no proof.
pub(crate) async fn present(cx: &Context, input: PresentationInput<'_>, challenge: &Challenge) -> Result<Value> {
    refuse_transaction_data(challenge)?;
    let credential = input.credential;
    let secured = read(&credential.raw)?;
    let (_, primary) = primary_proof(&secured, &credential.issuer)?;
    let own = primary.suite;
    let has_blanks = credential.rewritten.as_ref().is_some_and(|rewritten| rewritten.has_blanks);
    let load_contexts =
        async || Contexts::load(cx, &[&secured.document, &primary.members], &credential.resources).await;
    let shown = if selective::is_base(primary) {
        let contexts = load_contexts().await?;
        let revealed: Vec<ClaimPath> = credential.revealed(input.claims).into_iter().map(|claim| claim.path).collect();
        let header = json!({"challenge": challenge.nonce, "domain": challenge.audience}).to_string();
        let rewritten = credential.rewritten.as_deref();
        let (mut document, proof) =
            selective::derive(&contexts, &secured.document, primary, &revealed, rewritten, header.as_bytes())?;
        if has_blanks {
            remove_blanks(&contexts, &mut document)?;
        }
        SecuredDocument::with(document, proof).join()
    } else if has_blanks {
        let contexts = load_contexts().await?;
        let mut secured = secured;
        remove_blanks(&contexts, &mut secured.document)?;
        secured.join()
    } else {
        secured.join()
    };
    let inner = shown.get("@context");
    let base = base_context(inner);
    let Some(signer) = input.signer else { return Ok(envelope(vec![base], None, Some(shown)).into()) };

    // A verifier that takes the credential is likeliest to know its suite, or one of that family.
    let usable = Suite::for_holder(signer.algorithm(), &challenge.proof_suites);
    let usable = usable.filter_map(|suite| Some((suite, suite.context(base, inner)?)));
    let distance =
        |suite: Suite| (suite != own, suite.is_cryptosuite() != own.is_cryptosuite(), suite.is_jcs() != own.is_jcs());
    let (suite, context) = usable.min_by_key(|(suite, _)| distance(*suite)).ok_or_else(|| no_suite(signer))?;
    let (holder, key_id) = data_model::holder(cx, credential, signer).await?;
    let document = envelope(context, Some(&holder), Some(shown));
    sign(cx, document, holder_proof(cx, suite, &key_id, challenge), signer, &credential.resources).await
}

/// A presentation without credentials, as an OpenID4VCI `ldp_vp` or `di_vp` key proof.
pub(crate) async fn key_proof(
    cx: &Context,
    signer: &Signer,
    holder_did_url: &str,
    challenge: &Challenge,
) -> Result<Value> {
    refuse_transaction_data(challenge)?;
    let suite =
        Suite::for_holder(signer.algorithm(), &challenge.proof_suites).next().ok_or_else(|| no_suite(signer))?;
    let context = suite.context(suite.usual_base(), None).unwrap_or_default();
    let document = envelope(context, Some(controller_of(holder_did_url)), None);
    sign(cx, document, holder_proof(cx, suite, holder_did_url, challenge), signer, &BTreeMap::new()).await
}

/// Records `holder_proof`.
pub(in crate::format) async fn read_presentation(
    cx: &Context,
    raw: &str,
    expected: Option<&Challenge>,
    checks: &mut Checks,
) -> Result<PresentationContents> {
    let document = Value::Object(parse(raw, "the presentation")?);
    data_model::check_presentation(cx, &document)?;
    data_model::check_presentation_dates(cx, &document, checks);
    let credentials = data_model::presented(&document);
    if credentials.iter().any(|credential| holds_base_proof(credential)) {
        let message = "the presentation holds a base proof, where a derived proof belongs";
        return Err(Error::verification(ErrorCode::BaseProofPresented, message).with_pointer("/verifiableCredential"));
    }
    let secured = SecuredDocument::split(serde_json::from_value(document).map_err(Error::internal)?)?;
    let is_unsigned = secured.proofs.is_empty() && secured.unsupported.is_empty();
    if is_unsigned {
        match expected.map_or(Ok(()), |expected| check_unsigned(&credentials, expected)) {
            Ok(()) => checks.skip("holder_proof", "it has no proof"),
            Err(error) => {
                checks.record::<()>("holder_proof", "", Err(error));
            }
        }
        return Ok(PresentationContents { credentials, holder: None, is_w3c: true });
    }
    let detail = match expected {
        Some(_) => "signed by its holder, for this request",
        None => "signed by its holder; challenge and domain were not compared",
    };
    let holder = checks.record("holder_proof", detail, verify(cx, &secured, expected).await);
    Ok(PresentationContents { credentials, holder, is_w3c: true })
}

fn envelope(context: Vec<&str>, holder: Option<&str>, credential: Option<Object>) -> Object {
    let members = [
        ("@context", Some(context.into())),
        ("type", Some(json!(["VerifiablePresentation"]))),
        ("holder", holder.map(Value::from)),
        ("verifiableCredential", credential.map(|credential| vec![credential].into())),
    ];
    members.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).collect()
}

/// OpenID4VP 1.0 §B.1.3.2.5: `challenge` is the nonce of the request, and `domain` the client identifier.
fn holder_proof(cx: &Context, suite: Suite, key_id: &str, challenge: &Challenge) -> Proof {
    let mut proof = non_selective::unsigned_proof(cx, suite, key_id, Purpose::Authentication);
    if !challenge.nonce.is_empty() {
        proof.members.insert("challenge".into(), challenge.nonce.as_str().into());
    }
    proof.members.insert("domain".into(), challenge.audience.as_str().into());
    proof
}

async fn sign(
    cx: &Context,
    document: Object,
    unsigned_proof: Proof,
    signer: &Signer,
    kept: &BTreeMap<String, Value>,
) -> Result<Value> {
    let contexts = if unsigned_proof.suite.is_jcs() {
        Contexts::default()
    } else {
        Contexts::load(cx, &[&document], kept).await?
    };
    let proof = non_selective::sign(&contexts, &document, unsigned_proof, signer).await?;
    Ok(SecuredDocument::with(document, proof).join().into())
}

/// The DID and key that signed the presentation.
async fn verify(cx: &Context, secured: &SecuredDocument, expected: Option<&Challenge>) -> Result<(String, PublicKey)> {
    secured.require_proof(cx)?;
    if secured.proofs.iter().any(|proof| proof.suite.is_selective()) {
        return Err(Error::unsupported(
            ErrorCode::UnsupportedProofSuite,
            "a selective suite cannot sign a presentation",
        ));
    }
    let holder = secured.document.get("holder").and_then(data_model::id_of);
    let theirs = secured.proofs.iter().enumerate().find(|(_, proof)| holder.is_none_or(|holder| proof.is_by(holder)));
    let (position, proof) = theirs.ok_or_else(|| {
        Error::verification(ErrorCode::HolderMismatch, "the proof names a key that is not the holder's")
            .with_pointer("/proof/verificationMethod")
    })?;
    let contexts = if secured.needs_contexts() { secured.contexts(cx).await? } else { Contexts::default() };
    let method = secured.verify(cx, &contexts, Purpose::Authentication, position).await?.method;
    if !proof.suite.is_jcs() {
        signed_form::check_presentation(cx, &contexts, &secured.document)?;
    }
    if let Some(expected) = expected {
        check_request(&proof.members, expected)?;
        let created = proof.time("created")?;
        let is_stale =
            created.is_some_and(|created| created > cx.now().plus(SKEW) || created.plus(MAX_PROOF_AGE) < cx.now());
        if is_stale {
            return Err(Error::verification(
                ErrorCode::StaleHolderProof,
                "the holder's proof is too old, or dated in the future",
            ));
        }
    }
    Ok((method.controller, method.key))
}

/// Whether a proof, or a BBS presentation header, was made for this request.
fn check_request(stated: &Object, expected: &Challenge) -> Result<()> {
    let nonce = stated.get("challenge").map_or(Some(""), Value::as_str);
    let (code, fault) = if nonce != Some(&expected.nonce) {
        (ErrorCode::NonceMismatch, "has another challenge than the request")
    } else if !one_or_many(stated.get("domain")).iter().any(|domain| *domain == expected.audience) {
        (ErrorCode::AudienceMismatch, "was made for another verifier")
    } else if !expected.transaction_data.is_empty() {
        (ErrorCode::TransactionDataMismatch, "does not authorise the request's transaction data")
    } else {
        return Ok(());
    };
    Err(Error::verification(code, format!("the holder's proof {fault}")))
}

/// Without a holder's proof, a BBS proof that names a request must name this one. Verifying the
/// credential then shows that the header is part of its proof.
fn check_unsigned(credentials: &[String], expected: &Challenge) -> Result<()> {
    if !expected.transaction_data.is_empty() {
        return Err(Error::verification(ErrorCode::MissingHolderProof, "the presentation is not signed by a holder"));
    }
    let proofs = credentials.iter().filter_map(|raw| read(raw).ok()).flat_map(|secured| secured.proofs);
    for header in proofs.filter_map(|proof| selective::presentation_header(&proof)) {
        match parse_json(&header, "the proof's presentation header") {
            Err(error) if error.is(ErrorCode::RepeatedJsonMember) => return Err(error),
            Ok(Value::Object(stated)) if stated.contains_key("challenge") => check_request(&stated, expected)?,
            _ => {}
        }
    }
    Ok(())
}

fn refuse_transaction_data(challenge: &Challenge) -> Result<()> {
    if challenge.transaction_data.is_empty() {
        return Ok(());
    }
    let message = "a Data Integrity presentation has no place for transaction data";
    Err(Error::unsupported(ErrorCode::InvalidTransactionData, message).by(Party::Verifier))
}

fn no_suite(signer: &Signer) -> Error {
    let message = format!("none of the accepted proof suites can be signed with an {} key", signer.algorithm());
    Error::unsupported(ErrorCode::UnsupportedProofSuite, message)
}

//! Verifying a response: its envelope, each presentation, and that together they answer the query.

use std::collections::HashMap;

use serde_json::Value;

use super::Outcome;
use super::request::Session;
use crate::context::Context;
use crate::crypto::jws::Jwt;
use crate::crypto::{PublicKey, jwe};
use crate::encoding::{Object, b64url, from_b64url, one_or_many, parse_json, parse_object, strings};
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::format::status::Status;
use crate::format::{self, Challenge, Credential, Format};
use crate::oid4vp::{PresentationVersion, transcript};
use crate::query::{Choice, HeldCredential};

const MAX_PRESENTATIONS: usize = 100;

/// The credentials of one presentation, verified.
struct VerifiedPresentation<'a> {
    query_id: &'a str,
    credentials: Vec<Credential>,
    has_holder_proof: bool,
}

pub(super) async fn response(cx: &Context, session: &Session, fields: HashMap<String, String>) -> Result<Outcome> {
    let (parameters, wallet_nonce) = read_parameters(session, fields)?;
    let text = |name: &str| parameters.get(name).and_then(Value::as_str);
    require(text("state") == Some(&session.id), "the `state` is not the request's")?;
    if let Some(error) = text("error") {
        return Ok(Outcome { error: Some(error.to_owned()), ..Outcome::default() });
    }
    let subject = session
        .spec
        .id_token
        .then(|| id_token_subject(cx, session, text("id_token").unwrap_or_default()))
        .transpose()?;

    let client_id = &session.client_id;
    let nonce = &session.nonce;
    let uri = &session.response_uri;
    let session_transcript = match wallet_nonce.filter(|_| session.version != PresentationVersion::V1) {
        Some(wallet_nonce) => transcript::annex_b(client_id, uri, nonce, &wallet_nonce)?,
        None => transcript::redirect(client_id, nonce, session.decryption_key.as_ref().map(|key| &key.public), uri)?,
    };
    let challenge =
        Challenge { audience: client_id.clone(), nonce: nonce.clone(), session_transcript, ..Challenge::default() };
    let mut unauthorised: Vec<(&Value, String)> = session.transaction_data().collect();
    let mut verified = Vec::new();
    for (query_id, presentation) in presentations(session, &parameters)? {
        let raw = presentation.as_str().map_or_else(|| presentation.to_string(), str::to_owned);
        let binds = format::detect_format(&raw).is_sd_jwt() && format::sd_jwt::is_presentation(&raw);
        let names_it = |(entry, _): &mut (&Value, String)| {
            binds && strings(entry.get("credential_ids")).iter().any(|id| id == query_id)
        };
        let (entries, transaction_data): (Vec<_>, Vec<_>) = unauthorised.extract_if(.., names_it).unzip();
        let hashes = strings(entries.iter().find_map(|entry| entry.get("transaction_data_hashes_alg")));
        let challenge =
            Challenge { transaction_data, transaction_data_hash: hashes.into_iter().min(), ..challenge.clone() };
        verified.push(verify(cx, query_id, &raw, &challenge).await?);
    }
    // OpenID4VP 1.0 §8.4: each entry of `transaction_data` is bound into a presentation.
    require(unauthorised.is_empty(), "no presentation authorises the transaction")?;
    Ok(Outcome { verified: true, claims: claims(session, &verified)?, subject, ..Outcome::default() })
}

/// The response's parameters, and the wallet's nonce if it was encrypted.
fn read_parameters(session: &Session, fields: HashMap<String, String>) -> Result<(Object, Option<String>)> {
    let Some(key) = &session.decryption_key else {
        let read = |(name, text): (String, String)| {
            let is_json = text.starts_with(['{', '[']);
            let value = if is_json { parse_json(text.as_bytes(), "a form field")? } else { text.into() };
            Ok((name, value))
        };
        return Ok((fields.into_iter().map(read).collect::<Result<_>>()?, None));
    };
    let (header, plaintext) = jwe::decrypt(fields.get("response").ok_or_else(|| refusal("it is not encrypted"))?, key)?;
    let apu = header.get("apu").and_then(Value::as_str).map(|apu| from_b64url(apu, "`apu`")).transpose()?;
    Ok((parse_object(&plaintext, "the response")?, apu.and_then(|bytes| String::from_utf8(bytes).ok())))
}

/// Each presentation, with the id of the query that it claims to answer.
fn presentations<'a>(session: &Session, parameters: &'a Object) -> Result<Vec<(&'a str, &'a Value)>> {
    let token = parameters.get("vp_token").ok_or_else(|| refusal("it has no `vp_token`"))?;
    let mut found = Vec::new();
    if session.query.is_dcql() {
        // OpenID4VP 1.0 §8.1: the `vp_token` maps the id of each credential query to an array of presentations.
        for (id, entry) in token.as_object().ok_or_else(|| refusal("the `vp_token` is not an object"))? {
            require(entry.is_array() || session.version != PresentationVersion::V1, "the `vp_token` must hold arrays")?;
            found.extend(one_or_many(Some(entry)).iter().map(|presentation| (id.as_str(), presentation)));
        }
    } else {
        let map = parameters.get("presentation_submission").and_then(|submission| submission.get("descriptor_map"));
        for entry in one_or_many(map) {
            let text = |name: &str| entry.get(name).and_then(Value::as_str).unwrap_or_default();
            let index = || text("path").strip_prefix("$[")?.strip_suffix(']')?.parse::<usize>().ok();
            let presentation =
                if text("path") == "$" { Some(token) } else { index().and_then(|index| token.get(index)) };
            found.push((text("id"), presentation.ok_or_else(|| refusal("the submission points at no presentation"))?));
        }
    }
    require(found.len() <= MAX_PRESENTATIONS, "it has too many presentations")?;
    Ok(found)
}

/// One without a holder's proof is verified as a credential; the query decides whether that will do.
async fn verify<'a>(
    cx: &Context,
    query_id: &'a str,
    raw: &str,
    challenge: &Challenge,
) -> Result<VerifiedPresentation<'a>> {
    let has_holder_proof = format::detect_format(raw) == Format::MsoMdoc || format::is_presentation(cx, raw);
    let examination = if has_holder_proof {
        format::examine_presentation(cx, raw, Some(challenge)).await
    } else {
        format::examine(cx, raw).await
    };
    examination.verdict()?;
    let mut credentials = examination.credentials;
    // A tester wants to see what was sent.
    credentials.iter_mut().try_for_each(format::ldp_vc::use_written_form)?;
    Ok(VerifiedPresentation { query_id, credentials, has_holder_proof })
}

/// What was disclosed, if it answers the query.
fn claims(session: &Session, verified: &[VerifiedPresentation<'_>]) -> Result<Object> {
    let all = || {
        verified
            .iter()
            .enumerate()
            .flat_map(|(index, one)| one.credentials.iter().map(move |credential| (index, one, credential)))
    };
    let ids: Vec<String> = (0..all().count()).map(|position| position.to_string()).collect();
    let held: Vec<HeldCredential<'_>> = all()
        .zip(&ids)
        .map(|((_, one, credential), id)| {
            let key = credential.bound_key().and_then(PublicKey::algorithm).filter(|_| one.has_holder_proof);
            let unproven = !one.has_holder_proof && credential.binding.is_some() && !session.query.is_dcql();
            let usable = if unproven { Err("its holder's proof is missing") } else { Ok(()) };
            HeldCredential { id, credential, status: Status::NotListed, status_age: Some(0), key, usable, fresh: true }
        })
        .collect();
    let owners: Vec<usize> = all().map(|(index, ..)| index).collect();
    let evaluation = session.query.evaluate(&held)?;

    let mut choices = Vec::new();
    let mut claims = HashMap::<&str, Vec<Value>>::new();
    for (index, VerifiedPresentation { query_id, .. }) in verified.iter().enumerate() {
        let mut candidates =
            evaluation.items.iter().filter(|item| item.id == *query_id).flat_map(|item| &item.candidates);
        let matched = candidates.find(|candidate| owners.get(candidate.credential) == Some(&index));
        let matched = matched.and_then(|candidate| held.get(candidate.credential));
        let matched =
            matched.ok_or_else(|| refusal(&format!("what it gives for {} does not match", quoted(query_id))))?;
        choices.push(Choice::new(*query_id, matched.id));
        claims.entry(query_id).or_default().push(matched.credential.claims.clone());
    }
    session.query.choose(&evaluation, &held, &choices)?;
    let one_or_list = |list: Vec<Value>| <[Value; 1]>::try_from(list).map_or_else(Value::from, |[one]| one);
    Ok(claims.into_iter().map(|(id, list)| (id.to_owned(), one_or_list(list))).collect())
}

/// The `sub` of a self-issued ID token whose subject is a JWK thumbprint.
fn id_token_subject(cx: &Context, session: &Session, id_token: &str) -> Result<String> {
    let jwt = Jwt::decode(id_token, "the ID token")?;
    let key = PublicKey::from_jwk(jwt.claims.get("sub_jwk").unwrap_or(&Value::Null))?;
    jwt.verify(&key)?;
    jwt.check_validity(cx.now())?;
    let subject = b64url(key.thumbprint());
    let expected = [("iss", &subject), ("sub", &subject), ("aud", &session.client_id), ("nonce", &session.nonce)];
    require(
        expected.iter().all(|(name, value)| jwt.claim_text(name) == Some(value)),
        "the ID token is for another request or key",
    )?;
    Ok(subject)
}

fn require(holds: bool, fault: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(refusal(fault)) }
}

fn refusal(fault: &str) -> Error {
    Error::verification(ErrorCode::InvalidResponse, format!("the response is refused: {fault}"))
}

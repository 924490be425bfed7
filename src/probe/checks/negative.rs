//! How the issuer answered requests that it had to refuse.

use super::Source::{Other, Vci};
use super::cursor::{JsonCursor, is_text, whole_violation, whole_violation_if};
use super::offer::OFFER;
use super::{Check, Source, Verdict, each, must, should};
use crate::error::quoted;
use crate::net::Response;
use crate::oid4vci::IssuanceVersion;
use crate::probe::evidence::Evidence;
use crate::probe::negative::{Attack, error_code};

const VERIFYING: Source = Vci(["7.2.2", "7.2.2", "8.2.2", "F.4"]);
const NEEDS_FLAG: &str = "it needs --negative";
const NO_REFUSAL: &str = "no such request was refused";

pub(super) const CHECKS: &[Check] = &[
    must(
        "negative.code_reuse",
        OFFER,
        [
            "A pre-authorized code is refused the second time, as is an authorization code (RFC 6749 §4.1.2).",
            "Mark the code as used in the step that grants the token.",
        ],
        |e| refused(e, Attack::CodeReuse),
    ),
    must(
        "negative.tx_code",
        Vci(["6.3"; 4]),
        ["A wrong transaction code is refused.", "Compare `tx_code` before you grant a token, and limit the tries."],
        |e| refused(e, Attack::TxCode),
    ),
    must(
        "negative.pkce",
        Other("RFC 7636 §4.6"),
        [
            "A wrong PKCE verifier is refused.",
            "Keep `code_challenge` with the code, and compare it with the hash of `code_verifier`.",
        ],
        |e| refused(e, Attack::Pkce),
    ),
    must(
        "negative.nonce",
        VERIFYING,
        [
            "A proof is refused if its `nonce` is not one that the issuer gave and still honours.",
            "Look the nonce up, or verify it if it is signed.",
        ],
        |e| refused(e, Attack::Nonce),
    ),
    must(
        "negative.audience",
        Vci(["7.2.1.1", "7.2.1.1", "8.2.1.1", "F.1"]),
        ["A proof for another audience is refused.", "Compare `aud` with the credential issuer identifier."],
        |e| refused(e, Attack::Audience),
    ),
    must(
        "negative.proof_signature",
        VERIFYING,
        [
            "A proof with a bad signature is refused.",
            "Verify the proof with the key in its header before you bind to that key.",
        ],
        |e| refused(e, Attack::Signature),
    ),
    must(
        "negative.token_error",
        Vci(["6.3"; 4]),
        [
            "A bad code, transaction code or verifier gets HTTP 400 and `invalid_grant`.",
            "Answer with this error as JSON: wallets ask the user again when they see it.",
        ],
        |e| {
            each(refusals(e)?.filter(|(attack, _)| !attack.is_on_proof()), NO_REFUSAL, |(attack, response)| {
                whole_violation_if(
                    response.status != 400 || error_code(response) != "invalid_grant",
                    describe_answer(attack, response),
                )
            })
        },
    ),
    should(
        "negative.proof_error",
        Vci(["7.3.1.2", "7.3.1.2", "8.3.1.2", "8.3.1.2"]),
        [
            "A bad proof gets HTTP 400 and `invalid_proof`; since draft 15, a bad nonce gets `invalid_nonce`.",
            "Answer with these errors as JSON: wallets fetch a new nonce when they see them.",
        ],
        |e| {
            each(refusals(e)?.filter(|(attack, _)| attack.is_on_proof()), NO_REFUSAL, |(attack, response)| {
                let is_nonce = attack == Attack::Nonce && e.version >= IssuanceVersion::Draft15;
                let wanted = if is_nonce { "invalid_nonce" } else { "invalid_proof" };
                whole_violation_if(
                    response.status != 400 || error_code(response) != wanted,
                    describe_answer(attack, response),
                )
            })
        },
    ),
    must(
        "negative.fresh_nonce",
        Vci(["7.3.2", "7.3.2", "", ""]),
        ["The refusal of a proof has a `c_nonce` to try again with.", "Add `c_nonce` to the `invalid_proof` error."],
        |e| {
            each(refusals(e)?.filter(|(attack, _)| attack.is_on_proof()), NO_REFUSAL, |(_, response)| {
                JsonCursor::secret(&response.json_last_wins("it").unwrap_or_default()).get("c_nonce").must(is_text)
            })
        },
    ),
    must(
        "negative.error_description",
        Other("RFC 6749 §5.2"),
        [
            "`error_description` is printable ASCII without `\"` and `\\`.",
            "Do not pass a library's message on as it is.",
        ],
        |e| {
            let described = refusals(e)?
                .filter_map(|(attack, response)| Some((attack, response.error("it").peer()?.description.clone()?)));
            each(described, "no refusal has a description", |(attack, text)| {
                let is_allowed = |c: &char| matches!(c, ' '..='~') && !matches!(c, '"' | '\\');
                let Some(forbidden) = text.chars().find(|c| !is_allowed(c)) else { return Vec::new() };
                whole_violation(format!("the one for {} has {}", attack.name(), quoted(&forbidden.to_string())))
            })
        },
    ),
];

/// Only a refusal that can be about the tampering is a pass: not a crash, a timeout or another complaint.
fn refused(evidence: &Evidence, attack: Attack) -> Verdict {
    let (_, attempt) = evidence.attacks.iter().find(|(tried, _)| *tried == attack).ok_or(NEEDS_FLAG)?;
    let sent = attempt.as_ref().map_err(Clone::clone)?;
    if let Some(granted) = sent.iter().flat_map(|exchange| &exchange.outcome).find(|response| response.is_success()) {
        return Ok(whole_violation(format!("{} was accepted, with HTTP {}", attack.name(), granted.status)));
    }
    match sent.last().map(|exchange| &exchange.outcome) {
        Some(Ok(response))
            if matches!(response.status, 400 | 401 | 403)
                && attack.is_answered_by(response)
                && !error_code(response).is_empty() =>
        {
            Ok(Vec::new())
        }
        Some(Ok(response)) => Err(format!("no clear refusal: {}", describe_answer(attack, response)).into()),
        _ => Err("no answer came".into()),
    }
}

/// The last answer to each attack that did not succeed, unless it is about something else.
fn refusals(evidence: &Evidence) -> Verdict<impl Iterator<Item = (Attack, &Response)>> {
    if evidence.attacks.is_empty() {
        return Err(NEEDS_FLAG.into());
    }
    let last = evidence.attacks.iter().filter_map(|(attack, sent)| {
        let exchange = sent.as_ref().ok()?.last()?;
        Some((*attack, exchange.outcome.as_ref().ok()?))
    });
    Ok(last.filter(|(attack, response)| {
        response.status == 500 || (matches!(response.status, 400..429) && attack.is_answered_by(response))
    }))
}

fn describe_answer(attack: Attack, response: &Response) -> String {
    response.error(&format!("to {}, it", attack.name())).to_string()
}

//! An issuer's error response (RFC 6749 §5.2, RFC 6750 §3): what it means for the flow, and the error that it becomes.

mod parsing;
mod redaction;

use serde_json::json;

use self::parsing::{ErrorResponse, challenged_code, is_code, is_name_of_status, www_authenticate_parameter};
use self::redaction::echoes;
pub(super) use self::redaction::without_secrets;
use super::owned_text;
use crate::context::Context;
use crate::error::{Error, ErrorCode, Party, Result, Step};
use crate::finding::{Finding, Severity};
use crate::net::Response;

/// The OAuth error code of a refusal, in lower case.
pub(super) fn error_code(response: &Response) -> Option<String> {
    if response.is_success() {
        return None;
    }
    ErrorResponse::parse(response).code.map(|code| code.to_ascii_lowercase())
}

/// Whether a failure may be the doing of a proxy or a gateway, and so ends nothing. An issuer gives an error code
/// (OpenID4VCI 1.0 §8.3.1, §9.3). In answer to a credential request, a bare HTTP 400 or 401 is taken for the issuer's too.
pub(super) fn may_come_from_proxy(error: &Error, is_deferred: bool) -> bool {
    let Some(peer) = error.peer() else { return is_deferred || error.is(ErrorCode::InvalidJson) };
    let code = peer.error.as_deref().unwrap_or_default();
    if is_deferred {
        return !is_final_code(&code.to_ascii_lowercase());
    }
    let is_status = peer.status.is_some_and(|status| is_name_of_status(code, status));
    let has_code = code.contains('_') && !code.contains(' ') && !is_status;
    !(has_code || matches!(peer.status, Some(400 | 401)))
}

/// The codes of OpenID4VCI 1.0 §8.3.1 and §9.3, of its drafts and of OAuth after which no request or poll can succeed. Any other may
/// be a gateway's, or an issuer's own word for "not yet".
pub(super) fn is_final_code(code: &str) -> bool {
    const FINAL_CODES: [&str; 18] = [
        "access_denied",
        "credential_request_denied",
        "insufficient_scope",
        "invalid_client",
        "invalid_credential_request",
        "invalid_encryption_parameters",
        "invalid_grant",
        "invalid_nonce",
        "invalid_proof",
        "invalid_request",
        "invalid_token",
        "invalid_transaction_id",
        "unauthorized_client",
        "unknown_credential_configuration",
        "unknown_credential_identifier",
        "unsupported_credential_format",
        "unsupported_credential_type",
        "unsupported_grant_type",
    ];
    FINAL_CODES.contains(&code)
}

/// Whether an issuer can give this code only once it has taken the token and read the request.
pub(super) fn shows_request_was_read(code: &str) -> bool {
    ["credential_request_denied", "invalid_nonce", "invalid_proof", "invalid_transaction_id"].contains(&code)
}

/// Whether an issuer may give this code for a request that it cannot decrypt, or cannot answer as it is asked to.
pub(super) fn may_be_about_encryption(code: &str) -> bool {
    let codes = ["invalid_credential_request", "invalid_encryption_parameters", "invalid_request"];
    codes.contains(&code) || !is_final_code(code)
}

/// Whether it has a code or a reason, as a refusal does.
pub(super) fn has_code_or_reason(response: &Response) -> bool {
    let ErrorResponse { code, reason } = ErrorResponse::parse(response);
    code.or(reason).is_some()
}

/// For a code that the wallet acts on: notes if it is not where and as RFC 6749 §5.2 or RFC 6750 §3 has it.
pub(super) fn note_nonstandard_error(cx: &Context, response: &Response) -> Result<()> {
    let code = error_code(response);
    let in_body = response.parameters("it").ok().and_then(|body| owned_text(&body, "error"));
    if code.is_none()
        || in_body == code
        || challenged_code(response) == code
        || www_authenticate_parameter(response, "error") == code
    {
        return Ok(());
    }
    let message = "an error code is wrapped, or in another letter case";
    let finding = Finding::new(Severity::Must, "error_code_form", Party::Issuer, Step::Credential, message);
    cx.findings.note(finding.with_pointer("/error").with_spec("RFC 6749 §5.2")).map_err(Error::retryable)
}

/// The refusal in the peer's words, less any of our `secrets` that it repeats.
pub(super) fn to_error(response: &Response, what: &str, secrets: &[&str]) -> Error {
    let ErrorResponse { code, reason } = ErrorResponse::parse(response);
    let redacted = |text: String| without_secrets(&text, secrets);
    // A code stays whole, since the flow acts on it.
    let code = code
        .map(|code| if is_code(&code) && !echoes(secrets).any(|echo| echo == code) { code } else { redacted(code) });
    let body = json!({"error": code, "error_description": reason.map(redacted)});
    Response { body: body.to_string().into(), ..response.clone() }.error(what)
}

/// Names the flag that could cure an authorization server's refusal.
pub(super) fn with_advice(error: Error) -> Error {
    let code = error.peer().and_then(|peer| peer.error.as_ref()).map(|code| code.to_ascii_lowercase());
    let advice = match code.as_deref() {
        Some("invalid_client" | "unauthorized_client") => "see --client-id, --client-key and --client-attestation",
        Some("invalid_client_attestation") => "see --attestation-issuer and --attestation-chain",
        Some("invalid_scope") => "--authorization-details asks without a scope",
        Some("invalid_request_object") => "see --signed-request",
        _ => return error,
    };
    error.advising(advice)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_code_and_the_reason_are_found_wherever_they_stand() {
        for (body, code) in [
            (json!({"error": "Invalid_Grant", "description": "why"}).to_string(), Some("invalid_grant")),
            (json!({"title": "Bad Request", "detail": "why", "request": "secret"}).to_string(), None),
            (
                json!({"error": "Bad Request", "message": {"error": "invalid_grant", "error_description": "why"}})
                    .to_string(),
                Some("invalid_grant"),
            ),
            (
                json!({"message": json!({"error": "invalid_grant", "message": ["why"]}).to_string()}).to_string(),
                Some("invalid_grant"),
            ),
            (
                json!({"errors": [{"errorCode": "invalid_grant", "errorMessage": "why"}]}).to_string(),
                Some("invalid_grant"),
            ),
            (json!({"Error": "invalid_grant", "Message": "why"}).to_string(), Some("invalid_grant")),
            (json!({"errors": {"tx_code": ["why"]}, "title": "Bad Request"}).to_string(), None),
            (json!({"error_description": {"en": "why"}}).to_string(), None),
            (
                json!({"error": "BAD_REQUEST", "message": {"error": "invalid_grant", "error-description": "why"}})
                    .to_string(),
                Some("invalid_grant"),
            ),
            (json!({"@context": "other", "fault": {"faultstring": "why"}}).to_string(), None),
            (json!({"errorCode": "E0000001", "errorSummary": "why"}).to_string(), None),
            ("why\n".to_owned(), None),
            ("<html><head><title>400</title></head><body class=a><p>why</p></body>".to_owned(), None),
        ] {
            let response = Response::of(400, "text/plain", body.clone());
            assert_eq!(error_code(&response).as_deref(), code, "{body}");
            assert_eq!(to_error(&response, "it", &[]).peer().unwrap().description.as_deref(), Some("why"), "{body}");
        }
    }

    #[test]
    fn a_byte_of_another_encoding_hides_no_code() {
        let response =
            Response::of(400, "application/json", *b"{\"error\": \"invalid_grant\", \"detail\": \"ung\xfcltig\"}");
        assert!(to_error(&response, "it", &[]).to_string().contains("\"invalid_grant\", \"ung\u{fffd}ltig\""));
    }

    #[test]
    fn a_code_in_the_header_that_the_wallet_can_cure_goes_before_any_other() {
        let challenges = r#"Bearer error="invalid_token", DPoP error="use_dpop_nonce""#;
        for body in
            [json!({"error": "Unauthorized"}), json!({"error": "Not so fast"}), json!({"error": "access_denied"})]
        {
            let response = Response::of_json(401, &body).with_header("www-authenticate", challenges);
            assert_eq!(error_code(&response).as_deref(), Some("use_dpop_nonce"));
        }
    }

    #[test]
    fn of_several_codes_the_one_that_the_flow_can_act_on_counts() {
        for (body, code) in [
            (json!({"error": "issuance_pending"}), "issuance_pending"),
            (json!({"error": "access_denied"}), "invalid_token"),
            (json!({"error": "Not-Ready", "code": "INVALID_REQUEST"}), "not-ready"),
            (
                json!({"error": "temporarily_unavailable", "cause": {"error": "invalid_client"}}),
                "temporarily_unavailable",
            ),
        ] {
            let response =
                Response::of_json(400, &body).with_header("www-authenticate", "Bearer error = INVALID_TOKEN");
            assert_eq!(error_code(&response).as_deref(), Some(code));
        }
        let wrapped = json!({"error": "HttpException", "message": "CREDENTIAL_REQUEST_DENIED"});
        assert_eq!(error_code(&Response::of_json(400, &wrapped)).as_deref(), Some("credential_request_denied"));
    }

    #[test]
    fn no_claim_or_new_token_is_taken_for_a_reason() {
        let disclosure = crate::encoding::b64url(r#"["salt","name","SECRET"]"#);
        for body in [
            json!({"error": "server_error", "credential": {"credentialSubject": {"description": "SECRET"}}})
                .to_string(),
            json!({"input": {"claims": {"diagnosisSummary": "SECRET"}}}).to_string(),
            json!({"status": "ok", "data": "SECRET123"}).to_string(),
            json!({"message": format!("at https://hook.example/?c={disclosure}")}).to_string(),
            json!({"@context": [], "description": "SECRET", "credentialSubject": {}}).to_string(),
            r#"<b>Warning</b>{"credentialSubject": {"name": "SECRET", "note": "a < b"}}"#.to_owned(),
            r#"{"credential": {"credentialSubject": {"name": "SECRET""#.to_owned(),
            "<credential><credentialSubject><name>SECRET</name></credentialSubject></credential>".to_owned(),
            r#"{"access_token":"SECRET"}<b>Fatal</b>"#.to_owned(),
            r#"{"access_token" : "SECRET"} Warning"#.to_owned(),
            r#"Warning {"accessToken":"SECRET", "transaction_id": "SECRET"}"#.to_owned(),
            "<oauth><access_token>SECRET</access_token></oauth>".to_owned(),
            "\u{1}elementValuefSECRET".to_owned(),
            json!({"errors": [{"rejectedValue": "SECRET", "defaultMessage": "too long"}]}).to_string(),
            json!({"message": r#"bad ["salt", "name", "SECRET"]"#, "data": {"title": "SECRET"}}).to_string(),
            json!({"data": {"title": "SECRET"}}).to_string(),
            json!("SECRET").to_string(),
            "SECRET".to_owned(),
            "Array ( [access_token] => SECRET )".to_owned(),
            "token_type=bearer&refresh_token=SECRET".to_owned(),
        ] {
            let error = to_error(&Response::of(500, "text/plain", body), "it", &[]).to_string();
            assert!(!error.contains("SECRET") && !error.contains(&disclosure), "{error}");
        }
        assert_eq!(without_secrets("bad refresh_token: expired", &[]), "bad refresh_token: expired");
    }

    #[test]
    fn an_echoed_secret_is_left_out() {
        for body in [json!({"detail": "no code 1234"}), json!({"error": "no code 1234"})] {
            assert!(to_error(&Response::of_json(400, &body), "it", &["1234"]).to_string().contains("no code …"));
        }
        let credential = format!("no: {}", "eyJh".repeat(30));
        assert!(to_error(&Response::of(400, "text/plain", credential), "it", &[]).to_string().contains("no: …"));
        let document = format!(r#"Fatal {{"name": "Erika M", "proofValue": "{}"}} in line 3"#, "z".repeat(88));
        assert!(!to_error(&Response::of(500, "text/html", document), "it", &[]).to_string().contains("Erika"));
        for (secret, echo) in
            [("a+b/c==", "a%2Bb%2Fc%3D%3D"), ("SECRET/SECRET=", "SECRET&#x2F;SECRET&#61;"), ("word", "word")]
        {
            let error = to_error(&Response::of_json(400, &json!({"error": echo})), "it", &[secret]).to_string();
            assert!(!error.contains(echo) && !error.contains("SECRET"), "{error}");
        }
    }
}

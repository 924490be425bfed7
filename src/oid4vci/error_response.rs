//! An issuer's error response (RFC 6749 §5.2, RFC 6750 §3), however it is worded or wrapped.

use serde_json::{Value, json};

use super::owned_text;
use super::signature_search::may_hold_credential;
use crate::context::Context;
use crate::encoding::{encodings_of_secret, parse_json_last_wins};
use crate::error::{Error, ErrorCode, Party, Result, Step};
use crate::finding::{Finding, Severity};
use crate::net::Response;

/// The members that hold a code, and those that hold a reason. The specifications' own come first.
const CODES: [&str; 4] = ["error", "code", "error_code", "errorCode"];
const REASONS: [&str; 17] = [
    "error_description",
    "errorDescription",
    "description",
    "detail",
    "details",
    "message",
    "error_message",
    "errorMessage",
    "reason",
    "msg",
    "errors",
    "error_hint",
    "hint",
    "cause",
    "result",
    "data",
    "title",
];
/// The last resort: a member whose name ends in one of these, such as `errorSummary` or `faultstring`.
const REASON_SUFFIXES: [&str; 7] = ["description", "message", "detail", "reason", "summary", "text", "faultstring"];
const OTHER_REASON: &str = "*";
/// These may as well hold what a success would, so an opaque word is no reason there.
const PAYLOADS: [&str; 2] = ["result", "data"];
/// Where a W3C credential has its claims, in the clear.
const SUBJECT: &str = "credentialSubject";
/// What is inside these is about the holder, whatever its name.
const CLAIM_HOLDERS: [&str; 6] = ["credential", "credentials", SUBJECT, "credential_subject", "claims", "vc"];
const REASONS_BY_KEY: [&str; 3] = ["error_description", "description", "errors"];
/// How deep in wrappers these are looked for, and in how large a body.
const MAX_DEPTH: usize = 5;
const MAX_BODY_BYTES: usize = 64 << 10;

/// The OAuth error code of a refusal, in lower case.
pub(super) fn error_code(response: &Response) -> Option<String> {
    if response.is_success() { None } else { code_in_body(response) }
}

/// As [`error_code`], whatever the HTTP status.
pub(super) fn code_in_body(response: &Response) -> Option<String> {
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

/// A peer's text, less any of `secrets` and whatever looks like a token.
pub(super) fn without_secrets(text: &str, secrets: &[&str]) -> String {
    echoes(secrets).fold(without_tokens(text), |text, echo| text.replace(&echo, "…"))
}

fn echoes(secrets: &[&str]) -> impl Iterator<Item = String> {
    secrets.iter().filter(|secret| secret.len() >= 4).flat_map(|it| encodings_of_secret(it))
}

/// A peer may put a credential or a token where its reason belongs.
fn without_tokens(text: &str) -> String {
    // JSON inside a text may be a credential with its claims in the clear, or a response with tokens.
    const JSON_STARTS: [&str; 7] = ["{", "[\"", "[\\\"", "[&quot;", "&#123;", "&#x7B;", "&lbrace;"];
    let before_json = JSON_STARTS.iter().filter_map(|start| Some(text.split_once(start)?.0)).min_by_key(|it| it.len());
    let text = before_json.map_or_else(|| text.to_owned(), |before| format!("{before}…"));
    let has_value =
        |rest: &str| rest.trim_start_matches("&quot;").trim_start_matches(['\\', '"', '\'']).starts_with(['=', ':']);
    let mut named_tokens = text
        .match_indices("_token")
        .chain(text.match_indices("Token"))
        .chain(text.match_indices("transaction_id"))
        .filter_map(|(at, name)| text.split_at_checked(at + name.len()));
    let named_token = named_tokens.find(|(_, rest)| has_value(rest) && !rest.starts_with(": "));
    let text = named_token.map_or_else(|| text.clone(), |(before, _)| format!("{before}…"));
    text.split(' ').map(|word| if is_token(word) { "…" } else { word }).collect::<Vec<_>>().join(" ")
}

fn is_token(word: &str) -> bool {
    /// How a JWT's header and a disclosure begin, in base64url.
    const ENCODED_JSON: [&str; 4] = ["eyJ", "WyJ", "WyI", "WyAi"];
    let has_encoded_json = word.len() >= 20 && ENCODED_JSON.iter().any(|start| word.contains(start));
    let is_long = may_hold_credential(word.replace(['.', '~', '='], "_").as_bytes());
    has_encoded_json || (is_long && !word.starts_with("http"))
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

/// The `error` and `error_description` of a response, wherever it has them.
struct ErrorResponse {
    code: Option<String>,
    reason: Option<String>,
}

impl ErrorResponse {
    fn parse(response: &Response) -> Self {
        let text = &*if response.body.len() <= MAX_BODY_BYTES { response.lossy_text() } else { "".into() };
        let mut found = Vec::new();
        let plain = match parse_json_last_wins(text.as_bytes(), "it") {
            Ok(body) => {
                collect(&body, if body.as_str().is_some_and(is_opaque_word) { "" } else { "message" }, 0, &mut found);
                None
            }
            Err(_) if !is_prose(text) => None,
            Err(_) => Some(without_markup(text)).filter(|text| !text.is_empty() && !is_opaque_word(text)),
        };
        let under = |name: &'static str| found.iter().filter(move |(held, _)| *held == name).map(|(_, text)| text);
        // Frameworks put the status line under `error`, and the issuer's own code deeper.
        let codes = CODES.into_iter().flat_map(under).filter(|text| is_code(text));
        let (status_names, codes): (Vec<_>, Vec<_>) = codes.partition(|code| is_name_of_status(code, response.status));
        let in_header = www_authenticate_parameter(response, "error");
        let in_message = under("message").find(|text| is_final_code(text));
        let challenged = challenged_code(response);
        let code = challenged.as_ref().or(codes.first().copied()).or(in_header.as_ref()).or(in_message);
        let code = code.or(status_names.first().copied());
        let code = code.or_else(|| under("error").next()).cloned();
        let reason = REASONS
            .into_iter()
            .chain([OTHER_REASON, "error"])
            .flat_map(under)
            .find(|text| Some(*text) != code.as_ref());
        let reason = reason.cloned().or_else(|| www_authenticate_parameter(response, "error_description")).or(plain);
        Self { code, reason }
    }
}

/// Each text that is under one of the known names, the outer ones first.
fn collect(value: &Value, name: &'static str, depth: usize, found: &mut Vec<(&'static str, String)>) {
    match value {
        _ if depth > MAX_DEPTH => {}
        Value::String(text) => match parse_json_last_wins(text.as_bytes(), "it") {
            Ok(inner @ Value::Object(_)) => collect(&inner, name, depth + 1, found),
            _ if text.is_empty() || name.is_empty() => {}
            _ if PAYLOADS.contains(&name) && is_opaque_word(text) => {}
            // Only that of a problem document (RFC 9457) is about the error.
            _ if name == "title" && depth > 1 => {}
            _ => found.push((name, text.clone())),
        },
        Value::Array(items) => {
            for item in items {
                // An entry of a list of errors may repeat the value that it is about.
                collect(item, if item.is_object() { "" } else { name }, depth + 1, found);
            }
        }
        Value::Object(members) if members.contains_key(SUBJECT) && members.contains_key("@context") => {}
        Value::Object(members) => {
            let outside_claims = members.iter().filter(|(key, _)| !CLAIM_HOLDERS.contains(&key.as_str()));
            let (texts, wrappers): (Vec<_>, Vec<_>) = outside_claims.partition(|(_, member)| member.is_string());
            for (key, member) in texts.into_iter().chain(wrappers) {
                let known = CODES.into_iter().chain(REASONS).find(|known| known.eq_ignore_ascii_case(key));
                let known = known.or_else(|| is_named_like_reason(key).then_some(OTHER_REASON));
                // These may be by field or by language, as in `{"errors": {"tx_code": ["wrong"]}}`.
                let inherited = Some(name).filter(|name| REASONS_BY_KEY.contains(name));
                collect(member, known.or(inherited).unwrap_or_default(), depth + 1, found);
            }
        }
        _ => {}
    }
}

/// Whether a body that is not JSON can be quoted. In binary data, a credential or XML with a token, a reason cannot be told
/// from what is secret.
fn is_prose(text: &str) -> bool {
    const SECRET_NAMES: [&str; 6] = ["access_token", "refresh_token", "token=", "token>", "id>", "<credential"];
    let lower = text.to_ascii_lowercase();
    let is_binary = text.contains(|it: char| it.is_control() && !it.is_ascii_whitespace());
    !is_binary && !text.contains(SUBJECT) && !SECRET_NAMES.iter().any(|name| lower.contains(name))
}

/// One word with a digit or an inner capital in it, as a bare token is.
fn is_opaque_word(text: &str) -> bool {
    !text.contains(' ') && text.chars().skip(1).any(|it| it.is_ascii_digit() || it.is_ascii_uppercase())
}

fn is_named_like_reason(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    !name.ends_with("context") && REASON_SUFFIXES.iter().any(|suffix| name.ends_with(suffix))
}

/// Whether it only spells the HTTP status, as `BAD_REQUEST` does.
fn is_name_of_status(code: &str, status: u16) -> bool {
    let letters = |text: &str| text.replace(['_', ' '], "").to_ascii_lowercase();
    let name = http::StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason());
    name.is_some_and(|name| letters(name) == letters(code))
}

fn is_code(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_')
}

/// RFC 9449 §9 and RFC 6750 §3.1 put these two in `WWW-Authenticate`. The wallet can cure them, so they go before any other.
fn challenged_code(response: &Response) -> Option<String> {
    let challenges: Vec<&str> =
        response.headers.get_all("www-authenticate").iter().filter_map(|it| it.to_str().ok()).collect();
    let is_given = |code: &&str| challenges.iter().any(|challenge| challenge.contains(&format!("error=\"{code}\"")));
    ["use_dpop_nonce", "invalid_token"].into_iter().find(is_given).map(str::to_owned)
}

/// An error parameter of `WWW-Authenticate` (RFC 6750 §3), under any scheme.
fn www_authenticate_parameter(response: &Response, name: &str) -> Option<String> {
    let in_header = |header: &str| {
        let (_, rest) = header.split_once(&format!("{name}="))?;
        let value = rest.strip_prefix('"').map_or(rest.split([',', ' ']).next(), |quoted| quoted.split('"').next());
        value.map(str::to_owned)
    };
    response.headers.get_all("www-authenticate").iter().filter_map(|header| header.to_str().ok()).find_map(in_header)
}

/// The words of a page, or the text itself if it is none.
fn without_markup(text: &str) -> String {
    let content =
        text.split_once("<body").map_or(text, |(_, body)| body.split_once('>').map_or(body, |(_, rest)| rest));
    let pieces: Vec<&str> = if text.starts_with('<') {
        content.split('>').map(|piece| piece.split('<').next().unwrap_or_default()).collect()
    } else {
        vec![content]
    };
    pieces.into_iter().flat_map(str::split_whitespace).collect::<Vec<_>>().join(" ")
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
        assert_eq!(without_tokens("bad refresh_token: expired"), "bad refresh_token: expired");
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

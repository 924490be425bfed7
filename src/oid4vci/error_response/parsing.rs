//! Finding the code and the reason in an error response, however it is worded or wrapped.

use serde_json::Value;

use super::is_final_code;
use crate::encoding::parse_json_last_wins;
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
/// In the order in which they count.
const CURABLE_CODES: [&str; 8] = [
    "use_dpop_nonce",
    "invalid_dpop_proof",
    "issuance_pending",
    "slow_down",
    "invalid_nonce",
    "invalid_proof",
    "invalid_client",
    "invalid_token",
];
/// How deep in wrappers these are looked for, and in how large a body.
const MAX_DEPTH: usize = 5;
const MAX_BODY_BYTES: usize = 64 << 10;

/// The `error` and `error_description` of a response, wherever it has them.
pub(super) struct ErrorResponse {
    pub(super) code: Option<String>,
    pub(super) reason: Option<String>,
}

impl ErrorResponse {
    pub(super) fn parse(response: &Response) -> Self {
        let text = &*if response.body.len() <= MAX_BODY_BYTES { response.lossy_text() } else { "".into() };
        let mut found = Vec::new();
        let mut own = None;
        let plain = match parse_json_last_wins(text.as_bytes(), "it") {
            Ok(body) => {
                own = body.get("error").and_then(Value::as_str).map(str::to_owned);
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
        // The body's own `error` speaks for the issuer, beside a challenge that fits it. Otherwise, of several codes, one that
        // the flow can go on after comes first, and then one that a specification defines.
        let own =
            own.filter(|code| !code.contains(' ') && !is_generic(code) && !is_name_of_status(code, response.status));
        let fits = |challenged: &String| {
            let is_refusal = own.as_ref().is_none_or(|code| is_final_code(&code.to_ascii_lowercase()));
            match challenged.as_str() {
                "invalid_token" => response.status == 401 || is_refusal,
                other => own.is_none() || other.contains("dpop"),
            }
        };
        let challenged = challenged_code(response).filter(fits);
        let elsewhere = || codes.iter().copied().chain(&in_header).chain(under("message")).filter(|_| own.is_none());
        let all = || challenged.iter().chain(&own).chain(elsewhere());
        let curable = CURABLE_CODES.iter().find_map(|known| all().find(|code| code.eq_ignore_ascii_case(known)));
        let defined = curable.or_else(|| all().find(|code| is_final_code(&code.to_ascii_lowercase())));
        let code = defined
            .or(own.as_ref())
            .or(codes.first().copied())
            .or(in_header.as_ref())
            .or(status_names.first().copied());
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

/// As a framework's `error` and `HttpException` are. They say only that something has failed.
fn is_generic(code: &str) -> bool {
    let lower = code.to_ascii_lowercase();
    lower.is_empty() || (!lower.contains('_') && (lower.ends_with("error") || lower.ends_with("exception")))
}

fn is_named_like_reason(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    !name.ends_with("context") && REASON_SUFFIXES.iter().any(|suffix| name.ends_with(suffix))
}

/// Whether it only spells the HTTP status, as `BAD_REQUEST` does.
pub(super) fn is_name_of_status(code: &str, status: u16) -> bool {
    let letters = |text: &str| text.replace(['_', '-', ' '], "").to_ascii_lowercase();
    let name = http::StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason());
    name.is_some_and(|name| letters(name) == letters(code))
}

pub(super) fn is_code(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_')
}

/// RFC 9449 §9 and RFC 6750 §3.1 put codes in `WWW-Authenticate`, which may have a challenge for each scheme.
pub(super) fn challenged_code(response: &Response) -> Option<String> {
    let challenges: Vec<&str> =
        response.headers.get_all("www-authenticate").iter().filter_map(|it| it.to_str().ok()).collect();
    let parameters = challenges.join(",").to_ascii_lowercase().replace('"', "").replace(" =", "=").replace("= ", "=");
    let is_given = |code: &&str| parameters.split([',', ' ']).any(|it| it.strip_prefix("error=") == Some(code));
    CURABLE_CODES.into_iter().find(is_given).map(str::to_owned)
}

/// An error parameter of `WWW-Authenticate` (RFC 6750 §3), under any scheme.
pub(super) fn www_authenticate_parameter(response: &Response, name: &str) -> Option<String> {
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

//! The rules that the issuer can be told to break. Each fault has the id of the probe's check that finds it.

use serde_json::Value;

use self::Edit::{Code, Header, Remove, Set, Status};
use self::Message::{Credential, Link, List, Metadata, Nonce, Notification, Offer, Pushed, Refusal, Server, Token};
use super::OfferSpec;
use super::wire::{HttpResponse, member, put};

#[rustfmt::skip]
const EDITS: &[(&str, Message, Edit)] = &[
    ("offer.link", Link, Code(encode_again)),
    ("offer.media_type", Offer, Header("content-type", "text/plain")),
    ("offer.json", Offer, Set("", "[]")),
    ("offer.issuer", Offer, Code(add_query)),
    ("offer.configuration_ids", Offer, Set("credential_configuration_ids", r#"["person_sd_jwt", "person_sd_jwt"]"#)),
    ("offer.configurations_known", Offer, Set("credential_configuration_ids", r#"["passport"]"#)),
    ("offer.grants", Offer, Set("grants/authorization_code", "true")),
    ("offer.pre_authorized_code", Offer, Remove("grants/*/pre-authorized_code")),
    ("offer.tx_code", Offer, Set("grants/*/tx_code/length", r#""6""#)),
    ("offer.authorization_server", Offer, Set("grants/*/authorization_server", r#""https://unlisted.invalid""#)),
    ("metadata.media_type", Metadata, Header("content-type", "application/octet-stream")),
    ("metadata.json", Metadata, Set("", r#""<!doctype html>""#)),
    ("metadata.issuer", Metadata, Set("credential_issuer", r#""https://other.invalid""#)),
    ("metadata.credential_endpoint", Metadata, Set("credential_endpoint", r#""/credential""#)),
    ("metadata.endpoints", Metadata, Set("notification_endpoint", r#""/notification""#)),
    ("metadata.authorization_servers", Metadata, Set("authorization_servers", "[]")),
    ("metadata.configurations", Metadata, Set("credential_configurations_supported/passport", "true")),
    ("metadata.batch_size", Metadata, Set("batch_credential_issuance", r#"{"batch_size": 1}"#)),
    ("metadata.response_encryption", Metadata, Remove("credential_response_encryption/encryption_required")),
    ("metadata.request_encryption", Metadata, Remove("credential_request_encryption/jwks/keys/*/kid")),
    ("metadata.display", Metadata, Set("display/*/locale", r#""en""#)),
    ("metadata.signed", Metadata, Set("signed_metadata", r#""unsigned""#)),
    ("configuration.format", Metadata, Remove("~/format")),
    ("configuration.type", Metadata, Remove("~/vct")),
    ("configuration.context", Metadata, Remove("~/credential_definition/@context")),
    ("configuration.scope", Metadata, Set("~/scope", r#"["person"]"#)),
    ("configuration.binding_methods", Metadata, Set("~/cryptographic_binding_methods_supported", r#"["jwk", "did"]"#)),
    ("configuration.proof_types", Metadata, Set("~/proof_types_supported/jwt", "{}")),
    ("configuration.binding_and_proofs", Metadata, Remove("~/cryptographic_binding_methods_supported")),
    ("configuration.signing_algorithms", Metadata, Set("~/credential_signing_alg_values_supported", r#""ES256""#)),
    ("configuration.key_attestations", Metadata, Set("~/proof_types_supported/jwt/key_attestations_required", "false")),
    ("configuration.display", Metadata, Remove("~/credential_metadata/display/*/name")),
    ("configuration.colors", Metadata, Set("~/credential_metadata/display/*/text_color", r#""ffffff""#)),
    ("configuration.claims", Metadata, Set("~/credential_metadata/claims/*/path", r#""given_name""#)),
    ("server.media_type", Server, Header("content-type", "text/plain")),
    ("server.issuer", Server, Set("issuer", r#""https://other.invalid""#)),
    ("server.token_endpoint", Server, Remove("token_endpoint")),
    ("server.authorization_endpoint", Server, Remove("authorization_endpoint")),
    ("server.response_types", Server, Remove("response_types_supported")),
    ("server.pkce", Server, Remove("code_challenge_methods_supported")),
    ("server.grant_types", Server, Remove("grant_types_supported")),
    ("server.authorization_details", Server, Remove("authorization_details_types_supported")),
    ("server.authorization_details", Metadata, Remove("~/scope")),
    ("authorization.par_status", Pushed, Status(200)),
    ("authorization.par_response", Pushed, Remove("expires_in")),
    ("token.response", Token, Status(201)),
    ("token.no_store", Token, Header("cache-control", "private")),
    ("token.access_token", Token, Remove("access_token")),
    ("token.type", Token, Remove("token_type")),
    ("token.expires_in", Token, Set("expires_in", r#""300""#)),
    ("token.lifetime", Token, Set("expires_in", "86400")),
    ("token.authorization_details", Token, Set("authorization_details", r#"[{"type": "openid_credential"}]"#)),
    ("token.c_nonce", Token, Set("c_nonce_expires_in", r#""300""#)),
    ("nonce.response", Nonce, Remove("c_nonce")),
    ("nonce.media_type", Nonce, Header("content-type", "text/plain")),
    ("nonce.no_store", Nonce, Header("cache-control", "max-age=60")),
    ("response.status", Credential, Status(201)),
    ("response.media_type", Credential, Header("content-type", "text/plain")),
    ("response.shape", Credential, Code(|body| each_credential(body, |entry| *entry = entry.get("credential").cloned().into()))),
    ("response.exclusive", Credential, Set("interval", "5")),
    ("response.encoding", Credential, Code(|body| each_credential(body, as_text))),
    ("response.notification_id", Credential, Set("notification_id", "1")),
    ("deferred.interval", Credential, Remove("interval")),
    ("deferred.endpoint", Metadata, Remove("deferred_credential_endpoint")),
    ("notification.accepted", Notification, Status(400)),
    ("credential.decodes", Credential, Set("credentials/*/credential", r#""not~a~credential""#)),
    ("credential.algorithm", Metadata, Set("~/credential_signing_alg_values_supported", r#"["ES384"]"#)),
    ("credential.status_list", List, Status(404)),
    ("negative.token_error", Refusal, Set("error", r#""invalid_request""#)),
    ("negative.proof_error", Refusal, Status(403)),
    ("negative.fresh_nonce", Refusal, Remove("c_nonce")),
    ("negative.error_description", Refusal, Set("error_description", r#""\"Ungültig\"""#)),
    ("haip.version", Metadata, Remove("~/credential_metadata")),
    ("haip.version", Metadata, Set("~/display", r#"[{"name": "Sandbox ID"}]"#)),
    ("haip.format", Metadata, Set("~/format", r#""vc+sd-jwt""#)),
    ("haip.scope", Metadata, Remove("~/scope")),
    ("haip.nonce_endpoint", Metadata, Remove("nonce_endpoint")),
    ("haip.es256", Metadata, Set("~/proof_types_supported/jwt/proof_signing_alg_values_supported", r#"["EdDSA"]"#)),
    ("haip.authorization_code", Server, Set("grant_types_supported", r#"["refresh_token"]"#)),
    ("haip.par", Server, Remove("pushed_authorization_request_endpoint")),
    ("haip.pkce", Server, Remove("code_challenge_methods_supported")),
    ("haip.iss", Server, Remove("authorization_response_iss_parameter_supported")),
    ("haip.dpop", Server, Remove("dpop_signing_alg_values_supported")),
    ("haip.client_authentication", Server, Set("pre-authorized_grant_anonymous_access_supported", "true")),
    ("haip.refresh_token", Token, Remove("refresh_token")),
];

/// The faults that the endpoints and the mint commit themselves.
const BEHAVIOURS: &str = "metadata.address server.address authorization.code authorization.state authorization.iss \
    response.encryption deferred.pending credential.signature credential.sd_jwt credential.mdoc_digests \
    credential.mdoc_certificate credential.data_model credential.validity credential.format credential.type \
    credential.binding credential.batch credential.mandatory_claims credential.status negative.code_reuse \
    negative.tx_code negative.pkce negative.nonce negative.audience negative.proof_signature haip.x5c haip.cnf \
    haip.validity haip.status haip.status_x5c";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Message {
    /// The parameters of the offer's link.
    Link,
    Offer,
    Metadata,
    Server,
    Pushed,
    Redirect,
    Token,
    Nonce,
    Credential,
    Deferred,
    Notification,
    /// A status list.
    List,
    /// An error from any endpoint.
    Refusal,
}

/// A path is member names between slashes: `*` is every member, and `~` every credential configuration.
enum Edit {
    /// To this JSON.
    Set(&'static str, &'static str),
    Remove(&'static str),
    Header(&'static str, &'static str),
    Status(u16),
    Code(fn(&mut Value)),
}

pub(super) fn is_known(name: &str) -> bool {
    EDITS.iter().map(|(name, ..)| *name).chain(BEHAVIOURS.split_ascii_whitespace()).any(|known| known == name)
}

pub(super) fn inject(spec: &OfferSpec, message: Message, mut response: HttpResponse) -> HttpResponse {
    let change = |body: &mut Value, path: &str, to: Option<&Value>| {
        change(body, &path.replace('~', "credential_configurations_supported/*"), to);
    };
    for (.., edit) in EDITS.iter().filter(|(name, of, _)| *of == message && spec.has_fault(name)) {
        match edit {
            Set("", json) => response.body = json.parse().unwrap_or_default(),
            Set(path, json) => change(&mut response.body, path, json.parse().ok().as_ref()),
            Remove(path) => change(&mut response.body, path, None),
            Header(name, value) => response = response.with_header(name, *value),
            Status(status) => response.status = *status,
            Code(edit) => edit(&mut response.body),
        }
    }
    response
}

fn change(value: &mut Value, path: &str, to: Option<&Value>) {
    match (path.split_once('/'), value, to) {
        (Some(("*", rest)), Value::Array(items), _) => items.iter_mut().for_each(|item| change(item, rest, to)),
        (Some((step, rest)), Value::Object(members), _) => {
            members
                .iter_mut()
                .filter(|(name, _)| step == "*" || *name == step)
                .for_each(|(_, member)| change(member, rest, to));
        }
        (None, Value::Object(members), Some(to)) => drop(members.insert(path.to_owned(), to.clone())),
        (None, Value::Object(members), None) => drop(members.shift_remove(path)),
        _ => {}
    }
}

fn encode_again(parameters: &mut Value) {
    if let Some(Value::String(offer)) = parameters.get_mut("credential_offer") {
        *offer = percent_encoding::utf8_percent_encode(offer, percent_encoding::NON_ALPHANUMERIC).to_string();
    }
}

fn add_query(offer: &mut Value) {
    put(offer, "credential_issuer", format!("{}?tenant=1", member(offer, "credential_issuer")));
}

fn each_credential(body: &mut Value, edit: fn(&mut Value)) {
    body.get_mut("credentials").and_then(Value::as_array_mut).into_iter().flatten().for_each(edit);
}

fn as_text(entry: &mut Value) {
    if let Some(credential) = entry.get_mut("credential").filter(|credential| credential.is_object()) {
        *credential = credential.to_string().into();
    }
}

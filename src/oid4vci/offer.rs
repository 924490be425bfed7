//! Credential offers, by value and by reference (OpenID4VCI 1.0 §4.1). All versions number this section alike.

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::error_response::to_error;
use super::{credential_response, number, owned_text, text};
use crate::context::Context;
use crate::encoding::{Object, parse_object, pointer_step, strings};
use crate::error::{Blame, Error, ErrorCode, ErrorKind, Party, Result, Step};
use crate::finding::{Finding, Severity};
use crate::input::{self, Link};
use crate::net::Request;

pub(super) const PRE_AUTHORIZED: &str = "urn:ietf:params:oauth:grant-type:pre-authorized_code";
/// The most configurations in one offer.
pub(super) const MAX_OFFERED: usize = 100;
/// The most bytes in an offer or its link.
const MAX_OFFER_BYTES: usize = 1 << 20;
/// The most characters in the description of a transaction code (OpenID4VCI 1.0 §4.1.1).
const MAX_DESCRIPTION: usize = 300;
const TRANSPORT: &str = "OpenID4VCI §4.1";
const PARAMETERS: &str = "OpenID4VCI §4.1.1";

/// How the issuer describes the code that it sends to the user by another channel.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct TransactionCode {
    /// `numeric` or `text`, when the issuer says.
    pub input_mode: Option<String>,
    /// The number of characters.
    pub length: Option<usize>,
    /// Where to find it, in the issuer's words.
    pub description: Option<String>,
}

/// It has no `Debug`, as it holds a code.
pub(super) struct Offer {
    pub(super) issuer: String,
    pub(super) configuration_ids: Vec<String>,
    pub(super) grant: OfferedGrant,
    /// The authorization server that the offer names for that grant.
    pub(super) server: Option<String>,
    /// The offer in its 1.0 form.
    document: Object,
}

/// The grant to use. Of two, the pre-authorized one: it needs no login.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum OfferedGrant {
    PreAuthorized {
        code: Zeroizing<String>,
        tx_code: Option<TransactionCode>,
        /// The seconds between tries while the server keeps the code pending (draft 13 §4.1.1).
        interval: Option<i64>,
    },
    Authorization {
        issuer_state: Option<String>,
    },
}

impl OfferedGrant {
    pub(super) fn issuer_state(&self) -> Option<&str> {
        if let Self::Authorization { issuer_state } = self { issuer_state.as_deref() } else { None }
    }
}

/// The offer in its 1.0 form. Nothing is fetched but an offer by reference.
pub(crate) async fn inspect_offer(cx: &Context, text: &str) -> Result<Value> {
    Ok(Value::Object(Offer::load(cx, text).await?.document))
}

impl Offer {
    pub(super) async fn load(cx: &Context, text: &str) -> Result<Self> {
        let loaded = async {
            let mut document = offer_object(cx, text.trim()).await?;
            if let Some(data) = input::dc_api_offer(&document) {
                document = offer_object(cx, &data.as_str().map_or_else(|| data.to_string(), str::to_owned)).await?;
            }
            upgrade_old_members(cx, &mut document)?;
            Self::read(cx, document)
        };
        loaded.await.blame(Party::Issuer, Step::Offer)
    }

    fn read(cx: &Context, document: Object) -> Result<Self> {
        let issuer = owned_text(&document, "credential_issuer")
            .ok_or_else(|| invalid("/credential_issuer", "the offer has no `credential_issuer`"))?;
        // OpenID4VCI 1.0 §4.1.1: `credential_configuration_ids` is a non-empty array of unique strings.
        let at = "/credential_configuration_ids";
        let listed = document.get("credential_configuration_ids").and_then(Value::as_array);
        let listed = listed
            .filter(|ids| !ids.is_empty() && ids.iter().all(Value::is_string))
            .ok_or_else(|| invalid(at, "the offer's `credential_configuration_ids` is not a list of names"))?;
        if listed.len() > MAX_OFFERED {
            let message = format!("the offer names more than {MAX_OFFERED} configurations");
            return Err(Error::limit(ErrorCode::OfferTooLarge, message).with_pointer(at));
        }
        let mut configuration_ids: Vec<String> = Vec::new();
        for id in listed.iter().filter_map(Value::as_str) {
            if configuration_ids.iter().any(|held| held == id) {
                note(cx, "duplicate_configuration_id", at, "the offer names a configuration twice")?;
            } else {
                configuration_ids.push(id.to_owned());
            }
        }

        let none = Object::new();
        let grants = match document.get("grants") {
            None | Some(Value::Null) => &none,
            Some(Value::Object(grants)) => grants,
            Some(_) => return Err(invalid("/grants", "the offer's `grants` is not an object")),
        };
        let parameters = |name: &str| grants.get(name).and_then(Value::as_object);
        let (grant, parameters) = match (parameters(PRE_AUTHORIZED), parameters("authorization_code")) {
            (Some(parameters), _) => (pre_authorized(cx, parameters)?, parameters),
            (None, Some(parameters)) => {
                (OfferedGrant::Authorization { issuer_state: owned_text(parameters, "issuer_state") }, parameters)
            }
            // OpenID4VCI 1.0 §4.1.1: without `grants`, the server's metadata decides. With no pre-authorized code, only
            // the authorization code flow is left.
            (None, None) if grants.is_empty() => (OfferedGrant::Authorization { issuer_state: None }, &none),
            (None, None) => {
                let message = "the offer has neither a pre-authorized code nor an authorization code grant";
                return Err(Error::unsupported(ErrorCode::UnsupportedGrant, message).with_pointer("/grants"));
            }
        };
        let server = owned_text(parameters, "authorization_server");
        Ok(Self { issuer, configuration_ids, grant, server, document })
    }
}

impl TransactionCode {
    /// Refuses a code that cannot be right, since an issuer allows few tries.
    pub(super) fn check(&self, code: &str) -> Result<()> {
        let fault = match self.length {
            Some(length) if code.chars().count() != length => format!("must have {length} characters"),
            _ if self.input_mode.as_deref() == Some("numeric") && !code.bytes().all(|byte| byte.is_ascii_digit()) => {
                "must be made of digits".to_owned()
            }
            _ => return Ok(()),
        };
        let error = Error::invalid(ErrorCode::InvalidTxCode, format!("the transaction code {fault}"));
        Err(error.by(Party::User).at(Step::Token).retryable())
    }
}

/// The credential offer object: from bare JSON, from a link, or from the address that a link names.
async fn offer_object(cx: &Context, text: &str) -> Result<Object> {
    let what = "the credential offer";
    if text.len() > MAX_OFFER_BYTES {
        return Err(Error::limit(
            ErrorCode::OfferTooLarge,
            format!("the offer is larger than {MAX_OFFER_BYTES} bytes"),
        ));
    }
    if text.starts_with('{') {
        return parse_object(text.as_bytes(), what);
    }
    let link = Link::parse(text)?;
    // OpenID4VCI 1.0 §4.1: a link has exactly one of these two.
    match (link.get("credential_offer")?, link.get("credential_offer_uri")?) {
        (Some(value), None) => parse_object(value.as_bytes(), what).or_else(|error| {
            let again: Vec<u8> = percent_decode_str(value).collect();
            let document = parse_object(&again, what).map_err(|_| error)?;
            note_transport(cx, "offer_encoded_twice", "`credential_offer` is percent-encoded twice")?;
            Ok(document)
        }),
        (None, Some(given)) => {
            let uri = given.trim_matches(['"', '\'']);
            if uri != given {
                note_transport(cx, "offer_uri_quoted", "`credential_offer_uri` is in quotes")?;
            }
            let request = Request::get(uri).accept("application/json").max_bytes(MAX_OFFER_BYTES);
            let response = cx.net.send(request).await?;
            if !response.is_success() {
                return Err(to_error(&response, "the credential offer's address", &[]));
            }
            let document = response.object(what)?;
            // OpenID4VCI 1.0 §4.1.3: an offer by reference is served as `application/json`.
            if response.media_type() != "application/json" {
                note_transport(cx, "offer_media_type", "the offer is not served as `application/json`")?;
            }
            Ok(document)
        }
        (Some(_), Some(_)) => {
            let message = "the link has both `credential_offer` and `credential_offer_uri`";
            Err(Error::invalid(ErrorCode::AmbiguousOffer, message).with_spec(TRANSPORT))
        }
        (None, None) => {
            let message = "this is no credential offer: it has neither `credential_offer` nor `credential_offer_uri`";
            Err(Error::of(ErrorKind::Invalid, ErrorCode::NotAnOffer, message).by(Party::User).with_spec(TRANSPORT))
        }
    }
}

/// Rewrites the members of drafts before 13, which issuers still send beside or for today's.
fn upgrade_old_members(cx: &Context, document: &mut Object) -> Result<()> {
    if let Some(old) = document.shift_remove("credentials")
        && !document.contains_key("credential_configuration_ids")
    {
        if !old.as_array().is_some_and(|entries| entries.iter().all(Value::is_string)) {
            let message = "the offer describes its credentials in place, as drafts before 12 did";
            return Err(Error::unsupported(ErrorCode::UnsupportedVersion, message).with_pointer("/credentials"));
        }
        note(cx, "offer_before_draft_13", "/credentials", "`credentials` stands for `credential_configuration_ids`")?;
        document.insert("credential_configuration_ids".into(), strings(Some(&old)).into());
    }
    let grant = document.get_mut("grants").and_then(|grants| grants.get_mut(PRE_AUTHORIZED));
    if let Some(grant) = grant.and_then(Value::as_object_mut)
        && grant.shift_remove("user_pin_required") == Some(Value::Bool(true))
        && !grant.contains_key("tx_code")
    {
        note(cx, "offer_before_draft_13", &in_grant("user_pin_required"), "`user_pin_required` stands for `tx_code`")?;
        grant.insert("tx_code".into(), json!({}));
    }
    Ok(())
}

fn pre_authorized(cx: &Context, parameters: &Object) -> Result<OfferedGrant> {
    let code = owned_text(parameters, "pre-authorized_code").ok_or_else(|| {
        invalid(&in_grant("pre-authorized_code"), "the offer's pre-authorized code is missing or blank")
    })?;
    // OpenID4VCI 1.0 §4.1.1: a `tx_code` object, even an empty one, demands a transaction code.
    let tx_code = match parameters.get("tx_code") {
        None | Some(Value::Null) => None,
        Some(Value::Object(described)) => {
            let description = text(described, "description");
            if description.is_some_and(|text| text.chars().count() > MAX_DESCRIPTION) {
                let message = format!("the transaction code's description has more than {MAX_DESCRIPTION} characters");
                note(cx, "tx_code_description_too_long", &in_grant("tx_code/description"), &message)?;
            }
            if described.get("length").is_some_and(|length| !length.is_u64()) {
                let message = "the transaction code's `length` is not a whole number";
                note(cx, "tx_code_length_not_a_number", &in_grant("tx_code/length"), message)?;
            }
            Some(TransactionCode {
                input_mode: owned_text(described, "input_mode").filter(|mode| mode == "numeric" || mode == "text"),
                length: number(described.get("length")).and_then(|n| usize::try_from(n).ok()).filter(|n| *n > 0),
                description: description.map(|text| text.chars().take(MAX_DESCRIPTION).collect()),
            })
        }
        Some(other) => {
            note(cx, "tx_code_not_an_object", &in_grant("tx_code"), "`tx_code` is not an object")?;
            (*other != Value::Bool(false)).then(TransactionCode::default)
        }
    };
    Ok(OfferedGrant::PreAuthorized { code: code.into(), tx_code, interval: credential_response::interval(parameters) })
}

fn in_grant(member: &str) -> String {
    format!("/grants/{}/{member}", pointer_step(PRE_AUTHORIZED))
}

fn invalid(pointer: &str, message: &str) -> Error {
    Error::invalid(ErrorCode::InvalidOffer, message).with_pointer(pointer).with_spec(PARAMETERS)
}

fn note(cx: &Context, code: &'static str, pointer: &str, message: &str) -> Result<()> {
    let finding = Finding::new(Severity::Must, code, Party::Issuer, Step::Offer, message);
    cx.findings.note(finding.with_pointer(pointer).with_spec(PARAMETERS))
}

fn note_transport(cx: &Context, code: &'static str, message: &str) -> Result<()> {
    cx.findings.note(Finding::new(Severity::Must, code, Party::Issuer, Step::Offer, message).with_spec(TRANSPORT))
}

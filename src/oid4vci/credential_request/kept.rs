//! The responses that may hold a credential or a transaction which the wallet has not taken from them. A code was spent
//! on each, so they are kept whatever their status or form, until a credential verifies or proves false.

use serde::{Deserialize, Serialize};

use crate::crypto::{KeyHandle, jwe};
use crate::encoding::{b64, from_any_b64};
use crate::error::Result;
use crate::net::Response;
use crate::oid4vci::response_body::{ReceivedResponse, WHAT};

/// The most responses that are kept for one credential request.
const MAX_KEPT: usize = 8;

/// Oldest first.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct KeptResponses(Vec<KeptResponse>);

/// A response as it came.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct KeptResponse {
    status: u16,
    media_type: String,
    /// In base64 if `is_binary`.
    body: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_binary: bool,
    /// Of a JWE that decrypts, in base64 if it is not text. Nobody else has its key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    plaintext: Option<String>,
    /// The transaction whose poll it answers. `None` for the credential request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) polled: Option<String>,
    /// The flow has acted on what it could read of it, such as an error or a deferral, and must not do so again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_acted_on: bool,
}

impl KeptResponse {
    /// One that could not be read, and is to be read again.
    pub(super) fn unread(response: &ReceivedResponse, key: Option<&KeyHandle>, polled: Option<&str>) -> Self {
        let Response { status, body, .. } = &response.as_sent;
        let text = str::from_utf8(body).map(str::trim).ok();
        let plaintext = text.zip(key).and_then(|(text, key)| jwe::recover_plaintext(text, key));
        Self {
            status: *status,
            media_type: response.as_sent.media_type(),
            body: text.map_or_else(|| b64(body), str::to_owned),
            is_binary: text.is_none(),
            plaintext: plaintext.map(|bytes| str::from_utf8(&bytes).map_or_else(|_| b64(&bytes), str::to_owned)),
            polled: polled.map(str::to_owned),
            is_acted_on: false,
        }
    }

    pub(super) fn acted_on(response: &ReceivedResponse, key: Option<&KeyHandle>) -> Self {
        Self { is_acted_on: true, ..Self::unread(response, key, None) }
    }

    pub(super) fn to_response(&self, key: Option<&KeyHandle>) -> Result<ReceivedResponse> {
        let body = if self.is_binary { from_any_b64(&self.body, WHAT)? } else { self.body.clone().into_bytes() };
        Ok(ReceivedResponse::new(Response::from_stored(self.status, &self.media_type, body), key))
    }

    fn content(&self) -> &String {
        self.plaintext.as_ref().unwrap_or(&self.body)
    }

    /// Orders responses by how likely they are to hold a credential: a success before a deferral or an error, other
    /// text before markup, and then the longer.
    fn likelihood(&self) -> (bool, bool, usize) {
        let is_delivery = (200..300).contains(&self.status) && self.status != 202;
        let is_markup = self.content().starts_with('<');
        (is_delivery && !is_markup, !is_markup, self.content().len())
    }
}

impl KeptResponses {
    pub(super) fn keep(&mut self, response: KeptResponse) {
        if !self.0.contains(&response) {
            self.0.push(response);
        }
        if self.0.len() > MAX_KEPT
            && let Some(least_likely) = self.0.iter().min_by_key(|kept| kept.likelihood()).cloned()
        {
            self.remove(&least_likely);
        }
    }

    pub(super) fn remove(&mut self, response: &KeptResponse) {
        self.0.retain(|kept| kept != response);
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn unread(&self) -> Vec<KeptResponse> {
        self.0.iter().filter(|kept| !kept.is_acted_on).cloned().collect()
    }

    /// Their bodies, decrypted where that is possible.
    pub(super) fn contents(&self) -> impl Iterator<Item = &String> {
        self.0.iter().map(KeptResponse::content)
    }
}

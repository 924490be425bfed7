//! The issuer's side of a status list, for the sandbox and the tests.

use std::io::Write;

use flate2::Compression;
use flate2::write::{GzEncoder, ZlibEncoder};
use serde_json::{Value, json};

use super::jwt_vc;
use crate::context::Context;
use crate::crypto::{Certificate, Signer};
use crate::encoding::b64url;
use crate::error::{Error, Result};
use crate::format::status::Status;
use crate::format::{StatusReference, data_model};

/// The fewest that a Bitstring Status List may have.
const ENTRIES: usize = 131_072;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ListKind {
    /// An IETF list of two bits an entry, for any format.
    Token,
    /// A Bitstring Status List for revocation, for the W3C formats. It cannot suspend.
    Bitstring,
}

/// One list of 131,072 entries, served as a JWT that may not be cached.
#[derive(Clone)]
pub(crate) struct Publisher {
    pub(crate) kind: ListKind,
    pub(crate) url: String,
    /// These three are as in the credentials' [`Blueprint`](crate::test_issuer::Blueprint).
    pub(crate) issuer: String,
    pub(crate) signer: Signer,
    pub(crate) chain: Vec<Certificate>,
}

impl Publisher {
    /// What a credential says in order to have entry `index`.
    pub(crate) fn reference(&self, index: usize) -> StatusReference {
        let (kind, entry) = match self.kind {
            ListKind::Token => ("status_list", json!({"idx": index, "uri": self.url})),
            ListKind::Bitstring => {
                let kind = "BitstringStatusListEntry";
                let entry = json!({
                    "id": format!("{}#{index}", self.url),
                    "type": kind,
                    "statusPurpose": "revocation",
                    "statusListIndex": index.to_string(),
                    "statusListCredential": self.url,
                });
                (kind, entry)
            }
        };
        StatusReference { kind: kind.to_owned(), entry }
    }

    /// The media type and the body of the list, in which every entry but those in `marked` is valid.
    pub(crate) async fn publish(&self, cx: &Context, marked: &[(usize, Status)]) -> Result<(&'static str, String)> {
        let (media_type, typ) = match self.kind {
            ListKind::Token => ("application/statuslist+jwt", "statuslist+jwt"),
            ListKind::Bitstring => ("application/jwt", "JWT"),
        };
        let claims = self.claims(cx, marked)?;
        let token = jwt_vc::sign_as(&self.issuer, &self.signer, &self.chain, typ, &claims).await?;
        Ok((media_type, token))
    }

    pub(crate) fn claims(&self, cx: &Context, marked: &[(usize, Status)]) -> Result<Value> {
        let per_byte = if self.kind == ListKind::Token { 4 } else { 8 };
        let mut bytes = vec![0; ENTRIES / per_byte];
        for &(index, state) in marked {
            let byte = bytes.get_mut(index / per_byte).ok_or_else(|| Error::internal("the status list is full"))?;
            *byte |= match (self.kind, state) {
                (_, Status::Valid) => 0,
                (ListKind::Token, Status::Revoked) => 1 << (index % 4 * 2),
                (ListKind::Token, Status::Suspended) => 2 << (index % 4 * 2),
                (ListKind::Bitstring, Status::Revoked) => 0x80 >> (index % 8),
                _ => return Err(Error::internal("this list cannot hold that status")),
            };
        }
        let encoded = b64url(compress(self.kind, &bytes).map_err(Error::internal)?);
        let now = cx.now();
        Ok(match self.kind {
            ListKind::Token => {
                json!({"iss": self.issuer, "sub": self.url, "iat": now.unix(), "status_list": {"bits": 2, "lst": encoded}})
            }
            ListKind::Bitstring => json!({"iss": self.issuer, "jti": self.url, "nbf": now.unix(), "vc": {
                "@context": [data_model::CONTEXT_1, "https://www.w3.org/ns/credentials/status/v1"],
                "type": ["VerifiableCredential", "BitstringStatusListCredential"],
                "credentialSubject": {
                    "type": "BitstringStatusList",
                    "statusPurpose": "revocation",
                    "encodedList": format!("u{encoded}"),
                },
            }}),
        })
    }
}

pub(crate) fn compress(kind: ListKind, bytes: &[u8]) -> std::io::Result<Vec<u8>> {
    match kind {
        ListKind::Token => {
            let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
            encoder.write_all(bytes).and_then(|()| encoder.finish())
        }
        ListKind::Bitstring => {
            let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
            encoder.write_all(bytes).and_then(|()| encoder.finish())
        }
    }
}

//! A stored credential as its holder sees it.

use serde::Serialize;
use serde_json::Value;

use crate::clock::{SKEW, Timestamp};
use crate::format::Format;
use crate::format::status::{Status, StatusReport};
use crate::oid4vci::Display;
use crate::trust::Trust;
use crate::wallet::records::CredentialRecord;

/// What a list shows of a credential. It holds no claim value.
#[derive(Debug, Clone, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct CredentialSummary {
    /// The wallet's own name for it. It stays the same across a refresh.
    pub id: String,
    /// Its format.
    pub format: Format,
    /// The `vct`, the doctype, or the W3C types.
    pub types: Vec<String>,
    /// The issuer's identifier, or the subject of its certificate.
    pub issuer: String,
    /// Whether an anchor vouches for the issuer.
    pub trust: Trust,
    /// Whether `issuer` is proven: the key was found through that name, or an anchor vouches for the name.
    /// Otherwise it is only what the credential claims.
    pub issuer_proven: bool,
    /// When it becomes valid.
    pub valid_from: Option<Timestamp>,
    /// When it expires.
    pub valid_until: Option<Timestamp>,
    /// What its status list said when last asked.
    pub status: StatusReport,
    /// Whether it can be presented now.
    pub presentable: bool,
    /// Why it cannot.
    pub not_presentable_because: Option<String>,
    /// How many copies were issued together.
    pub copies: usize,
    /// How many of them no verifier has seen.
    pub unused_copies: usize,
    /// Whether the wallet can get it again without a new offer.
    pub refreshable: bool,
    /// When it entered the wallet.
    pub added_at: Timestamp,
    /// Its name, logo, colours and claim labels in the chosen locale.
    pub display: Display,
}

/// A credential with its claims.
#[derive(Clone, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct CredentialDetails {
    /// What a list shows.
    #[serde(flatten)]
    pub summary: CredentialSummary,
    /// The SD-JWT payload, the mdoc elements by namespace, or the W3C credential without its proof.
    pub claims: Value,
    /// The issuer's signature algorithm or proof suite.
    pub algorithm: String,
    /// The public JWK that it is bound to.
    pub holder_key: Option<Value>,
    /// The DID or key id that it is bound to.
    pub holder_id: Option<String>,
    /// The OpenID4VCI issuer that it came from.
    pub credential_issuer: Option<String>,
}

impl std::fmt::Debug for CredentialDetails {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("CredentialDetails").field("summary", &self.summary).finish_non_exhaustive()
    }
}

impl CredentialRecord {
    /// Whether a verifier would take it now, apart from the question of its key.
    pub(in crate::wallet) fn is_current(&self, now: Timestamp) -> Result<(), &'static str> {
        self.flaw.map_or(Ok(()), |flaw| Err(flaw.reason()))?;
        match (self.credential.valid_from, self.credential.valid_until, self.status.state) {
            (_, _, Status::Revoked) => Err("it has been revoked"),
            (_, _, Status::Suspended) => Err("it is suspended"),
            (_, Some(end), _) if end < now => Err("it has expired"),
            (Some(start), _, _) if start > now.plus(SKEW) => Err("it is not valid yet"),
            _ => Ok(()),
        }
    }

    pub(in crate::wallet) fn is_presentable(&self, now: Timestamp) -> Result<(), &'static str> {
        self.is_current(now)?;
        match (&self.credential.binding, self.key_algorithm) {
            (Some(_), None) => Err("it is bound to a key that this wallet does not hold"),
            _ => Ok(()),
        }
    }
}

/// Shows what is stored to a person, in their languages.
#[derive(Clone, Copy)]
pub(in crate::wallet) struct Views<'a> {
    pub(in crate::wallet) locales: &'a [String],
    pub(in crate::wallet) now: Timestamp,
}

impl Views<'_> {
    pub(in crate::wallet) fn summary(self, id: &str, record: &CredentialRecord) -> CredentialSummary {
        let credential = &record.credential;
        let presentable = record.is_presentable(self.now);
        CredentialSummary {
            id: id.to_owned(),
            format: credential.format,
            types: credential.types.clone(),
            issuer: credential.issuer.clone(),
            trust: credential.trust.clone(),
            issuer_proven: credential.issuer_proven,
            valid_from: credential.valid_from,
            valid_until: credential.valid_until,
            status: record.status.clone(),
            presentable: presentable.is_ok(),
            not_presentable_because: presentable.err().map(str::to_owned),
            copies: record.copies,
            unused_copies: record.unused(),
            refreshable: record.grant().is_some(),
            added_at: record.added_at,
            display: self.display(record),
        }
    }

    pub(super) fn details(self, id: &str, record: CredentialRecord) -> CredentialDetails {
        CredentialDetails {
            summary: self.summary(id, &record),
            holder_key: record.credential.bound_key().map(|key| key.to_jwk()),
            holder_id: record.credential.binding.and_then(|binding| binding.id),
            claims: record.credential.claims,
            algorithm: record.credential.algorithm,
            credential_issuer: record.source.map(|source| source.credential_issuer),
        }
    }

    /// A W3C credential can name and describe itself, which serves where the metadata does not.
    pub(in crate::wallet) fn display(self, record: &CredentialRecord) -> Display {
        let mut display = record.display.choose(self.locales);
        if record.credential.is_w3c() {
            let own = |pointer: &str| self.localised(record.credential.claims.pointer(pointer));
            display.name = display.name.or_else(|| own("/name"));
            display.description = display.description.or_else(|| own("/description"));
            display.issuer_name = display.issuer_name.or_else(|| own("/issuer/name"));
        }
        display
    }

    /// Reads a string, or picks among JSON-LD language values.
    fn localised(self, values: Option<&Value>) -> Option<String> {
        let values = crate::encoding::one_or_many(values);
        let language = |tag: &str| tag.split('-').next().unwrap_or_default().to_ascii_lowercase();
        let speaks = |value: &Value, locale: &str| {
            value.get("@language").and_then(Value::as_str).map(language) == Some(language(locale))
        };
        let chosen = self
            .locales
            .iter()
            .find_map(|locale| values.iter().find(|value| speaks(value, locale)))
            .or(values.first())?;
        chosen.get("@value").unwrap_or(chosen).as_str().map(str::to_owned)
    }
}

//! The credentials that the wallet holds.

use std::time::SystemTime;

use crate::convert::{ClaimPath, all, count, mirror, time};
use crate::error::{Failure, Finding, Result, invalid};

/// What a list shows of a credential. It holds no claim value.
#[derive(uniffi::Record)]
pub struct CredentialSummary {
    /// It stays the same across a refresh.
    pub id: String,
    /// The format identifier, such as `mso_mdoc`.
    pub format: String,
    /// The `vct`, the doctype, or the W3C types.
    pub types: Vec<String>,
    pub issuer: String,
    pub trust: Trust,
    pub valid_from: Option<SystemTime>,
    pub valid_until: Option<SystemTime>,
    /// What its status list said when last asked.
    pub status: StatusReport,
    pub presentable: bool,
    pub not_presentable_because: Option<String>,
    pub copies: u32,
    /// The copies that no verifier has seen.
    pub unused_copies: u32,
    pub refreshable: bool,
    pub added_at: SystemTime,
    pub display: Appearance,
    /// Whether the issuer's name is proven, and not only what the credential claims.
    #[uniffi(default = false)]
    pub issuer_proven: bool,
}

/// A credential with its claims.
#[derive(uniffi::Record)]
pub struct CredentialDetails {
    pub summary: CredentialSummary,
    /// The SD-JWT payload, the mdoc elements by namespace, or the W3C credential without its proof.
    pub claims_json: String,
    /// The issuer's signature algorithm or proof suite.
    pub algorithm: String,
}

/// Which credentials to list. By default all.
#[derive(uniffi::Record)]
pub struct CredentialFilter {
    #[uniffi(default = None)]
    pub format: Option<String>,
    #[uniffi(default = None)]
    pub credential_type: Option<String>,
    #[uniffi(default = None)]
    pub issuer: Option<String>,
    #[uniffi(default = None)]
    pub presentable: Option<bool>,
    /// The `next` of the page before.
    #[uniffi(default = None)]
    pub after: Option<String>,
    #[uniffi(default = None)]
    pub limit: Option<u32>,
}

/// Credentials, oldest first.
#[derive(uniffi::Record)]
pub struct CredentialPage {
    pub credentials: Vec<CredentialSummary>,
    /// How many pass the filter, on all pages.
    pub total: u32,
    pub next: Option<String>,
}

/// Whether something that the user trusts vouches for a party.
#[derive(uniffi::Record)]
pub struct Trust {
    pub trusted: bool,
    /// Who vouches, or why nobody does.
    pub detail: String,
}

/// A status list's answer.
#[derive(uniffi::Record)]
pub struct StatusReport {
    pub state: CredentialStatus,
    pub detail: String,
    pub checked_at: SystemTime,
}

/// Names, pictures and CSS colours in the issuer's words, for the wallet's locales.
#[derive(uniffi::Record)]
pub struct Appearance {
    pub name: Option<String>,
    pub description: Option<String>,
    pub issuer_name: Option<String>,
    pub logo: Option<ImageLink>,
    pub issuer_logo: Option<ImageLink>,
    pub background_image: Option<ImageLink>,
    pub background_color: Option<String>,
    pub text_color: Option<String>,
    /// In the issuer's order.
    pub claims: Vec<ClaimLabel>,
}

/// Loading it tells its host that the user is looking. For a stored credential, use `picture`.
#[derive(uniffi::Record)]
pub struct ImageLink {
    pub uri: String,
    pub alt_text: Option<String>,
}

/// The issuer's name for a claim.
#[derive(uniffi::Record)]
pub struct ClaimLabel {
    pub path: ClaimPath,
    pub label: String,
}

/// One of a credential's pictures.
#[derive(uniffi::Enum)]
pub enum PictureKind {
    Logo,
    IssuerLogo,
    Background,
}

/// A PNG, JPEG, GIF, WebP or SVG file.
#[derive(uniffi::Record)]
pub struct PictureFile {
    pub media_type: String,
    pub bytes: Vec<u8>,
}

/// What an import stored and refused.
#[derive(uniffi::Record)]
pub struct Imported {
    pub credentials: Vec<CredentialSummary>,
    pub failures: Vec<ImportFailure>,
    pub findings: Vec<Finding>,
}

/// A credential that was refused, by its position in the input, from 1.
#[derive(uniffi::Record)]
pub struct ImportFailure {
    pub position: u32,
    pub failure: Failure,
}

/// What a restore brought back.
#[derive(uniffi::Record)]
pub struct Restored {
    pub credentials: u32,
    /// Their keys are the signer's, and in no backup. On another device they must be issued again.
    pub needs_reissue: Vec<CredentialSummary>,
}

mirror! {
    /// What a credential's status lists say.
    CredentialStatus from Status { Valid, Revoked, Suspended, Unknown, NotListed, }
}

impl CredentialFilter {
    pub(crate) fn into_library(self) -> Result<holdfast::CredentialFilter> {
        let unknown = || invalid("unknown_format", "the filter's format is not a format identifier");
        let mut filter = holdfast::CredentialFilter::default();
        filter.format = self.format.map(|name| holdfast::Format::from_name(&name).ok_or_else(unknown)).transpose()?;
        filter.credential_type = self.credential_type;
        filter.issuer = self.issuer;
        filter.presentable = self.presentable;
        filter.after = self.after;
        filter.limit = self.limit.map(|limit| limit as usize);
        Ok(filter)
    }
}

impl From<holdfast::CredentialSummary> for CredentialSummary {
    fn from(it: holdfast::CredentialSummary) -> Self {
        Self {
            id: it.id,
            format: it.format.name().to_owned(),
            types: it.types,
            issuer: it.issuer,
            trust: it.trust.into(),
            issuer_proven: it.issuer_proven,
            valid_from: it.valid_from.map(time),
            valid_until: it.valid_until.map(time),
            status: it.status.into(),
            presentable: it.presentable,
            not_presentable_because: it.not_presentable_because,
            copies: count(it.copies),
            unused_copies: count(it.unused_copies),
            refreshable: it.refreshable,
            added_at: time(it.added_at),
            display: it.display.into(),
        }
    }
}

impl From<holdfast::CredentialDetails> for CredentialDetails {
    fn from(it: holdfast::CredentialDetails) -> Self {
        Self { summary: it.summary.into(), claims_json: it.claims.to_string(), algorithm: it.algorithm }
    }
}

impl From<holdfast::CredentialPage> for CredentialPage {
    fn from(it: holdfast::CredentialPage) -> Self {
        Self { credentials: all(it.credentials), total: count(it.total), next: it.next }
    }
}

impl From<holdfast::Trust> for Trust {
    fn from(it: holdfast::Trust) -> Self {
        let trusted = it.is_trusted();
        let detail = match it {
            holdfast::Trust::Trusted { anchor, .. } => anchor,
            holdfast::Trust::Untrusted { reason, .. } => reason,
            _ => String::new(),
        };
        Self { trusted, detail }
    }
}

impl From<holdfast::StatusReport> for StatusReport {
    fn from(it: holdfast::StatusReport) -> Self {
        Self { state: it.state.into(), detail: it.detail, checked_at: time(it.checked_at) }
    }
}

impl From<holdfast::Display> for Appearance {
    fn from(it: holdfast::Display) -> Self {
        let link = |image: holdfast::Image| ImageLink { uri: image.uri, alt_text: image.alt_text };
        let label = |claim: holdfast::ClaimLabel| ClaimLabel { path: ClaimPath::of(&claim.path), label: claim.label };
        Self {
            name: it.name,
            description: it.description,
            issuer_name: it.issuer_name,
            logo: it.logo.map(link),
            issuer_logo: it.issuer_logo.map(link),
            background_image: it.background_image.map(link),
            background_color: it.background_color,
            text_color: it.text_color,
            claims: it.claims.into_iter().map(label).collect(),
        }
    }
}

impl From<PictureKind> for holdfast::PictureKind {
    fn from(kind: PictureKind) -> Self {
        match kind {
            PictureKind::Logo => Self::Logo,
            PictureKind::IssuerLogo => Self::IssuerLogo,
            PictureKind::Background => Self::Background,
        }
    }
}

impl From<holdfast::Picture> for PictureFile {
    fn from(it: holdfast::Picture) -> Self {
        Self { media_type: it.media_type.to_owned(), bytes: it.bytes }
    }
}

impl From<holdfast::Imported> for Imported {
    fn from(it: holdfast::Imported) -> Self {
        let failure =
            |it: holdfast::ImportFailure| ImportFailure { position: count(it.position), failure: it.error.into() };
        Self {
            credentials: all(it.credentials),
            failures: it.failures.into_iter().map(failure).collect(),
            findings: all(it.findings),
        }
    }
}

impl From<holdfast::Restored> for Restored {
    fn from(it: holdfast::Restored) -> Self {
        Self { credentials: count(it.credentials), needs_reissue: all(it.needs_reissue) }
    }
}

//! What an offer holds, for the user to decide on.

use serde::{Deserialize, Serialize};

use super::configuration::Configuration;
use super::offer::OfferedGrant;
use super::plan::{Plan, WalletCapabilities};
use super::{Display, Issuance, IssuanceVersion, TransactionCode};
use crate::crypto::Algorithm;

/// An offer with what the issuer's metadata says about it. Nothing has been redeemed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct OfferPreview {
    /// The credential issuer's identifier.
    pub issuer: String,
    /// The issuer's name and logo, in its own words.
    pub issuer_display: Display,
    /// The subject of the certificate that signed the metadata, when a trust anchor vouches for it.
    pub signed_by: Option<String>,
    /// The version that the wallet will speak.
    pub version: IssuanceVersion,
    /// How the wallet will be authorised.
    pub grant: GrantType,
    /// Present when the user must type a code.
    pub tx_code: Option<TransactionCode>,
    /// What is on offer.
    pub configurations: Vec<OfferedCredential>,
}

/// How a wallet gets its access token.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum GrantType {
    /// With a code in the offer.
    PreAuthorizedCode,
    /// With a login in a browser.
    AuthorizationCode,
    /// With the refresh token of an earlier issuance.
    RefreshToken,
}

/// One credential configuration of an offer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct OfferedCredential {
    /// The configuration id.
    pub id: String,
    /// The format, as the issuer names it.
    pub format: String,
    /// The `vct`, the doctype, or the W3C types.
    pub types: Vec<String>,
    /// Its name, colours and claim labels.
    pub display: Display,
    /// How many copies will be asked for.
    pub copies: usize,
    /// Why it cannot be had, if it cannot.
    pub unsupported: Option<String>,
}

impl Issuance {
    pub(crate) fn has_options(&self, options: &super::IssuanceOptions) -> bool {
        self.options == *options
    }

    pub(crate) fn pre_authorized_code(&self) -> Option<&str> {
        match &self.offered {
            Some(OfferedGrant::PreAuthorized { code, .. }) => Some(code),
            _ => None,
        }
    }

    pub(crate) fn credential_issuer(&self) -> &str {
        &self.issuer.identifier
    }

    pub(crate) fn preview(&self, locales: &[String]) -> OfferPreview {
        // Which keys and attestations are at hand is known only on acceptance.
        let capabilities =
            WalletCapabilities { algorithms: &Algorithm::ALL, can_attest: &|_| true, attestation_algorithms: &[] };
        let offered = |configuration: &Configuration| {
            let plan = Plan::new(&self.issuer, configuration, &self.options, &capabilities);
            OfferedCredential {
                id: configuration.id.clone(),
                format: configuration.format_name.clone(),
                types: configuration.types.clone(),
                display: configuration.display.with_issuer(&self.issuer.display).choose(locales),
                copies: plan.as_ref().map_or(0, |plan| plan.copies),
                unsupported: plan.err().map(|error| error.to_string()),
            }
        };
        OfferPreview {
            issuer: self.issuer.identifier.clone(),
            issuer_display: self.issuer.display.choose(locales),
            signed_by: self.issuer.signed_by.clone(),
            version: self.issuer.version,
            grant: GrantType::of(self.offered.as_ref()),
            tx_code: match &self.offered {
                Some(OfferedGrant::PreAuthorized { tx_code, .. }) => tx_code.clone(),
                _ => None,
            },
            configurations: self.configurations.iter().map(offered).collect(),
        }
    }
}

impl GrantType {
    pub(super) fn of(offered: Option<&OfferedGrant>) -> Self {
        match offered {
            Some(OfferedGrant::PreAuthorized { .. }) => Self::PreAuthorizedCode,
            Some(OfferedGrant::Authorization { .. }) => Self::AuthorizationCode,
            None => Self::RefreshToken,
        }
    }
}

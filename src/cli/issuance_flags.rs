//! The flags that `accept` and `probe` share.

use std::time::Duration;

use clap::Args;

use crate::oid4vci::{IssuanceOptions, IssuanceVersion};

/// How an issuance is run. `probe` takes these too.
#[derive(Args, Clone)]
pub(super) struct IssuanceFlags {
    /// Accept without asking
    #[arg(short, long)]
    pub(super) yes: bool,
    /// The transaction code that the issuer sent by another channel
    #[arg(long, value_name = "CODE", allow_hyphen_values = true)]
    pub(super) tx_code: Option<String>,
    /// Follow the authorization endpoint's redirects without a browser, where it needs no login
    #[arg(long)]
    pub(super) follow_redirects: bool,
    /// Accept only this credential configuration; may be repeated
    #[arg(long, value_name = "ID")]
    pub(super) configuration: Vec<String>,
    /// The OAuth client id; by default none, or "holdfast" where one is needed
    #[arg(long, value_name = "ID")]
    client_id: Option<String>,
    /// The OAuth redirect URI; by default a free port on loopback
    #[arg(long, value_name = "URI")]
    pub(super) redirect_uri: Option<String>,
    /// Use this OpenID4VCI version (13, 14, 15 or 1.0), instead of inferring it
    #[arg(long, value_name = "VERSION")]
    vci_version: Option<IssuanceVersion>,
    /// How many copies of a batch to ask for; by default up to 10
    #[arg(long, value_name = "N")]
    copies: Option<usize>,
    /// Use this key proof type: jwt, attestation, cwt, ldp_vp or di_vp
    #[arg(long, value_name = "TYPE")]
    proof_type: Option<String>,
    /// Encrypt the credential request and response where that is optional
    #[arg(long)]
    encrypt: bool,
    /// Send a wallet attestation, even to a server that does not list that method
    #[arg(long)]
    client_attestation: bool,
    /// Use authorization_details, even for a configuration that has a scope
    #[arg(long)]
    authorization_details: bool,
    /// Sign the authorization request, with the client key or else the attested key
    #[arg(long)]
    signed_request: bool,
    /// Redeem the offer although none of its signing algorithms can be verified
    #[arg(long)]
    any_signing_algorithm: bool,
    /// How long to wait for a deferred credential
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    pub(super) wait: Duration,
}

impl IssuanceFlags {
    pub(super) fn options(&self) -> IssuanceOptions {
        IssuanceOptions {
            client_id: self.client_id.clone(),
            redirect_uri: self.redirect_uri.clone(),
            version: self.vci_version,
            copies: self.copies,
            proof_type: self.proof_type.clone(),
            encrypt: self.encrypt,
            client_attestation: self.client_attestation,
            authorization_details: self.authorization_details,
            signed_request: self.signed_request,
            any_signing_algorithm: self.any_signing_algorithm,
        }
    }
}

pub(super) fn seconds(text: &str) -> Result<Duration, &'static str> {
    text.trim_end_matches('s')
        .parse::<u32>()
        .map(|seconds| Duration::from_secs(seconds.into()))
        .map_err(|_| "expected whole seconds")
}

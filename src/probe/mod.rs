//! Tests an issuer. A temporary wallet runs an ordinary issuance, and checks then
//! judge its findings, its errors and the exchanges that it recorded.

mod checks;
mod evidence;
mod keyring;
mod negative;
mod report;
mod run;
#[cfg(test)]
mod tests;
mod wire;

use std::time::Duration;

use async_trait::async_trait;

pub(crate) use checks::{catalogue, catalogue_page};
pub(crate) use report::{Baseline, Report};
pub(crate) use wire::har;

use self::evidence::Evidence;
use crate::error::Result;
use crate::oid4vci::IssuanceOptions;
use crate::wallet::{AcceptOptions, Config, IssuanceFlow, Wallet};

/// What is probed. It has no `Debug`, as it holds codes.
#[derive(Clone)]
pub(crate) enum Target {
    Offer {
        text: String,
        tx_code: Option<String>,
    },
    /// Credentials are asked for only if [`Options::configurations`] names some.
    Issuer(String),
}

#[derive(Clone, Default)]
pub(crate) struct Options {
    pub(crate) config: Config,
    pub(crate) issuance: IssuanceOptions,
    /// Empty for all that are offered.
    pub(crate) configurations: Vec<String>,
    /// The contents of certificate files.
    pub(crate) anchors: Vec<Vec<u8>>,
    /// For a deferred credential.
    pub(crate) wait: Duration,
    pub(crate) haip: bool,
    pub(crate) negative: bool,
    pub(crate) reveal: bool,
    pub(crate) baseline: Baseline,
}

/// Whoever runs the probe, and the issuer.
#[async_trait]
pub(crate) trait Operator: Sync {
    /// An offer that nobody has used; none when there is no way to get one.
    async fn fresh_offer(&self) -> Result<Option<Target>>;

    /// Accepts a flow that needs a login, and sees the login through.
    async fn log_in(&self, wallet: &Wallet, id: &str, accept: AcceptOptions) -> Result<IssuanceFlow> {
        log_in_by_redirects(wallet, id, accept).await
    }
}

/// A faulty issuer is a report. An error means that the input or the options are at fault.
pub(crate) async fn probe(target: &Target, options: &Options, operator: &dyn Operator) -> Result<Report> {
    let mut evidence = Box::pin(Evidence::gather(target, options, operator)).await?;
    if options.negative {
        Box::pin(negative::attempt_all(target, options, operator, &mut evidence)).await;
    }
    Ok(Report::new(&evidence, options))
}

pub(crate) async fn log_in_by_redirects(wallet: &Wallet, id: &str, accept: AcceptOptions) -> Result<IssuanceFlow> {
    wallet.accept(id, accept).await?;
    wallet.authorize_by_redirects(id).await
}

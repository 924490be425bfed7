//! One issuance in a wallet that lives only in memory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::keyring::Keyring;
use super::{Operator, Options, Target};
use crate::clock::{Clock, SystemClock};
use crate::crypto::{KeyProvider, Role, random};
use crate::error::{Error, ErrorCode, ErrorKind, Result, Step};
use crate::finding::Finding;
use crate::oid4vci::{GrantType, OfferPreview};
use crate::store::{Location, Secret};
use crate::wallet::{AcceptOptions, Config, Holdfast, IssuanceFlow, IssuanceState, Wallet, WalletSettings};

/// How an issuance went.
#[derive(Default)]
pub(super) struct Run {
    pub(super) preview: Option<OfferPreview>,
    pub(super) findings: Vec<Finding>,
    /// What stopped the flow, or one of its configurations.
    pub(super) errors: Vec<Error>,
    /// One copy of each credential that the wallet kept.
    pub(super) stored: Vec<String>,
}

pub(super) async fn throwaway_wallet(options: &Options, keys: &Arc<Keyring>) -> Result<Wallet> {
    let config = Config { strict: false, key_providers: vec![keys.clone()], ..options.config.clone() };
    let store = Holdfast::open(Location::Memory, &Secret::key(random()?), config).await?;
    let wallet = store.create_wallet("probe", WalletSettings { key_provider: Some(keys.name().to_owned()) }).await?;
    for anchor in &options.anchors {
        wallet.add_anchors(anchor, &[Role::Issuer]).await?;
    }
    Ok(wallet)
}

/// Reads the offer and the metadata, and redeems nothing.
pub(super) async fn start(wallet: &Wallet, target: &Target, options: &Options) -> Result<IssuanceFlow> {
    match target {
        Target::Offer { text, .. } => wallet.start_issuance(text, options.issuance.clone()).await,
        Target::Issuer(url) => wallet.start_issuance_from(url, &options.configurations, options.issuance.clone()).await,
    }
}

pub(super) async fn redeem(
    wallet: &Wallet,
    flow: &IssuanceFlow,
    target: &Target,
    options: &Options,
    operator: &dyn Operator,
) -> Result<IssuanceFlow> {
    let accept = AcceptOptions {
        tx_code: if let Target::Offer { tx_code, .. } = target { tx_code.clone() } else { None },
        configurations: Some(options.configurations.clone()).filter(|ids| !ids.is_empty()),
        redirect_uri: None,
    };
    match flow.offer.as_ref().map(|offer| offer.grant) {
        Some(GrantType::AuthorizationCode) => operator.log_in(wallet, &flow.id, accept).await,
        _ => wallet.accept(&flow.id, accept).await,
    }
}

impl Run {
    pub(super) async fn of(
        wallet: &Wallet,
        target: &Target,
        options: &Options,
        operator: &dyn Operator,
    ) -> Result<Self> {
        let started = match start(wallet, target, options).await {
            Ok(flow) => flow,
            Err(error) => return Ok(Self { errors: vec![error], ..Self::default() }),
        };
        let mut outcome = redeem(wallet, &started, target, options, operator).await;
        let since = Instant::now();
        while let Ok(IssuanceFlow { state: IssuanceState::Deferred | IssuanceState::Interrupted, next_poll, .. }) =
            &outcome
        {
            let seconds = next_poll.map_or(0, |at| at.unix() - SystemClock.now().unix());
            let pause = Duration::from_secs(seconds.max(0).unsigned_abs()).max(Duration::from_millis(100));
            outcome = if since.elapsed() + pause > options.wait {
                let message = "the credential is still deferred; a longer --wait may see it";
                Err(Error::of(ErrorKind::Network, ErrorCode::StillDeferred, message).at(Step::Deferred).retryable())
            } else {
                tokio::time::sleep(pause).await;
                wallet.resume(&started.id).await
            };
        }
        let ended = wallet.issuance(&started.id).await?;
        let mut stored = Vec::new();
        for credential in &ended.credentials {
            stored.push(wallet.export(&credential.id).await?);
        }
        let mut errors = Vec::from_iter(outcome.err());
        errors.extend(ended.failures.into_iter().map(|failure| failure.error));
        Ok(Self { preview: started.offer, findings: ended.findings, errors, stored })
    }
}

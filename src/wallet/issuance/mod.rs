//! Taking an offer: what the user does. [`run`] talks to the issuer.

pub(super) mod record;
pub(super) mod refresh;
pub(super) mod run;
pub(super) mod storing;
pub(super) mod view;

use serde::Deserialize;

use self::record::{IssuanceRecord, state_tag};
use crate::context::Context;
use crate::crypto::sha256;
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step, wire_name};
use crate::input::{self, InputKind, Link};
use crate::oid4vci::{self, Acceptance, Issuance, IssuanceOptions, Waiting};
use crate::store::{Stored, WriteBatch};
use crate::wallet::flow::{self, LEASE, merge_findings};
use crate::wallet::jobs::Job;
use crate::wallet::records::ISSUANCES;
use crate::wallet::{
    EventKind, IssuanceFlow, IssuanceState, Verdict, Wallet, is_write_conflict, new_id, retry_on_conflict,
};

/// The user's answer to an offer. By default: everything on offer, with no transaction code.
#[derive(Clone, Default, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema), schema(as = Accept))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct AcceptOptions {
    /// The code that the issuer sent by another channel.
    pub tx_code: Option<String>,
    /// The ids of the configurations to take, when not all.
    pub configurations: Option<Vec<String>>,
    /// Where a login returns to, in place of the one that the flow was started with.
    pub redirect_uri: Option<String>,
}

impl Wallet {
    /// Reads an offer (a link, JSON or a QR image) and its issuer's metadata. Nothing is redeemed.
    ///
    /// If this very offer has a flow that has not ended, that flow is returned instead, so that a
    /// link that is scanned twice is redeemed once.
    pub async fn start_issuance(&self, offer: impl AsRef<[u8]>, options: IssuanceOptions) -> Result<IssuanceFlow> {
        InputKind::Offer.require(InputKind::of(&offer))?;
        let text = input::message(offer.as_ref())?;
        let tag = offer_tag(&text);
        let start = retry_on_conflict(|| self.issuance_flows().find_or_start(&tag, &text, options.clone()));
        self.flow_locks().with_flow_lock(&tag, Box::pin(start)).await
    }

    /// Starts without an offer, from an issuer's identifier and ids in its metadata.
    pub async fn start_issuance_from(
        &self,
        issuer: &str,
        configurations: &[String],
        options: IssuanceOptions,
    ) -> Result<IssuanceFlow> {
        let cx = self.context().await?;
        let issuance = Box::pin(Issuance::from_issuer(&cx, issuer, configurations, options)).await?;
        self.issuance_flows()
            .begin(IssuanceRecord::new(issuance, cx.findings.all(), self.now()), WriteBatch::default())
            .await
    }

    /// Accepts the offer, and runs until the flow ends or waits for a login or a deferred
    /// credential. Accepting again redeems nothing twice: it goes on from where the flow stands.
    pub async fn accept(&self, id: &str, accept: AcceptOptions) -> Result<IssuanceFlow> {
        let AcceptOptions { tx_code, configurations, redirect_uri } = accept;
        let holder = self.key_store().holder().await?;
        let configurations = self.enforcement().enforce_offer_rule(id, configurations).await?;
        let given = tx_code.clone();
        let awaits = |issuance: &Issuance| {
            matches!(issuance.waiting(self.now()), Waiting::Consent | Waiting::TransactionCode)
                || issuance.would_replace_tx_code(given.as_deref())
        };
        self.issuance_flows()
            .advance(id, awaits, |cx, issuance| {
                issuance.accept(cx, &holder, Acceptance { tx_code, configurations, redirect_uri })
            })
            .await
    }

    /// Hands back the URL that the issuer's login redirected to, and goes on as [`Self::accept`]
    /// does. Without `id`, the flow is found by the URL's `state`.
    pub async fn authorize(&self, id: Option<&str>, redirect: &str) -> Result<IssuanceFlow> {
        let redirect = input::message(redirect.as_bytes())?;
        let id = match id {
            Some(id) => id.to_owned(),
            None => self.issuance_flows().awaiting_redirect(&redirect).await.blame(Party::User, Step::Authorization)?,
        };
        let awaits = |issuance: &Issuance| matches!(issuance.waiting(self.now()), Waiting::Authorization { .. });
        self.issuance_flows()
            .advance(&id, awaits, |cx, issuance| issuance.receive_authorization_response(cx, &redirect))
            .await
    }

    /// In place of a browser, walks an authorization endpoint that asks for no login. For testing.
    #[cfg(feature = "cli")]
    pub(crate) async fn authorize_by_redirects(&self, id: &str) -> Result<IssuanceFlow> {
        let record = self.issuance_flows().get(id).await?.value;
        let (Waiting::Authorization { url }, Some(issuance)) = (record.waiting(self.now()), &record.issuance) else {
            return self.resume(id).await;
        };
        let redirect = oid4vci::follow_redirects(&self.context().await?, &url, issuance.redirect_uri()).await?;
        self.authorize(Some(id), &redirect).await
    }

    /// Goes on with an interrupted flow, or polls a deferred one whose time has come.
    pub async fn resume(&self, id: &str) -> Result<IssuanceFlow> {
        self.issuance_flows().advance(id, |_| false, |_, _| Ok(())).await
    }

    /// Drops a flow with its tokens and unused keys. Credentials that it has stored stay.
    pub async fn cancel_issuance(&self, id: &str) -> Result<()> {
        self.flow_locks()
            .with_flow_lock(id, async { self.issuance_flows().forget(self.issuance_flows().get(id).await?).await })
            .await
    }
}

/// A wallet's issuances, from the offer to the stored credential.
#[derive(Clone, Copy)]
pub(super) struct IssuanceFlows<'a> {
    pub(super) wallet: &'a Wallet,
}

impl IssuanceFlows<'_> {
    async fn find_or_start(self, tag: &str, offer: &str, options: IssuanceOptions) -> Result<IssuanceFlow> {
        let now = self.wallet.now();
        let is_same = |flow: &Stored<IssuanceRecord>| {
            let record = &flow.value;
            matches!(record.waiting(now), Waiting::Consent | Waiting::TransactionCode)
                && record.allowed_offer.is_none()
                && record.expires_at(now) > now
                && record.issuance.as_ref().is_some_and(|issuance| issuance.has_options(&options))
        };
        let flows = self.wallet.vault.find::<IssuanceRecord>(ISSUANCES, tag).await?;
        let under_way = flows.iter().find(|flow| flow.value.is_under_way(now));
        if let Some(Stored { id, value: record, .. }) = under_way.or_else(|| flows.iter().find(|flow| is_same(flow))) {
            return self.view(id, record.clone(), self.wallet.flow_locks().is_busy(id)).await;
        }
        let cx = self.wallet.context().await?;
        let record = IssuanceRecord::new(Issuance::from_offer(&cx, offer, options).await?, cx.findings.all(), now);
        let mut batch = WriteBatch::default();
        batch.expect_no_other(ISSUANCES, tag, &flows);
        self.begin(IssuanceRecord { offer: Some(tag.to_owned()), ..record }, batch).await
    }

    pub(super) async fn forget(self, Stored { id, value: record, version }: Stored<IssuanceRecord>) -> Result<()> {
        if self.wallet.flow_locks().is_leased_elsewhere(record.lease.as_ref()) {
            return Err(Error::conflict(
                ErrorCode::WrongState,
                "the wallet is talking to the issuer; try again shortly",
            )
            .retryable());
        }
        let mut batch = WriteBatch::default();
        batch.expect(ISSUANCES, &id, Some(version));
        batch.delete(ISSUANCES, &id);
        let verdict =
            if record.expires_at(self.wallet.now()) > self.wallet.now() { Verdict::Declined } else { Verdict::Expired };
        self.wallet.audit_log().append_for_offer(&mut batch, verdict, &id, &record)?;
        batch.unschedule(&Job::Issuance(&id).to_string());
        self.wallet.vault.commit(batch).await?;
        self.wallet.announce(EventKind::Issuance, &id, "forgotten");
        self.destroy_unused_keys(record.issuance.as_ref()).await;
        Ok(())
    }

    /// The flow that has accepted the offer with this tag, and has not ended.
    pub(super) async fn under_way(self, tag: &str) -> Result<Option<Stored<IssuanceRecord>>> {
        let flows = self.wallet.vault.find::<IssuanceRecord>(ISSUANCES, tag).await?;
        let now = self.wallet.now();
        Ok(flows.into_iter().find(|flow| flow.value.is_under_way(now)))
    }

    async fn begin(self, record: IssuanceRecord, mut batch: WriteBatch) -> Result<IssuanceFlow> {
        let id = new_id()?;
        record.put(&mut batch, &id, None, self.wallet.now())?;
        batch.skip_sync();
        self.wallet.vault.commit(batch).await?;
        self.wallet.announce(EventKind::Issuance, &id, wire_name(&IssuanceState::ConsentRequired));
        self.view(&id, record, false).await
    }

    async fn awaiting_redirect(self, redirect: &str) -> Result<String> {
        let tag = state_tag(Link::parse(redirect)?.get("state")?.unwrap_or_default());
        let found = self.wallet.vault.find::<IssuanceRecord>(ISSUANCES, &tag).await?.pop();
        found.map(|flow| flow.id).ok_or_else(|| {
            Error::not_found(ErrorCode::FlowNotFound, "no flow is waiting for a login with this `state`")
        })
    }

    /// Applies the user's input if the flow `awaits` it, takes the lease, and runs the flow.
    async fn advance(
        self,
        id: &str,
        awaits: impl Fn(&Issuance) -> bool,
        input: impl FnOnce(&Context, &mut Issuance) -> Result<()>,
    ) -> Result<IssuanceFlow> {
        let work = async {
            let cx = self.wallet.context().await?;
            let now = self.wallet.now();
            let Stored { value: mut record, version, .. } = self.get(id).await?;
            let mut refused = Ok(());
            let is_leased_elsewhere = self.wallet.flow_locks().is_leased_elsewhere(record.lease.as_ref());
            let is_being_redeemed = is_leased_elsewhere && record.is_runnable(now);
            if let Some(issuance) = record.issuance.as_mut().filter(|issuance| awaits(issuance) && !is_being_redeemed) {
                record.login = issuance.authorization_state().map(state_tag);
                refused = input(&cx, issuance);
                if awaits(issuance) {
                    refused.clone()?;
                }
                record.advanced_at = now;
                record.error = refused.clone().err();
                merge_findings(&mut record.findings, cx.findings.all());
            } else if !record.is_runnable(now) || is_leased_elsewhere {
                return self.outcome(id, record).await;
            }
            record.lease = Some(self.wallet.flow_locks().new_lease(LEASE));
            match self.checkpoint(id, &mut record, version, None).await {
                // Another process took the flow first.
                Err(error) if is_write_conflict(&error) => {
                    self.outcome(id, flow::found(self.wallet.vault.get(ISSUANCES, id).await?, id)?.value).await
                }
                claimed => {
                    let outcome = self.run(&cx, id, record, claimed?).await;
                    refused?;
                    outcome
                }
            }
        };
        self.wallet.flow_locks().with_flow_lock(id, Box::pin(work)).await
    }
}

pub(super) fn offer_tag(offer: &str) -> String {
    format!("offer:{}", hex::encode(sha256(offer)))
}

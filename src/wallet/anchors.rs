//! The X.509 certificates that the user trusts.

use std::collections::HashMap;
use std::sync::Arc;

use serde::Serialize;

use super::records::{ANCHORS, CREDENTIALS, CredentialRecord};
use super::{Wallet, retry_on_conflict};
use crate::clock::Timestamp;
use crate::context::Context;
use crate::crypto::{Anchor, Role};
use crate::error::{Error, ErrorCode, Party, Result, quoted};
use crate::input::{self, InputKind};
use crate::store::{Stored, Version, WriteBatch};

/// A certificate that the user trusts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct TrustAnchor {
    /// The SHA-256 of the certificate, in hexadecimal.
    pub fingerprint: String,
    /// Its distinguished name.
    pub subject: String,
    /// Whom it vouches for.
    pub roles: Vec<Role>,
    /// The credential types that its issuers may issue. Empty for any.
    pub types: Vec<String>,
    /// When it expires.
    pub valid_until: Timestamp,
}

impl From<&Anchor> for TrustAnchor {
    fn from(Anchor { certificate, roles, types }: &Anchor) -> Self {
        Self {
            fingerprint: certificate.fingerprint(),
            subject: certificate.subject.clone(),
            roles: roles.clone(),
            types: types.clone(),
            valid_until: certificate.not_after,
        }
    }
}

impl Wallet {
    /// Trusts every certificate in the input (PEM, DER or a bundle) for `roles`, or for issuers and verifiers
    /// when that is empty. Adding one again replaces its roles and types. Stored credentials are judged anew.
    pub async fn add_anchors(&self, input: impl AsRef<[u8]>, roles: &[Role]) -> Result<Vec<TrustAnchor>> {
        self.add_anchors_for_types(input, roles, &[]).await
    }

    /// As [`Self::add_anchors`], but its issuers are trusted only for `types`: each a `vct`, a doctype or a
    /// W3C type. With types and no role, it is for issuers alone.
    pub async fn add_anchors_for_types(
        &self,
        input: impl AsRef<[u8]>,
        roles: &[Role],
        types: &[String],
    ) -> Result<Vec<TrustAnchor>> {
        let input = input.as_ref();
        InputKind::Certificate.require(InputKind::of(input))?;
        let roles = checked_roles(roles, types)?;
        let anchor = |certificate| Anchor { certificate, roles: roles.clone(), types: types.to_vec() };
        let added: Vec<Anchor> = input::certificates(input)?.into_iter().map(anchor).collect();
        let replaced: Vec<String> = added.iter().map(|anchor| anchor.certificate.fingerprint()).collect();
        self.anchor_store().change(&replaced, &added).await?;
        Ok(added.iter().map(TrustAnchor::from).collect())
    }

    /// The anchors, by subject.
    pub async fn anchors(&self) -> Result<Vec<TrustAnchor>> {
        let mut anchors: Vec<TrustAnchor> = self.context().await?.anchors.iter().map(TrustAnchor::from).collect();
        anchors.sort_by(|a, b| (&a.subject, &a.fingerprint).cmp(&(&b.subject, &b.fingerprint)));
        Ok(anchors)
    }

    /// Stops trusting the anchor whose fingerprint this is, or starts with.
    pub async fn remove_anchor(&self, fingerprint: &str) -> Result<TrustAnchor> {
        let start = fingerprint.trim().replace(':', "").to_ascii_lowercase();
        let mut matching = self.anchors().await?.into_iter().filter(|anchor| anchor.fingerprint.starts_with(&start));
        match (matching.next().filter(|_| !start.is_empty()), matching.next()) {
            (Some(anchor), None) => {
                self.anchor_store().change(std::slice::from_ref(&anchor.fingerprint), &[]).await?;
                Ok(anchor)
            }
            (Some(_), Some(_)) => Err(Error::invalid(
                ErrorCode::AmbiguousId,
                format!("several fingerprints start with {}", quoted(&start)),
            )
            .by(Party::User)),
            (None, _) => {
                Err(Error::not_found(ErrorCode::AnchorNotFound, format!("there is no anchor {}", quoted(fingerprint))))
            }
        }
    }
}

/// A wallet's anchors, and what they say of its credentials.
#[derive(Clone, Copy)]
pub(super) struct AnchorStore<'a> {
    pub(super) wallet: &'a Wallet,
}

impl AnchorStore<'_> {
    /// The anchors as they are now, for a commit that stores what they say of a credential.
    pub(super) async fn context_with_versions(self) -> Result<(Context, AnchorVersions)> {
        let stored = self.wallet.vault.list_shared::<Anchor>(ANCHORS).await?;
        let anchors = stored.iter().map(|stored| Anchor::clone(&stored.value)).collect();
        let versions = AnchorVersions(stored.into_iter().map(|stored| (stored.id, stored.version)).collect());
        Ok((Context { anchors, ..self.wallet.runtime.config.context(self.wallet.runtime.net.clone()) }, versions))
    }

    /// An anchor that was added beside the commit of a credential has not seen that credential.
    pub(super) async fn judge_anew_if_changed(self, before: &Context) -> Result<()> {
        if self.wallet.context().await?.anchors == before.anchors { Ok(()) } else { self.commit(&[], &[]).await }
    }

    async fn change(self, removed: &[String], added: &[Anchor]) -> Result<()> {
        self.commit(removed, added).await?;
        // A credential that was stored meanwhile was judged by the anchors before.
        self.commit(&[], &[]).await
    }

    /// The anchors and the trust of every credential change in one commit.
    async fn commit(self, removed: &[String], added: &[Anchor]) -> Result<()> {
        retry_on_conflict(|| async {
            let (cx, versions) = self.context_with_versions().await?;
            let kept = cx.anchors.iter().filter(|anchor| !removed.contains(&anchor.certificate.fingerprint()));
            let anchors: Arc<[Anchor]> = kept.chain(added).cloned().collect();
            let cx = Context { anchors, ..cx };

            let mut batch = WriteBatch::default();
            let mut has_changed = !removed.is_empty();
            for fingerprint in removed {
                batch.delete(ANCHORS, fingerprint);
            }
            for anchor in added {
                batch.put(ANCHORS, &anchor.certificate.fingerprint(), anchor, &[])?;
            }
            for Stored { id, value: before, version } in self.wallet.credential_store().list(None).await? {
                let mut record = CredentialRecord::clone(&before);
                record.evaluate_issuer_trust(&cx);
                if !record.credential.has_trust_of(&before.credential) {
                    versions.expect(&mut batch, &record.credential.anchors);
                    batch.expect(CREDENTIALS, &id, Some(version));
                    record.put(&mut batch, &id)?;
                    has_changed = true;
                }
                tokio::task::yield_now().await;
            }
            if has_changed { self.wallet.vault.commit(batch).await } else { Ok(()) }
        })
        .await
    }
}

/// The anchors as they were read, by fingerprint.
pub(super) struct AnchorVersions(HashMap<String, Version>);

impl AnchorVersions {
    /// Makes `batch` fail if an anchor that vouches for the credential has changed since.
    pub(super) fn expect<'a>(&self, batch: &mut WriteBatch, fingerprints: impl IntoIterator<Item = &'a String>) {
        for fingerprint in fingerprints {
            batch.expect(ANCHORS, fingerprint, self.0.get(fingerprint).copied());
        }
    }
}

impl CredentialRecord {
    /// As of the time at which it came in, since a certificate may end before what it has signed.
    pub(super) fn evaluate_issuer_trust(&mut self, cx: &Context) {
        let received_at = self.source.as_ref().map_or(self.added_at, |source| source.received_at);
        self.credential.evaluate_issuer_trust(&Context { clock: Arc::new(received_at), ..cx.clone() });
    }
}

fn checked_roles(roles: &[Role], types: &[String]) -> Result<Vec<Role>> {
    let roles = match (roles, types) {
        ([], []) => &[Role::Issuer, Role::Verifier],
        ([], _) => [Role::Issuer].as_slice(),
        _ => roles,
    };
    let refuse = |message| Err(Error::invalid(ErrorCode::InvalidAnchor, message).by(Party::User));
    if !types.is_empty() && !roles.contains(&Role::Issuer) {
        return refuse("only an anchor for issuers can be limited to types");
    }
    if types.iter().any(|name| name.trim().is_empty()) {
        return refuse("the name of a type is empty");
    }
    Ok([Role::Issuer, Role::Verifier, Role::VerifierAttestation].into_iter().filter(|it| roles.contains(it)).collect())
}

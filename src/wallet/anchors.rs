//! The X.509 certificates that the user trusts.

use std::sync::Arc;

use serde::Serialize;

use super::records::{ANCHORS, CREDENTIALS, CredentialRecord};
use super::{Wallet, until_settled};
use crate::clock::Timestamp;
use crate::context::Context;
use crate::crypto::{Anchor, Role};
use crate::error::{Error, Party, Result, quoted};
use crate::finding::Findings;
use crate::format::{self, Format};
use crate::input::{self, InputKind};
use crate::net::{Net, NetworkOptions};
use crate::store::{Batch, Stored};
use crate::trust::Trust;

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
    /// When it expires.
    pub valid_until: Timestamp,
}

impl From<&Anchor> for TrustAnchor {
    fn from(Anchor { certificate, roles }: &Anchor) -> Self {
        Self {
            fingerprint: certificate.fingerprint(),
            subject: certificate.subject.clone(),
            roles: roles.clone(),
            valid_until: certificate.not_after,
        }
    }
}

impl Wallet {
    /// Trusts every certificate in the input (PEM, DER or a bundle) for `roles`, or for both roles
    /// when that is empty. Adding one again replaces its roles. Stored credentials are judged anew.
    pub async fn add_anchors(&self, input: impl AsRef<[u8]>, roles: &[Role]) -> Result<Vec<TrustAnchor>> {
        let input = input.as_ref();
        InputKind::Certificate.require(InputKind::of(input))?;
        let roles: Vec<Role> = [Role::Issuer, Role::Verifier]
            .into_iter()
            .filter(|role| roles.is_empty() || roles.contains(role))
            .collect();
        let added =
            input::certificates(input)?.into_iter().map(|certificate| Anchor { certificate, roles: roles.clone() });
        let added: Vec<Anchor> = added.collect();
        let replaced: Vec<String> = added.iter().map(|anchor| anchor.certificate.fingerprint()).collect();
        self.change_anchors(&replaced, &added).await?;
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
                self.change_anchors(std::slice::from_ref(&anchor.fingerprint), &[]).await.map(|()| anchor)
            }
            (Some(_), Some(_)) => {
                Err(Error::invalid("ambiguous_id", format!("several fingerprints start with {}", quoted(&start)))
                    .by(Party::User))
            }
            (None, _) => {
                Err(Error::not_found("anchor_not_found", format!("there is no anchor {}", quoted(fingerprint))))
            }
        }
    }

    /// The anchors and the trust of every credential change in one commit.
    async fn change_anchors(&self, removed: &[String], added: &[Anchor]) -> Result<()> {
        until_settled(|| async {
            let cx = self.context().await?;
            let kept = cx.anchors.iter().filter(|anchor| !removed.contains(&anchor.certificate.fingerprint()));
            let anchors: Arc<[Anchor]> = kept.chain(added).cloned().collect();
            let net = Net::new(NetworkOptions { offline: true, ..NetworkOptions::default() });
            let cx = Context { anchors, net, findings: Findings::default(), ..cx };

            let mut batch = Batch::default();
            for fingerprint in removed {
                batch.delete(ANCHORS, fingerprint);
            }
            for anchor in added {
                batch.put(ANCHORS, &anchor.certificate.fingerprint(), anchor, &[])?;
            }
            for Stored { id, value: record, version } in self.vault.list_shared::<CredentialRecord>(CREDENTIALS).await?
            {
                let trust = judge(&cx, &record).await;
                if trust == record.credential.trust {
                    continue;
                }
                let mut record = CredentialRecord::clone(&record);
                record.credential.trust = trust;
                batch.expect(CREDENTIALS, &id, Some(version));
                record.put(&mut batch, &id)?;
            }
            self.vault.commit(batch).await
        })
        .await
    }
}

/// Verifies the credential again, offline and as of the time at which it came in.
async fn judge(cx: &Context, record: &CredentialRecord) -> Trust {
    let credential = &record.credential;
    if credential.format != Format::LdpVc {
        let at = credential.valid_from.map_or(record.added_at, |start| start.max(record.added_at));
        if let Ok(verified) = format::verify(&Context { clock: Arc::new(at), ..cx.clone() }, &credential.raw).await {
            return verified.trust.clone();
        }
    }
    // What cannot be verified without the network gains no trust, and can lose it.
    let remains = |subject: &str| {
        cx.anchors.iter().any(|it| it.certificate.subject == subject && it.roles.contains(&Role::Issuer))
    };
    match &credential.trust {
        Trust::Trusted { anchor } if !remains(anchor) => Trust::untrusted("its trust anchor was removed"),
        unchanged => unchanged.clone(),
    }
}

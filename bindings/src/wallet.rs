//! The calls that an app makes.

use std::net::Ipv4Addr;
use std::sync::Arc;

use holdfast::{
    Daemon, DaemonOptions, ErrorKind, Holdfast, InputKind, IssuanceOptions, Listen, Location, Role, Secret,
};
use zeroize::Zeroizing;

use crate::anchor::Anchor;
use crate::convert::{all, count, json};
use crate::credential::{
    CredentialDetails, CredentialFilter, CredentialPage, Imported, PictureFile, PictureKind, Restored, StatusReport,
};
use crate::error::{Result, caller_error, invalid};
use crate::events::{self, WalletListener};
use crate::history::HistoryEntry;
use crate::host::Host;
use crate::issuance::IssuanceFlow;
use crate::options::WalletOptions;
use crate::platform::{Attester, KeySigner, PROVIDER, PlatformAttestations, PlatformKeys};
use crate::presentation::{Choice, PresentationFlow};

/// The wallet's name in the store, and in the daemon's paths.
pub(crate) const WALLET_NAME: &str = "default";
/// Every app on a phone can reach a loopback port, so the token is all that guards it.
const MIN_TOKEN_LENGTH: usize = 32;

/// One holder's credentials, keys, anchors and history. Any thread may call it.
#[derive(uniffi::Object)]
pub struct Wallet {
    host: Host,
    issuance: IssuanceOptions,
}

/// The flow that a link started or continued.
#[derive(uniffi::Enum)]
pub enum Scanned {
    Issuance { flow: IssuanceFlow },
    Presentation { flow: PresentationFlow },
}

#[uniffi::export]
impl Wallet {
    /// Opens the store in a folder with a key of 32 random bytes, and creates it if there is none.
    /// With a signer, every new key is the signer's; without one, keys are kept in the store.
    #[uniffi::constructor(default(signer = None, attester = None, listener = None))]
    pub async fn open(
        folder: String,
        key: Vec<u8>,
        options: WalletOptions,
        signer: Option<Arc<dyn KeySigner>>,
        attester: Option<Arc<dyn Attester>>,
        listener: Option<Arc<dyn WalletListener>>,
    ) -> Result<Arc<Self>> {
        let secret = store_key(key)?;
        let (mut config, issuance) = options.into_library()?;
        let host = Host::start(move |lifecycle| async move {
            if let Some(signer) = signer {
                config.key_providers.push(Arc::new(PlatformKeys::new(signer, lifecycle.clone()).await?));
                config.default_key_provider = Some(PROVIDER.to_owned());
            }
            if let Some(attester) = attester {
                config.attestations = Some(Arc::new(PlatformAttestations { attester, lifecycle }));
            }
            let store = Holdfast::open(Location::Folder(folder.into()), &secret, config).await?;
            store.wallet_or_new(WALLET_NAME).await?;
            if let Some(listener) = listener {
                events::forward(store.events(), listener)?;
            }
            Ok(store)
        });
        Ok(Arc::new(Self { host: host.await?, issuance }))
    }

    /// Lets calls finish, gives up on open prompts, stops the daemon, and returns when the store is
    /// released. Kotlin's `close` and Swift's last release do the same without waiting.
    pub async fn shutdown(&self) {
        self.host.close().await;
    }

    /// Takes an offer, a verifier's request, or the URL that a login returned to. For the first two
    /// nothing is redeemed or sent yet.
    pub async fn scan(&self, link: String) -> Result<Scanned> {
        let options = self.issuance.clone();
        let work = |wallet: holdfast::Wallet| async move {
            Ok(match InputKind::of(&link) {
                Some(InputKind::Offer) => {
                    Scanned::Issuance { flow: wallet.start_issuance(link, options).await?.into() }
                }
                Some(InputKind::Request) => {
                    Scanned::Presentation { flow: wallet.start_presentation(link).await?.into() }
                }
                Some(InputKind::AuthorizationResponse) => {
                    Scanned::Issuance { flow: wallet.authorize(None, &link).await?.into() }
                }
                _ => {
                    return Err(invalid(
                        "unknown_input",
                        "this is not an offer, a request or an authorization response",
                    ));
                }
            })
        };
        self.host.run(|session| work(session.wallet)).await
    }

    /// Starts an issuance without an offer, from an issuer's identifier and ids in its metadata.
    pub async fn start_issuance(&self, issuer: String, configurations: Vec<String>) -> Result<IssuanceFlow> {
        let options = self.issuance.clone();
        self.with_wallet(|wallet| async move { wallet.start_issuance_from(&issuer, &configurations, options).await })
            .await
    }

    /// Accepts an offer, by default all of it, and runs until the flow ends or waits. Accepting again
    /// redeems nothing twice.
    #[uniffi::method(default(tx_code = None, configurations = None))]
    pub async fn accept(
        &self,
        id: String,
        tx_code: Option<String>,
        configurations: Option<Vec<String>>,
    ) -> Result<IssuanceFlow> {
        let mut accept = holdfast::AcceptOptions::default();
        accept.tx_code = tx_code;
        accept.configurations = configurations;
        self.with_wallet(|wallet| async move { wallet.accept(&id, accept).await }).await
    }

    /// Continues an interrupted issuance, or polls a deferred one whose time has come.
    pub async fn resume(&self, id: String) -> Result<IssuanceFlow> {
        self.with_wallet(|wallet| async move { wallet.resume(&id).await }).await
    }

    /// Drops an issuance with its tokens and unused keys. Credentials that it has stored stay.
    pub async fn cancel_issuance(&self, id: String) -> Result<()> {
        self.with_wallet(|wallet| async move { wallet.cancel_issuance(&id).await }).await
    }

    /// An issuance's current state.
    pub async fn issuance(&self, id: String) -> Result<IssuanceFlow> {
        self.with_wallet(|wallet| async move { wallet.issuance(&id).await }).await
    }

    /// The issuances that have not expired, oldest first.
    pub async fn issuances(&self) -> Result<Vec<IssuanceFlow>> {
        self.with_wallet(|wallet| async move { wallet.issuances().await.map(all::<_, IssuanceFlow>) }).await
    }

    /// Reads a Digital Credentials API request. The origin must be the one that the platform vouches for.
    pub async fn start_dc_api(&self, request_json: String, origin: String) -> Result<PresentationFlow> {
        let request = json(&request_json, "the request")?;
        self.with_wallet(|wallet| async move { wallet.start_dc_api_presentation(&request, &origin).await }).await
    }

    /// A presentation's current state, with a fresh consent view while it awaits consent.
    pub async fn presentation(&self, id: String) -> Result<PresentationFlow> {
        self.with_wallet(|wallet| async move { wallet.presentation(&id).await }).await
    }

    /// The presentations that have not expired, oldest first and without their consent views.
    pub async fn presentations(&self) -> Result<Vec<PresentationFlow>> {
        self.with_wallet(|wallet| async move { wallet.presentations().await.map(all::<_, PresentationFlow>) }).await
    }

    /// Sends the selection, by default the disclosures of the consent view that was last read. It is
    /// never sent twice. After a retryable failure nothing has left.
    #[uniffi::method(default(selection = None))]
    pub async fn approve(&self, id: String, selection: Option<Vec<Choice>>) -> Result<PresentationFlow> {
        let selection: Option<Vec<holdfast::Choice>> = selection
            .map(|choices| choices.into_iter().map(Choice::into_library).collect::<Result<_>>())
            .transpose()?;
        self.with_wallet(|wallet| async move { wallet.approve(&id, selection.as_deref()).await }).await
    }

    /// Declines the request, and gives the verifier no reason.
    pub async fn decline(&self, id: String) -> Result<PresentationFlow> {
        self.with_wallet(|wallet| async move { wallet.decline(&id).await }).await
    }

    /// A page of credentials.
    pub async fn credentials(&self, filter: CredentialFilter) -> Result<CredentialPage> {
        let filter = filter.into_library()?;
        self.with_wallet(|wallet| async move { wallet.credentials(&filter).await }).await
    }

    /// One credential, with its claims.
    pub async fn credential(&self, id: String) -> Result<CredentialDetails> {
        self.with_wallet(|wallet| async move { wallet.credential(&id).await }).await
    }

    /// One of a credential's pictures. It is fetched once, and then kept in the store.
    pub async fn picture(&self, id: String, kind: PictureKind) -> Result<PictureFile> {
        self.with_wallet(|wallet| async move { wallet.picture(&id, kind.into()).await }).await
    }

    /// Verifies and stores credentials. One that is bound to a key is kept, and cannot be presented.
    pub async fn import_credentials(&self, input: Vec<u8>) -> Result<Imported> {
        self.with_wallet(|wallet| async move { wallet.import(input).await }).await
    }

    /// A credential in its standard form, with every claim and no key.
    pub async fn export_credential(&self, id: String) -> Result<String> {
        self.with_wallet(|wallet| async move { wallet.export(&id).await }).await
    }

    /// What an issuance has been sent and could not verify yet, as it came.
    pub async fn export_unverified(&self, id: String) -> Result<Vec<String>> {
        self.with_wallet(|wallet| async move { wallet.export_unverified(&id).await }).await
    }

    /// Deletes a credential and its keys.
    pub async fn delete_credential(&self, id: String) -> Result<()> {
        self.with_wallet(|wallet| async move { wallet.delete(&id).await }).await
    }

    /// Asks a credential's status list now.
    pub async fn check_status(&self, id: String) -> Result<StatusReport> {
        self.with_wallet(|wallet| async move { wallet.check_status(&id).await }).await
    }

    /// Renews a credential at its issuer.
    pub async fn refresh(&self, id: String) -> Result<IssuanceFlow> {
        self.with_wallet(|wallet| async move { wallet.refresh(&id).await }).await
    }

    /// Entries, newest first. `before` is the sequence of the last entry seen.
    #[uniffi::method(default(before = None, limit = 50))]
    pub async fn history(&self, before: Option<u64>, limit: u32) -> Result<Vec<HistoryEntry>> {
        self.with_wallet(move |wallet| async move {
            wallet.history(before, limit as usize).await.map(all::<_, HistoryEntry>)
        })
        .await
    }

    /// Trusts root certificates, in PEM or DER, to vouch for issuers, for verifiers, or for those who attest
    /// verifiers. With `types`, its issuers are trusted only for those.
    #[uniffi::method(default(for_verifier_attestation = false, types = []))]
    pub async fn add_anchors(
        &self,
        input: Vec<u8>,
        for_issuers: bool,
        for_verifiers: bool,
        for_verifier_attestation: bool,
        types: Vec<String>,
    ) -> Result<Vec<Anchor>> {
        let roles = [
            (for_issuers, Role::Issuer),
            (for_verifiers, Role::Verifier),
            (for_verifier_attestation, Role::VerifierAttestation),
        ];
        let roles: Vec<Role> = roles.into_iter().filter_map(|(is_given, role)| is_given.then_some(role)).collect();
        // The library would read no role as issuers and verifiers.
        if roles.is_empty() {
            return Err(invalid(
                "no_role",
                "an anchor must vouch for issuers, verifiers or those who attest verifiers",
            ));
        }
        self.with_wallet(|wallet| async move {
            wallet.add_anchors_for_types(input, &roles, &types).await.map(all::<_, Anchor>)
        })
        .await
    }

    /// The anchors, by subject.
    pub async fn anchors(&self) -> Result<Vec<Anchor>> {
        self.with_wallet(|wallet| async move { wallet.anchors().await.map(all::<_, Anchor>) }).await
    }

    /// Stops trusting an anchor.
    pub async fn remove_anchor(&self, fingerprint: String) -> Result<Anchor> {
        self.with_wallet(|wallet| async move { wallet.remove_anchor(&fingerprint).await }).await
    }

    /// The whole wallet but the signer's keys, encrypted under a passphrase.
    pub async fn backup(&self, passphrase: String) -> Result<Vec<u8>> {
        let secret = Secret::passphrase(&Zeroizing::new(passphrase))?;
        self.with_wallet(|wallet| async move { wallet.backup(&secret).await }).await
    }

    /// Makes the wallet hold exactly the backup. Unless `replace` is set, it must be empty.
    #[uniffi::method(default(replace = false))]
    pub async fn restore(&self, backup: Vec<u8>, passphrase: String, replace: bool) -> Result<Restored> {
        let secret = Secret::passphrase(&Zeroizing::new(passphrase))?;
        self.host
            .run(move |session| async move {
                Ok(session.store.restore(WALLET_NAME, &backup, &secret, replace).await?.into())
            })
            .await
    }

    /// Changes the store's key. After a crash, exactly one of the two opens it.
    pub async fn rekey(&self, key: Vec<u8>) -> Result<()> {
        let secret = store_key(key)?;
        self.host.run(|session| async move { Ok(session.store.rekey(&secret).await?) }).await
    }

    /// Does the deferred polls, status checks, renewals and expiry that are due, and gives their number.
    pub async fn run_due_jobs(&self) -> Result<u32> {
        self.host.run(|session| async move { Ok(count(session.store.run_due_jobs().await?)) }).await
    }

    /// Serves the HTTP API on 127.0.0.1, by default on a free port, or else on a Unix socket, and gives
    /// its address. The bearer token must be random, and 32 characters or more.
    #[uniffi::method(default(port = 0, socket_path = None))]
    pub async fn start_daemon(&self, token: String, port: u16, socket_path: Option<String>) -> Result<String> {
        if token.len() < MIN_TOKEN_LENGTH {
            return Err(invalid("invalid_token", format!("the token needs {MIN_TOKEN_LENGTH} characters or more")));
        }
        let mut options = DaemonOptions::new(token);
        options.listen = match socket_path {
            Some(path) => Listen::Unix(path.into()),
            None => Listen::Tcp((Ipv4Addr::LOCALHOST, port).into()),
        };
        self.host
            .run(|session| async move {
                let mut daemon = session.daemon.lock().await;
                if daemon.is_some() {
                    return Err(caller_error(ErrorKind::Conflict, "daemon_running", "the daemon is running already"));
                }
                let started = Daemon::start(&session.store, options).await?;
                let address = started.address().to_owned();
                *daemon = Some(started);
                Ok(address)
            })
            .await
    }

    /// Stops the daemon, if it runs, after the requests in progress.
    pub async fn stop_daemon(&self) -> Result<()> {
        self.host
            .run(|session| async move {
                let mut daemon = session.daemon.lock().await;
                if let Some(running) = daemon.take() {
                    running.shutdown().await;
                }
                Ok(())
            })
            .await
    }
}

impl Wallet {
    /// Runs one call of the library's wallet, and converts its result.
    async fn with_wallet<S, T, F>(&self, work: impl FnOnce(holdfast::Wallet) -> F + Send + 'static) -> Result<T>
    where
        S: 'static,
        T: From<S> + Send + 'static,
        F: Future<Output = holdfast::Result<S>> + Send + 'static,
    {
        self.host.run(|session| async move { Ok(T::from(work(session.wallet).await?)) }).await
    }
}

fn store_key(key: Vec<u8>) -> Result<Secret> {
    let key = Zeroizing::new(key);
    let bytes = key.as_slice().try_into().map_err(|_| invalid("invalid_secret", "the store's key must be 32 bytes"))?;
    Ok(Secret::key(bytes))
}

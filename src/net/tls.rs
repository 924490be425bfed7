//! TLS for the client, without loading every root of the system, which costs more than a whole flow.
//!
//! On Linux a handshake begins with the roots that OpenSSL can look up on demand. If it does not find the server's, those in
//! the system's bundle that the chain names are added. Only then does the platform's own client decide, with all of them.
//! Each of these verifies the chain and the name in the handshake. Where the system has two certificates for one root, the
//! one in its folder counts here, and the one in its bundle in the platform's client.
//!
//! No session is resumed: its ticket would tell a server that two presentations come from one wallet.

use std::error::Error as StdError;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use http::Uri;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::TokioIo;
use openssl::error::ErrorStack;
use openssl::ssl::{Ssl, SslContext, SslMethod, SslMode, SslOptions, SslVerifyMode, SslVersion};
use openssl::x509::verify::X509CheckFlags;
use openssl::x509::{X509, X509VerifyResult};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tower_service::Service;

use super::transport::TcpConnector;
use crate::encoding::from_any_b64;
use crate::error::{Error, ErrorCode, Party, Result};
use crate::sync::lock;

/// Those of the `openssl` crate's own client.
const CIPHERS: &str = "DEFAULT:!aNULL:!eNULL:!MD5:!3DES:!DES:!RC4:!IDEA:!SEED:!aDSS:!SRP:!PSK";

type BoxError = Box<dyn StdError + Send + Sync>;

pub(super) trait TlsStream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> TlsStream for T {}

impl Connection for Box<dyn TlsStream> {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

#[derive(Clone)]
pub(super) struct TlsConnector(Arc<Inner>);

struct Inner {
    tcp: TcpConnector,
    /// In DER.
    extra_roots: Vec<Vec<u8>>,
    system: openssl_probe::ProbeResult,
    looks_up_on_demand: bool,
    on_demand: Mutex<OnDemand>,
    with_all_roots: OnceLock<Result<tokio_native_tls::TlsConnector, String>>,
}

/// A context, and the roots in DER that it has loaded.
struct OnDemand {
    context: SslContext,
    roots: Vec<Vec<u8>>,
}

enum Handshake {
    Done(Box<dyn TlsStream>),
    /// With the names, in DER, of the issuers in the server's chain.
    Unverified(Vec<Vec<u8>>),
}

impl TlsConnector {
    pub(super) fn new(
        tcp: TcpConnector,
        extra_roots: Vec<Vec<u8>>,
        system: openssl_probe::ProbeResult,
    ) -> Result<Self> {
        let context = context(&extra_roots, &system).map_err(|_| {
            Error::invalid(ErrorCode::InvalidCertificate, "an extra TLS root is not a certificate").by(Party::User)
        })?;
        // Other platforms keep their roots in their own way. And a bundle with trust settings may distrust a certificate,
        // which counts only if it is loaded.
        let has_trust_settings = || memchr::memmem::find(&read_bundle(&system), b"BEGIN TRUSTED CERTIFICATE").is_some();
        let looks_up_on_demand = cfg!(target_os = "linux") && !has_trust_settings();
        let on_demand = Mutex::new(OnDemand { context, roots: extra_roots.clone() });
        Ok(Self(Arc::new(Inner {
            tcp,
            extra_roots,
            system,
            looks_up_on_demand,
            on_demand,
            with_all_roots: OnceLock::new(),
        })))
    }
}

impl Service<Uri> for TlsConnector {
    type Response = TokioIo<Box<dyn TlsStream>>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let inner = self.0.clone();
        Box::pin(async move { inner.connect(&uri).await.map(TokioIo::new) })
    }
}

impl Inner {
    async fn connect(&self, uri: &Uri) -> Result<Box<dyn TlsStream>, BoxError> {
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
        let dial = async || Ok::<_, BoxError>(self.tcp.clone().call(uri.clone()).await?.into_inner());
        if self.looks_up_on_demand && self.with_all_roots.get().is_none() {
            let issuers = match self.handshake(host, dial().await?).await? {
                Handshake::Done(stream) => return Ok(stream),
                Handshake::Unverified(issuers) => issuers,
            };
            if self.load_from_bundle(&issuers)
                && let Handshake::Done(stream) = self.handshake(host, dial().await?).await?
            {
                return Ok(stream);
            }
        }
        let connector = self.with_all_roots.get_or_init(|| self.platform_client().map_err(|error| error.to_string()));
        Ok(Box::new(connector.as_ref().map_err(Error::internal)?.connect(host, dial().await?).await?))
    }

    async fn handshake(&self, host: &str, tcp: TcpStream) -> Result<Handshake, BoxError> {
        let mut ssl = Ssl::new(&lock(&self.on_demand).context)?;
        ssl.param_mut().set_hostflags(X509CheckFlags::NO_PARTIAL_WILDCARDS);
        match host.parse::<IpAddr>() {
            Ok(address) => ssl.param_mut().set_ip(address)?,
            // RFC 6066 §3: the server's name is sent, and never an address.
            Err(_) => ssl.param_mut().set_host(host).and_then(|()| ssl.set_hostname(host))?,
        }
        let issuers = Arc::new(Mutex::new(Vec::new()));
        let seen = issuers.clone();
        ssl.set_verify_callback(SslVerifyMode::PEER, move |is_verified, verification| {
            if !is_verified {
                let chain = verification.chain().into_iter().flatten();
                *lock(&seen) = chain.filter_map(|link| link.issuer_name().to_der().ok()).collect();
            }
            is_verified
        });
        let mut stream = tokio_openssl::SslStream::new(ssl, tcp)?;
        match Pin::new(&mut stream).connect().await {
            Ok(()) => Ok(Handshake::Done(Box::new(stream))),
            Err(_) if stream.ssl().verify_result() != X509VerifyResult::OK => {
                Ok(Handshake::Unverified(std::mem::take(&mut lock(&issuers))))
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Loads the roots of the system's bundle that have one of `names` in them, and tells whether there are any.
    fn load_from_bundle(&self, names: &[Vec<u8>]) -> bool {
        let bundle = read_bundle(&self.system);
        let bundle = String::from_utf8_lossy(&bundle);
        let bodies = bundle.split("-----BEGIN CERTIFICATE-----").skip(1).filter_map(|rest| rest.split('-').next());
        let roots = bodies.filter_map(|body| from_any_b64(&body.replace(['\r', '\n'], ""), "a root").ok());
        let is_named = |root: &Vec<u8>| names.iter().any(|name| memchr::memmem::find(root, name).is_some());
        let named: Vec<Vec<u8>> = roots.filter(is_named).collect();
        let mut on_demand = lock(&self.on_demand);
        let mut roots = on_demand.roots.clone();
        roots.extend(named.iter().filter(|root| !on_demand.roots.contains(root)).cloned());
        let Ok(context) = context(&roots, &self.system) else { return false };
        *on_demand = OnDemand { context, roots };
        !named.is_empty()
    }

    fn platform_client(&self) -> native_tls::Result<tokio_native_tls::TlsConnector> {
        let mut builder = native_tls::TlsConnector::builder();
        builder.min_protocol_version(Some(native_tls::Protocol::Tlsv12));
        for der in &self.extra_roots {
            builder.add_root_certificate(native_tls::Certificate::from_der(der)?);
        }
        builder.build().map(Into::into)
    }
}

fn read_bundle(system: &openssl_probe::ProbeResult) -> Vec<u8> {
    system.cert_file.as_ref().and_then(|file| std::fs::read(file).ok()).unwrap_or_default()
}

/// It trusts `roots`, and those in the system's folders, where OpenSSL finds each by the hash of its name.
fn context(roots: &[Vec<u8>], system: &openssl_probe::ProbeResult) -> Result<SslContext, ErrorStack> {
    let mut builder = SslContext::builder(SslMethod::tls_client())?;
    builder.set_verify(SslVerifyMode::PEER);
    builder.set_min_proto_version(Some(SslVersion::TLS1_2))?;
    builder.set_cipher_list(CIPHERS)?;
    builder.set_options(SslOptions::ALL | SslOptions::NO_COMPRESSION);
    // A write that has to wait is repeated from another address.
    builder.set_mode(SslMode::ACCEPT_MOVING_WRITE_BUFFER | SslMode::ENABLE_PARTIAL_WRITE | SslMode::RELEASE_BUFFERS);
    for folder in system.cert_dir.iter().filter(|folder| folder.to_str().is_some()) {
        // A folder that cannot be used has no roots.
        let _ = builder.load_verify_locations(None, Some(folder));
    }
    for der in roots {
        builder.cert_store_mut().add_cert(X509::from_der(der)?)?;
    }
    Ok(builder.build())
}

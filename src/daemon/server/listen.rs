//! The socket, TLS, and one task for each connection.

use std::convert::Infallible;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use openssl::pkey::PKey;
use openssl::x509::X509;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_native_tls::TlsAcceptor;
use zeroize::Zeroizing;

use super::front;
use crate::daemon::model::options::{DaemonOptions, Listen, Tls};
use crate::daemon::state::app::AppState;
use crate::error::{Error, ErrorCode, Party, Result};

/// The request line and all headers.
const MAX_HEAD_BYTES: usize = 64 << 10;
/// The pause after a failed accept, which usually means that file descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Listener {
    pub(crate) address: String,
    socket: Socket,
    tls: Option<TlsAcceptor>,
}

enum Socket {
    Tcp(TcpListener),
    #[cfg(unix)]
    Unix(unix::Socket),
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

impl Listener {
    pub(crate) async fn bind(options: &DaemonOptions) -> Result<Self> {
        let tls = options.tls.as_ref().map(acceptor).transpose()?;
        let failed = |place: String, error: io::Error| {
            Error::conflict(ErrorCode::ListenFailed, format!("cannot listen on {place}: {error}"))
        };
        let (address, socket) = match &options.listen {
            Listen::Tcp(wanted) => {
                let tcp_failed = |error| failed(wanted.to_string(), error);
                let socket = TcpListener::bind(wanted).await.map_err(tcp_failed)?;
                let address = socket.local_addr().map_err(tcp_failed)?;
                let scheme = if tls.is_some() { "https" } else { "http" };
                (format!("{scheme}://{address}"), Socket::Tcp(socket))
            }
            #[cfg(unix)]
            Listen::Unix(path) => {
                let socket =
                    unix::Socket::bind(path).await.map_err(|error| failed(path.display().to_string(), error))?;
                (format!("unix:{}", path.display()), Socket::Unix(socket))
            }
            #[cfg(not(unix))]
            Listen::Unix(path) => return Err(failed(path.display().to_string(), io::ErrorKind::Unsupported.into())),
        };
        Ok(Self { address, socket, tls })
    }

    pub(crate) async fn serve(self, app: Arc<AppState>, router: Router) {
        let slots = Arc::new(Semaphore::new(app.limits.connections.min(Semaphore::MAX_PERMITS)));
        let mut closing = pin!(app.work.closing());
        loop {
            let next = async {
                // At the limit, a connection waits in the backlog of the socket.
                let slot = slots.clone().acquire_owned().await;
                let accepted = self.socket.accept().await;
                (slot, accepted)
            };
            let (slot, accepted) = tokio::select! {
                () = &mut closing => return,
                next = next => next,
            };
            match accepted {
                Ok(stream) => {
                    let connection = serve_one_connection(app.clone(), router.clone(), self.tls.clone(), stream);
                    let metrics = app.metrics.clone();
                    app.work.spawn(async move {
                        let _slot = slot;
                        metrics.count_connection(1);
                        connection.await;
                        metrics.count_connection(-1);
                    });
                }
                Err(error) => {
                    tracing::warn!(%error, "a connection was not accepted");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

impl Socket {
    async fn accept(&self) -> io::Result<Box<dyn Stream>> {
        match self {
            Self::Tcp(socket) => {
                let (stream, _) = socket.accept().await?;
                // A connection that is gone already fails at its first read.
                let _ = stream.set_nodelay(true);
                Ok(Box::new(stream))
            }
            #[cfg(unix)]
            Self::Unix(socket) => Ok(Box::new(socket.listener.accept().await?.0)),
        }
    }
}

async fn serve_one_connection(
    app: Arc<AppState>,
    router: Router,
    tls: Option<TlsAcceptor>,
    mut stream: Box<dyn Stream>,
) {
    let read_timeout = app.limits.read_timeout;
    let mut closing = pin!(app.work.closing());
    if let Some(tls) = tls {
        stream = tokio::select! {
            () = &mut closing => return,
            handshake = tokio::time::timeout(read_timeout, tls.accept(stream)) => match handshake {
                Ok(Ok(stream)) => Box::new(stream),
                _ => return tracing::debug!("a TLS handshake failed"),
            },
        };
    }
    let service = service_fn(move |request: http::Request<hyper::body::Incoming>| {
        let response = front::handle(app.clone(), router.clone(), request.map(axum::body::Body::new));
        async move { Ok::<_, Infallible>(response.await) }
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(read_timeout).max_buf_size(MAX_HEAD_BYTES);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    // A connection that breaks needs no report.
    tokio::select! {
        _ = &mut connection => return,
        () = closing => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}

fn acceptor(tls: &Tls) -> Result<TlsAcceptor> {
    let invalid_tls =
        |fault: &str| Error::invalid(ErrorCode::InvalidTls, format!("cannot serve TLS: {fault}")).by(Party::User);
    let leaf = X509::from_pem(&tls.chain).map_err(|_| invalid_tls("the certificate is not PEM"))?;
    // The callback keeps OpenSSL from asking for a password on the terminal.
    let key = PKey::private_key_from_pem_callback(&tls.key, |_| Ok(0))
        .map_err(|_| invalid_tls("the key is not an unencrypted private key in PEM"))?;
    if !leaf.public_key()?.public_eq(&key) {
        return Err(invalid_tls("the first certificate is not for this key"));
    }
    let key = Zeroizing::new(key.private_key_to_pem_pkcs8()?);
    let rejected = |error: native_tls::Error| invalid_tls(&error.to_string());
    let identity = native_tls::Identity::from_pkcs8(&tls.chain, &key).map_err(rejected)?;
    let mut builder = native_tls::TlsAcceptor::builder(identity);
    builder.min_protocol_version(Some(native_tls::Protocol::Tlsv12));
    builder.build().map(TlsAcceptor::from).map_err(rejected)
}

#[cfg(unix)]
mod unix {
    use std::os::unix::fs::{FileTypeExt, PermissionsExt};
    use std::path::{Path, PathBuf};
    use std::{fs, io};

    use tokio::net::{UnixListener, UnixStream};

    /// Dropping it removes its file.
    pub(super) struct Socket {
        pub(super) listener: UnixListener,
        path: PathBuf,
    }

    impl Socket {
        /// Replaces a socket that a crash left behind, and nothing else.
        pub(super) async fn bind(path: &Path) -> io::Result<Self> {
            if path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket())
                && UnixStream::connect(path).await.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
            {
                fs::remove_file(path)?;
            }
            let socket = Self { listener: UnixListener::bind(path)?, path: path.to_owned() };
            fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
            Ok(socket)
        }
    }

    impl Drop for Socket {
        fn drop(&mut self) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

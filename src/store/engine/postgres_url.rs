//! Reads a PostgreSQL URL with libpq's `sslmode` and `sslrootcert`. No error here quotes the URL.

use std::time::Duration;

use native_tls::{Certificate, TlsConnector};
use percent_encoding::percent_decode_str;
use postgres_native_tls::MakeTlsConnector;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};

use crate::error::{Error, ErrorCode, Party, Result, Step};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub(in crate::store) fn read(url: &str) -> Result<(Config, MakeTlsConnector)> {
    let (config, mode, roots) = split(url)?;
    let mut tls = TlsConnector::builder();
    if let Some(path) = roots.as_deref().filter(|path| *path != "system") {
        let pem = std::fs::read(path).map_err(|error| invalid(&format!("its sslrootcert cannot be read: {error}")))?;
        let roots = Certificate::stack_from_pem(&pem).ok().filter(|roots| !roots.is_empty());
        tls.disable_built_in_roots(true);
        for root in roots.ok_or_else(|| invalid("its sslrootcert holds no PEM certificate"))? {
            tls.add_root_certificate(root);
        }
    } else if mode == "verify-ca" {
        // Any public certificate for any name would pass.
        return Err(invalid("sslmode=verify-ca needs an sslrootcert file"));
    }
    tls.danger_accept_invalid_hostnames(mode == "verify-ca");
    Ok((config, MakeTlsConnector::new(tls.build().map_err(Error::internal)?)))
}

/// The driver's settings, the TLS mode, and where the roots are.
fn split(url: &str) -> Result<(Config, String, Option<String>)> {
    // As in the driver, the user and password end at the first `@`, and may hold a `?`.
    let query = url.match_indices('?').map(|(at, _)| at).find(|at| url.find('@').is_none_or(|user| user < *at));
    let (base, query) = query.and_then(|at| url.split_at_checked(at)).unwrap_or((url, ""));
    let mut mode = None;
    let mut roots = None;
    let mut rest = Vec::new();
    for pair in query.trim_start_matches('?').split('&').filter(|pair| !pair.is_empty()) {
        let decoded = |value| Some(percent_decode_str(value).decode_utf8_lossy().into_owned());
        match pair.split_once('=') {
            Some(("sslmode", value)) => mode = decoded(value),
            Some(("sslrootcert", value)) => roots = decoded(value),
            _ => rest.push(pair),
        }
    }
    let config = format!("{base}?{}", rest.join("&")).parse().ok().filter(|_| base.contains("://"));
    let mut config: Config = config.ok_or_else(|| invalid("it is malformed, or has an unknown parameter"))?;
    let local = config.get_hosts().iter().all(is_local) && config.get_hostaddrs().iter().all(|ip| ip.is_loopback());
    let mode = mode.unwrap_or_else(|| if local && roots.is_none() { "disable" } else { "verify-full" }.to_owned());
    config.ssl_mode(match mode.as_str() {
        "disable" => SslMode::Disable,
        "prefer" => SslMode::Prefer,
        "require" | "verify-ca" | "verify-full" => SslMode::Require,
        _ => return Err(invalid("its sslmode is none of disable, prefer, require, verify-ca and verify-full")),
    });
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(CONNECT_TIMEOUT);
    }
    if config.get_application_name().is_none() {
        config.application_name("holdfast");
    }
    Ok((config, mode, roots))
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => name == "localhost" || name.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback()),
        #[cfg(unix)]
        Host::Unix(_) => true,
    }
}

fn invalid(why: &str) -> Error {
    Error::invalid(ErrorCode::InvalidStoreUrl, format!("the PostgreSQL URL cannot be used: {why}"))
        .by(Party::User)
        .at(Step::Store)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tls_is_required_unless_the_server_is_local_or_the_url_says_otherwise() {
        for (url, mode) in [
            ("postgres://u:p@db.example/w", SslMode::Require),
            ("postgres://u:p?q@db.example/w?sslmode=disable", SslMode::Disable),
            ("postgres://u@localhost/w?hostaddr=192.0.2.1", SslMode::Require),
            ("postgres://u@127.0.0.1/w?sslrootcert=system", SslMode::Require),
            ("postgresql://u@[::1]:5433/w", SslMode::Disable),
        ] {
            assert_eq!(read(url).unwrap().0.get_ssl_mode(), mode, "{url}");
        }
    }

    #[test]
    fn a_bad_url_is_refused_without_its_password() {
        for rest in ["h:port/w", "h/w?typo=1", "h/w?sslmode=maybe", "h/w?sslmode=verify-ca", "h/w?sslrootcert="] {
            let error = read(&format!("postgres://u:hunter2@{rest}")).err().unwrap();
            assert_eq!(error.code(), "invalid_store_url");
            assert!(!format!("{error:?}").contains("hunter2"));
        }
    }
}

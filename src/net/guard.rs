//! Which URLs and addresses the wallet may reach. A link is a stranger's input, and must not be
//! able to aim the wallet at the network it runs in.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use url::{Host, Url};

use crate::error::{Error, ErrorCode, Result, quoted};

#[derive(Debug, Clone, Copy)]
pub(super) struct Guard {
    pub(super) allow_http: bool,
    pub(super) allow_private_network: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Scope {
    Public,
    Loopback,
    Private,
    /// Link-local (where cloud metadata services live), multicast, unspecified or reserved.
    Never,
}

impl Guard {
    pub(super) fn check_url(self, text: &str) -> Result<Url> {
        let url =
            Url::parse(text).map_err(|error| Error::invalid(ErrorCode::InvalidUrl, format!("not a URL: {error}")))?;
        match url.scheme() {
            "https" => {}
            "http" if self.allow_http => {}
            "http" => {
                let origin = url.origin().ascii_serialization();
                let message = format!("{origin} is plain HTTP; for local testing, pass --allow-http");
                return Err(Error::denied(ErrorCode::HttpsRequired, message));
            }
            other => {
                return Err(Error::denied(
                    ErrorCode::HttpsRequired,
                    format!("the URL's scheme is {}, not https", quoted(other)),
                ));
            }
        }
        if !url.username().is_empty() || url.password().is_some() {
            return Err(Error::invalid(ErrorCode::InvalidUrl, "the URL holds a user name or password"));
        }
        match url.host() {
            Some(Host::Ipv4(address)) => self.check_address(address.into())?,
            Some(Host::Ipv6(address)) => self.check_address(address.into())?,
            _ => {}
        }
        Ok(url)
    }

    pub(super) fn check_address(self, address: IpAddr) -> Result<()> {
        let scope = match address {
            IpAddr::V4(address) => scope_v4(address),
            IpAddr::V6(address) => scope_v6(address),
        };
        let reason = match scope {
            Scope::Public => return Ok(()),
            Scope::Loopback | Scope::Private if self.allow_private_network => return Ok(()),
            Scope::Loopback if self.allow_http => return Ok(()),
            Scope::Loopback => "a loopback address; for local testing, pass --allow-http",
            Scope::Private => "a private address; to reach it, pass --allow-private-network",
            Scope::Never => "a link-local or reserved address, which the wallet never contacts",
        };
        Err(Error::denied(ErrorCode::AddressNotAllowed, format!("{address} is {reason}")))
    }
}

fn scope_v4(address: Ipv4Addr) -> Scope {
    match address.octets() {
        [127, ..] => Scope::Loopback,
        [0 | 224.., ..] | [169, 254, ..] | [192, 0, 0, _] => Scope::Never,
        [10, ..] | [172, 16..=31, ..] | [192, 168, ..] | [100, 64..=127, ..] | [198, 18..=19, ..] => Scope::Private,
        _ => Scope::Public,
    }
}

fn scope_v6(address: Ipv6Addr) -> Scope {
    let embedded = |high: u16, low: u16| scope_v4(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)));
    match address.segments() {
        [0, 0, 0, 0, 0, 0, 0, 1] => Scope::Loopback,
        // IPv4-mapped, NAT64 and 6to4 addresses lead to the IPv4 address inside them.
        [0, 0, 0, 0, 0, 0xffff, high, low] | [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
            embedded(high, low)
        }
        [0xfc00..=0xfdff | 0xfec0..=0xfeff, ..] | [0x64, 0xff9b, 1, ..] => Scope::Private,
        // Teredo.
        [0x2001, 0, ..] => Scope::Never,
        [0x2000..=0x3fff, ..] => Scope::Public,
        _ => Scope::Never,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether each of: no flag, `--allow-http`, `--allow-private-network` lets the URL through.
    fn allowed(url: &str) -> [bool; 3] {
        [(false, false), (true, false), (false, true)].map(|(allow_http, allow_private_network)| {
            Guard { allow_http, allow_private_network }.check_url(url).is_ok()
        })
    }

    #[test]
    fn each_flag_opens_only_its_own_range() {
        for (hosts, expected) in [
            (&["issuer.example", "192.0.2.1", "[2001:db8::1]", "[64:ff9b::c000:201]"][..], [true, true, true]),
            (&["127.0.0.1", "2130706433", "0x7f.1", "[::1]", "[::ffff:127.0.0.1]"], [false, true, true]),
            (
                &["10.0.0.1", "172.31.0.1", "192.168.1.1", "100.64.0.1", "[fd00::1]", "[2002:a00:1::]"],
                [false, false, true],
            ),
            (&["169.254.1.1", "0.0.0.0", "224.0.0.1", "[fe80::1]", "[::]", "[64:ff9b::a9fe:101]"], [false; 3]),
        ] {
            for host in hosts {
                assert_eq!(allowed(&format!("https://{host}/")), expected, "{host}");
            }
        }
    }

    #[test]
    fn only_https_without_credentials() {
        assert_eq!(allowed("http://issuer.example/"), [false, true, false]);
        assert_eq!(allowed("file:///credential"), [false; 3]);
        assert_eq!(allowed("https://user:pass@issuer.example/"), [false; 3]);
    }
}

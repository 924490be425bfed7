//! What the High Assurance Interoperability Profile 1.0 adds.

use std::collections::HashSet;

use serde_json::Value;

use super::Source::Other;
use super::configuration::NONE;
use super::credential::{credentials, sample_violations};
use super::cursor::{JsonCursor, array_containing, is_text, whole_violation, whole_violation_if};
use super::oauth::{equals_ignoring_case, tokens};
use super::server::authorization_code_servers;
use super::{Check, Source, Verdict, each, must, should, version_name};
use crate::crypto::jws::Jwt;
use crate::format::{Credential, Format};
use crate::probe::evidence::{Endpoint, Evidence};

const ISSUANCE: Source = Other("HAIP 1.0 §4");
const SD_JWT: Source = Other("HAIP 1.0 §6.1");

pub(super) const CHECKS: &[Check] = &[
    must(
        "haip.version",
        ISSUANCE,
        ["The issuer speaks OpenID4VCI 1.0.", "Move the metadata and the messages to 1.0."],
        |e| e.metadata().map(|_| whole_violation_if(!e.is_v1(), format!("it speaks {}", version_name(e.version)))),
    ),
    must("haip.format", ISSUANCE, ["Some configuration is `dc+sd-jwt` or `mso_mdoc`.", "Issue one of them."], |e| {
        Ok(whole_violation_if(
            !e.configurations()?.any(|entry| matches!(entry.format(), Some(Format::DcSdJwt | Format::MsoMdoc))),
            "none is",
        ))
    }),
    must(
        "haip.scope",
        Other("HAIP 1.0 §4.1"),
        ["Every configuration has a `scope`.", "Give each a scope value that maps to its type."],
        |e| each(e.configurations()?, NONE, |entry| entry.get("scope").must(is_text)),
    ),
    must(
        "haip.nonce_endpoint",
        Other("HAIP 1.0 §4.1"),
        [
            "An issuer of bound credentials has a `nonce_endpoint`.",
            "Add the endpoint, and require its nonces in proofs.",
        ],
        |e| {
            let binds = e.configurations()?.any(|entry| entry.has("cryptographic_binding_methods_supported"));
            if !binds {
                return Err("no credential is bound".into());
            }
            Ok(e.metadata()?.get("nonce_endpoint").must(is_text))
        },
    ),
    must(
        "haip.es256",
        Other("HAIP 1.0 §7"),
        ["`jwt` proofs may be signed with ES256.", "Add it to `proof_signing_alg_values_supported`."],
        |e| {
            let proofs =
                e.configurations()?.filter_map(|entry| entry.get("proof_types_supported").get("jwt").present());
            each(proofs, "no configuration takes `jwt` proofs", |terms| {
                terms.get("proof_signing_alg_values_supported").must(array_containing("ES256"))
            })
        },
    ),
    must(
        "haip.authorization_code",
        ISSUANCE,
        ["The authorization code flow is supported.", "Support it, and list it in `grant_types_supported`."],
        |e| Ok(whole_violation_if(authorization_code_servers(e)?.is_empty(), "no authorization server has it")),
    ),
    must(
        "haip.par",
        ISSUANCE,
        ["The server has a `pushed_authorization_request_endpoint`.", "Support RFC 9126."],
        |e| require_of_servers(e, "pushed_authorization_request_endpoint", is_text),
    ),
    must(
        "haip.pkce",
        ISSUANCE,
        ["The server lists `S256` in `code_challenge_methods_supported`.", "Require PKCE with S256."],
        |e| require_of_servers(e, "code_challenge_methods_supported", array_containing("S256")),
    ),
    must(
        "haip.iss",
        ISSUANCE,
        [
            "The server has `authorization_response_iss_parameter_supported`.",
            "Send `iss` in authorization responses (RFC 9207), and say so.",
        ],
        |e| require_of_servers(e, "authorization_response_iss_parameter_supported", |flag| flag == true),
    ),
    must(
        "haip.dpop",
        ISSUANCE,
        [
            "The server lists `dpop_signing_alg_values_supported`, and binds its tokens with DPoP.",
            "Support RFC 9449 at the token endpoint and at the issuer's.",
        ],
        |e| {
            let servers = e.server_documents()?;
            let listed = servers
                .iter()
                .flat_map(|server| server.get("dpop_signing_alg_values_supported").must(e.array_of(is_text)));
            let bound = e.successful_calls(Endpoint::Token).flat_map(|call| {
                JsonCursor::public(&call.body).get("token_type").must(|kind| equals_ignoring_case(kind, "dpop"))
            });
            Ok(listed.chain(bound).collect())
        },
    ),
    must(
        "haip.client_authentication",
        Other("HAIP 1.0 §4.4.1"),
        [
            "The token endpoint requires client authentication.",
            "Require a wallet attestation or another method, and allow neither `none` nor anonymous access.",
        ],
        |e| {
            let open = e.server_documents()?.into_iter().flat_map(|server| {
                let anonymous = server.get("pre-authorized_grant_anonymous_access_supported").may(|flag| flag != true);
                [
                    server
                        .get("token_endpoint_auth_methods_supported")
                        .may(|methods| !array_containing("none")(methods)),
                    anonymous,
                ]
                .concat()
            });
            let is_granted = e.successful_calls(Endpoint::Token).any(|call| {
                call.request.header_value("oauth-client-attestation").is_none()
                    && call.sent.get("client_assertion").is_none()
            });
            Ok(open.chain(whole_violation_if(is_granted, "a token was granted without it")).collect())
        },
    ),
    should(
        "haip.refresh_token",
        Other("HAIP 1.0 §4.4"),
        ["The token response has a `refresh_token`.", "Grant one, so that wallets can renew credentials."],
        |e| tokens(e, |body| body.get("refresh_token").must(is_text)),
    ),
    must(
        "haip.x5c",
        Other("HAIP 1.0 §6.1.1"),
        [
            "An SD-JWT VC has an `x5c` chain, without the root and with no self-signed signer.",
            "Send the signer's certificate and any intermediates, and stop there.",
        ],
        |e| sd_jwts(e, |credential| chain_fault(credential.raw.split('~').next()?)),
    ),
    must(
        "haip.cnf",
        SD_JWT,
        ["A bound SD-JWT VC has its key in `cnf.jwk`.", "Put the key itself there, not a `kid`."],
        |e| sd_jwts(e, |credential| credential.claims.get("cnf")?.get("jwk").is_none().then_some("`cnf` has no `jwk`")),
    ),
    should(
        "haip.validity",
        SD_JWT,
        ["An SD-JWT VC has `exp`, `status` or both.", "Limit its validity with one of them."],
        |e| {
            sd_jwts(e, |credential| {
                (credential.valid_until.is_none() && credential.status.is_empty()).then_some("it has neither")
            })
        },
    ),
    must(
        "haip.status",
        SD_JWT,
        [
            "An SD-JWT VC's `status` has a `status_list`, with an index of its own.",
            "Use the Token Status List, and give each copy another entry.",
        ],
        |e| {
            let mut entries = HashSet::new();
            let listed =
                credentials(e).filter(|(_, credential)| credential.is_sd_jwt_vc() && !credential.status.is_empty());
            each(listed, "no SD-JWT VC has a status", |(sample, credential)| {
                let fault = match credential.claims.pointer("/status/status_list") {
                    Some(entry) => (!entries.insert(entry.to_string())).then_some("two credentials share an entry"),
                    None => Some("`status` has no `status_list`"),
                };
                sample_violations(sample, fault.map(str::to_owned))
            })
        },
    ),
    must(
        "haip.status_x5c",
        SD_JWT,
        [
            "A status list token has an `x5c` chain, without the root and with no self-signed signer.",
            "Send the signer's certificate and any intermediates, and stop there.",
        ],
        |e| {
            let responses = e.exchanges.iter().flat_map(|(_, exchange)| &exchange.outcome);
            let lists = responses.filter(|response| response.media_type() == "application/statuslist+jwt");
            each(lists.filter_map(|list| list.text("it").ok()), "no status list token was fetched", |token| {
                chain_fault(token).map(whole_violation).unwrap_or_default()
            })
        },
    ),
];

fn require_of_servers(evidence: &Evidence, name: &str, is_right: impl Fn(&Value) -> bool) -> Verdict {
    each(authorization_code_servers(evidence)?, "no server has the authorization code flow", |server| {
        server.get(name).must(&is_right)
    })
}

fn sd_jwts(evidence: &Evidence, fault: impl Fn(&Credential) -> Option<&'static str>) -> Verdict {
    let all = credentials(evidence).filter(|(_, credential)| credential.is_sd_jwt_vc());
    each(all, "no SD-JWT VC could be read", |(sample, credential)| {
        sample_violations(sample, fault(credential).map(str::to_owned))
    })
}

fn chain_fault(compact: &str) -> Option<&'static str> {
    let chain = Jwt::decode(compact, "it").and_then(|jwt| jwt.x5c()).unwrap_or_default();
    if chain.is_empty() {
        return Some("it has no readable `x5c`");
    }
    match chain.iter().position(|certificate| certificate.subject == certificate.issuer) {
        Some(0) => Some("its signer's certificate is self-signed"),
        Some(_) => Some("its `x5c` includes the root"),
        None => None,
    }
}

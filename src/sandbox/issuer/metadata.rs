//! The issuer's and the authorization server's metadata, as each version writes them.

use serde_json::{Value, json};

use super::spec::configuration_id;
use super::wire::put;
use super::{PRE_AUTHORIZED, Tenant};
use crate::encoding::b64;
use crate::format::Format;
use crate::oid4vci::IssuanceVersion::{Draft13, Draft14, Draft15, V1};

pub(super) const PROOF_ALGORITHMS: [&str; 5] = ["ES256", "ES384", "ES512", "ES256K", "EdDSA"];
const LOGO: &str = r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 32 32"><rect width="32" height="32" rx="6" fill="#12505c"/><path d="M10 8v16M22 8v16M10 16h12" stroke="#fff" stroke-width="3"/></svg>"##;
const LABELS: [(&str, &str, &str); 6] = [
    ("given_name", "Given name", "Vorname"),
    ("family_name", "Family name", "Nachname"),
    ("birth_date", "Date of birth", "Geburtsdatum"),
    ("age_over_18", "Over 18", "Über 18"),
    ("address", "Address", "Anschrift"),
    ("nationalities", "Nationalities", "Staatsangehörigkeiten"),
];

impl Tenant {
    pub(super) fn metadata(&self) -> Value {
        let spec = &self.spec;
        let url = &self.url;
        let named = |usual| spec.name.as_deref().unwrap_or(usual);
        let configurations = spec.formats.iter().map(|format| (configuration_id(*format), self.configuration(*format)));
        let mut metadata = json!({
            "credential_issuer": url,
            "credential_endpoint": format!("{url}/credential"),
            "deferred_credential_endpoint": format!("{url}/deferred"),
            "display": [
                {"name": named("Holdfast Sandbox"), "locale": "en", "logo": logo()},
                {"name": named("Holdfast-Sandkasten"), "locale": "de", "logo": logo()},
            ],
            "credential_configurations_supported": configurations.collect::<Value>(),
        });
        if spec.is_since(Draft15) {
            put(&mut metadata, "nonce_endpoint", format!("{url}/nonce"));
        }
        if spec.notifications {
            put(&mut metadata, "notification_endpoint", format!("{url}/notification"));
        }
        if spec.encrypt {
            self.describe_encryption(&mut metadata);
        }
        match spec.version {
            _ if spec.batch == 1 => {}
            Draft13 => put(&mut metadata, "batch_credential_endpoint", format!("{url}/batch")),
            _ => put(&mut metadata, "batch_credential_issuance", json!({"batch_size": spec.batch})),
        }
        metadata
    }

    pub(super) fn server_metadata(&self) -> Value {
        let spec = &self.spec;
        let url = &self.url;
        let mut grants = vec!["authorization_code", PRE_AUTHORIZED];
        if spec.refresh {
            grants.push("refresh_token");
        }
        let mut metadata = json!({
            "issuer": url,
            "authorization_endpoint": format!("{url}/authorize"),
            "token_endpoint": format!("{url}/token"),
            "response_types_supported": ["code"],
            "grant_types_supported": grants,
            "token_endpoint_auth_methods_supported": [if spec.client_attestation { "attest_jwt_client_auth" } else { "none" }],
            "code_challenge_methods_supported": ["S256"],
            "authorization_details_types_supported": ["openid_credential"],
            "authorization_response_iss_parameter_supported": true,
            "pre-authorized_grant_anonymous_access_supported": !spec.client_attestation,
        });
        if spec.par {
            put(&mut metadata, "pushed_authorization_request_endpoint", format!("{url}/par"));
            put(&mut metadata, "require_pushed_authorization_requests", true);
        }
        if spec.dpop {
            put(&mut metadata, "dpop_signing_alg_values_supported", json!(PROOF_ALGORITHMS));
        }
        metadata
    }

    fn configuration(&self, format: Format) -> Value {
        let spec = &self.spec;
        let name = self.spec.type_of(format);
        let mut entry = json!({
            "format": format,
            "cryptographic_binding_methods_supported": match format {
                Format::MsoMdoc => json!(["cose_key"]),
                _ if format.is_w3c() => json!(["did:key", "did:jwk"]),
                _ => json!(["jwk"]),
            },
            "proof_types_supported": {"jwt": {"proof_signing_alg_values_supported": PROOF_ALGORITHMS}},
        });
        if spec.scopes {
            put(&mut entry, "scope", configuration_id(format));
        }
        let algorithm = match format {
            Format::MsoMdoc if spec.is_since(V1) => Some(json!(-7)),
            Format::LdpVc => spec.suite.as_deref().map(Value::from),
            _ => Some(json!("ES256")),
        };
        if let Some(algorithm) = algorithm {
            put(&mut entry, "credential_signing_alg_values_supported", [algorithm]);
        }
        let claims = self.claims(format);
        let mut definition = json!({"type": ["VerifiableCredential", name]});
        if format == Format::LdpVc {
            put(&mut definition, "@context", ["https://www.w3.org/ns/credentials/v2"]);
        }
        let titles = [("en", "Sandbox ID"), ("de", "Sandkasten-Ausweis")].map(|(locale, title)| {
            let title = spec.credential_type.as_deref().unwrap_or(title);
            json!({"name": title, "locale": locale, "logo": logo(), "background_color": "#12505c", "text_color": "#ffffff"})
        });
        if spec.is_since(V1) {
            put(&mut entry, "credential_metadata", json!({"display": titles, "claims": claims}));
        } else {
            put(&mut entry, "display", titles);
            match spec.version {
                Draft13 | Draft14 if format.is_w3c() => put(&mut definition, "credentialSubject", claims),
                _ => put(&mut entry, "claims", claims),
            }
        }
        match format {
            Format::MsoMdoc => put(&mut entry, "doctype", name),
            _ if format.is_w3c() => put(&mut entry, "credential_definition", definition),
            _ => put(&mut entry, "vct", name),
        }
        entry
    }

    /// A list with paths since draft 15, and a tree before.
    fn claims(&self, format: Format) -> Value {
        let subject = self.spec.subject();
        let namespace = self.spec.type_of(format);
        let described = subject.as_object().into_iter().flatten().map(|(name, _)| {
            let labels = LABELS.iter().find(|(claim, ..)| claim == name);
            let mut description = json!({"mandatory": true});
            if let Some((_, en, de)) = labels {
                put(&mut description, "display", json!([{"name": en, "locale": "en"}, {"name": de, "locale": "de"}]));
            }
            (name, description)
        });
        if !self.spec.is_since(Draft15) {
            let tree: Value = described.collect();
            return if format == Format::MsoMdoc { json!({namespace: tree}) } else { tree };
        }
        let with_path = |(name, mut description): (&String, Value)| {
            let path = match format {
                Format::MsoMdoc => json!([namespace, name]),
                _ if format.is_w3c() => json!(["credentialSubject", name]),
                _ => json!([name]),
            };
            put(&mut description, "path", path);
            description
        };
        described.map(with_path).collect()
    }
}

fn logo() -> Value {
    json!({"uri": format!("data:image/svg+xml;base64,{}", b64(LOGO)), "alt_text": "H"})
}

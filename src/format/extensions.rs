//! What an issuer has put beside the claims that no specification of the format asks for. Every verifier sees it.

use serde_json::Value;

use super::{ClaimPath, Credential, Format, ldp_vc, mdoc};
use crate::encoding::{from_b64url, one_or_many, parse_object};

/// The JOSE header parameters that name the issuer's key or the kind of token (RFC 7515 §4.1).
const HEADER: [&str; 12] =
    ["alg", "typ", "cty", "crit", "kid", "jwk", "jku", "x5c", "x5u", "x5t", "x5t#S256", "trust_chain"];
/// The members of a proof that do the same, or date it (VC Data Integrity 1.0 §2.1).
const PROOF: [&str; 9] = [
    "@context",
    "type",
    "cryptosuite",
    "verificationMethod",
    "proofPurpose",
    "created",
    "expires",
    "proofValue",
    "jws",
];

/// A member of a header, a proof or a mobile security object, with its value in some fixed form.
pub(super) type Extension = (ClaimPath, String);

impl Credential {
    pub(crate) fn extensions(&self) -> Vec<Extension> {
        match self.format {
            Format::MsoMdoc => mdoc::extensions(self).unwrap_or_default(),
            Format::LdpVc => unknown_members(&PROOF, "proof", ldp_vc::visible_proof(self)),
            Format::DcSdJwt | Format::VcSdJwt | Format::JwtVcJson => {
                unknown_members(&HEADER, "header", jose_header(&self.raw))
            }
            Format::VcCose => {
                unknown_members(&HEADER, "header", self.issuer_signed_jwt().ok().map(|jwt| jwt.header.into()))
            }
        }
    }
}

fn jose_header(compact: &str) -> Option<Value> {
    let bytes = from_b64url(compact.split('.').next()?, "the header").ok()?;
    parse_object(&bytes, "the header").ok().map(Value::Object)
}

fn unknown_members(known: &[&str], part: &str, objects: Option<Value>) -> Vec<Extension> {
    let members = one_or_many(objects.as_ref()).iter().filter_map(Value::as_object).flatten();
    let others = members.filter(|(name, _)| !known.contains(&name.as_str()));
    others.map(|(name, value)| (ClaimPath::of([part, name]), value.to_string())).collect()
}

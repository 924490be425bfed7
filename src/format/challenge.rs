//! How a holder's JWT answers a request: nonce, audience, time and transaction data.

use serde_json::Value;

use super::Challenge;
use crate::clock::{SKEW, Timestamp};
use crate::crypto::digest;
use crate::crypto::jws::Jwt;
use crate::encoding::{Object, b64url, one_or_many, strings};
use crate::error::{Error, ErrorCode, Result, quoted};

/// How long after it was made a holder's proof answers a request, in seconds.
pub(super) const MAX_PROOF_AGE: i64 = 600;

const HASHES: &str = "transaction_data_hashes";
const HASH_NAME: &str = "transaction_data_hashes_alg";
const DEFAULT_HASH: &str = "sha-256";

impl Challenge {
    /// The claims that tie a JWT to this request.
    pub(super) fn jwt_claims(&self, now: Timestamp) -> Result<Object> {
        let mut claims = Object::new();
        claims.insert("iat".to_owned(), now.unix().into());
        claims.insert("aud".to_owned(), self.audience.as_str().into());
        claims.insert("nonce".to_owned(), self.nonce.as_str().into());
        if !self.transaction_data.is_empty() {
            claims.insert(HASHES.to_owned(), self.transaction_hashes()?.into());
            // OpenID4VP 1.0 §B.3.3.1: the algorithm is required if the request has named any.
            if let Some(name) = self.transaction_data_hash.as_deref() {
                claims.insert(HASH_NAME.to_owned(), Value::from(name));
            }
        }
        Ok(claims)
    }

    /// Whether a JWT was made for this request, and lately. Its signature is the caller's to verify.
    pub(super) fn check_jwt(&self, jwt: &Jwt, now: Timestamp) -> Result<()> {
        // RFC 9901 §7.3 and OpenID4VP 1.0 §B.1.3.1.5: `nonce` and `aud` bind the proof to one request and one verifier.
        let has_nonce = jwt.claim_text("nonce") == Some(&self.nonce);
        require(has_nonce, ErrorCode::NonceMismatch, "has another nonce than the request")?;
        let is_addressed = one_or_many(jwt.claims.get("aud")).iter().any(|audience| *audience == self.audience);
        require(is_addressed, ErrorCode::AudienceMismatch, "was made for another verifier")?;
        // RFC 9901 §7.3: the time of creation is within an acceptable window.
        if let Some(created_at) = jwt.time("iat")?.or(jwt.time("nbf")?) {
            require(created_at <= now.plus(SKEW), ErrorCode::StaleHolderProof, "is dated in the future")?;
            require(now <= created_at.plus(MAX_PROOF_AGE), ErrorCode::StaleHolderProof, "is too old")?;
        }
        self.check_transaction_hashes(jwt)
    }

    /// OpenID4VP 1.0 §B.3.3.1: a hash of each `transaction_data` string, by the algorithm that the JWT names.
    fn check_transaction_hashes(&self, jwt: &Jwt) -> Result<()> {
        let mut given = strings(jwt.claims.get(HASHES));
        let mut wanted = self.transaction_hashes()?;
        given.sort_unstable();
        wanted.sort_unstable();
        let same_hash = wanted.is_empty() || jwt.claim_text(HASH_NAME).unwrap_or(DEFAULT_HASH) == self.hash_name();
        let fault = "does not authorise exactly the request's transaction data";
        require(same_hash && given == wanted, ErrorCode::TransactionDataMismatch, fault)
    }

    fn hash_name(&self) -> &str {
        self.transaction_data_hash.as_deref().unwrap_or(DEFAULT_HASH)
    }

    fn transaction_hashes(&self) -> Result<Vec<String>> {
        let name = self.hash_name();
        let unsupported =
            || Error::unsupported(ErrorCode::UnsupportedHash, format!("the hash {} is not supported", quoted(name)));
        self.transaction_data.iter().map(|data| digest(name, data).map(b64url).ok_or_else(unsupported)).collect()
    }
}

fn require(condition: bool, code: ErrorCode, fault: &str) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::verification(code, format!("the holder's proof {fault}"))) }
}

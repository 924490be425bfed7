//! Proofs, proof sets and proof chains (VC Data Integrity 1.0 §4).

use std::borrow::Cow;

use serde_json::{Value, json};

use super::json_ld::Contexts;
use super::suite::{Suite, name_in};
use super::{non_selective, selective};
use crate::clock::Timestamp;
use crate::context::Context;
use crate::encoding::{Object, one_or_many};
use crate::error::{Error, ErrorCode, Party, Result, Step, quoted};
use crate::finding::{Finding, Severity};
use crate::format::{ClaimPath, data_model};
use crate::trust::did::{self, Method, Purpose, controller_of};

/// The most proofs on one document.
const MAX_PROOFS: usize = 8;

/// A proof in a supported suite. It has not been verified.
pub(crate) struct Proof {
    pub(crate) suite: Suite,
    pub(crate) members: Object,
}

/// A document with its proofs taken off.
pub(crate) struct SecuredDocument {
    pub(super) document: Object,
    pub(super) proofs: Vec<Proof>,
    /// The suites of the proofs that cannot be verified here.
    pub(super) unsupported: Vec<String>,
}

/// What verifying one proof established.
pub(super) struct VerifiedProof {
    pub(super) method: Method,
    /// For a base proof, what a derived one can withhold.
    pub(super) selectively_disclosable: Vec<ClaimPath>,
}

impl Proof {
    pub(super) fn text(&self, name: &str) -> Option<&str> {
        self.members.get(name).and_then(Value::as_str)
    }

    pub(super) fn required(&self, name: &str) -> Result<&str> {
        self.text(name).ok_or_else(|| malformed(format!("it has no `{name}` string")))
    }

    /// Whether the key that it names is in the document of `party`.
    pub(super) fn is_by(&self, party: &str) -> bool {
        self.text("verificationMethod").is_some_and(|key| controller_of(key) == controller_of(party))
    }

    /// `created` or `expires`. One that cannot be read is an error, never "no limit".
    pub(super) fn time(&self, name: &str) -> Result<Option<Timestamp>> {
        data_model::date(&json!({name: self.members.get(name)}), name)
            .map_err(|_| malformed(format!("`{name}` is not a time")))
    }

    /// All that its signature covers of it.
    pub(super) fn options(&self) -> Object {
        let signature = if self.suite.is_jws() { "jws" } else { "proofValue" };
        self.members
            .iter()
            .filter(|(name, _)| *name != signature)
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect()
    }
}

impl SecuredDocument {
    pub(crate) fn with(document: Object, proof: Proof) -> Self {
        Self { document, proofs: vec![proof], unsupported: Vec::new() }
    }

    pub(super) fn split(mut document: Object) -> Result<Self> {
        let all = match document.shift_remove("proof") {
            None => Vec::new(),
            Some(Value::Array(all)) => all,
            Some(one) => vec![one],
        };
        if all.len() > MAX_PROOFS {
            return Err(Error::limit(ErrorCode::TooManyProofs, format!("a document has at most {MAX_PROOFS} proofs")));
        }
        let mut proofs = Vec::new();
        let mut unsupported = Vec::new();
        for proof in all {
            let Value::Object(members) = proof else { return Err(malformed("it is not an object")) };
            match Suite::of(&members) {
                Some(suite) => proofs.push(Proof { suite, members }),
                None => unsupported.push(name_in(&members).to_owned()),
            }
        }
        Ok(Self { document, proofs, unsupported })
    }

    /// The document with its supported proofs. Another might be a kind of base proof.
    pub(crate) fn join(self) -> Object {
        let Self { mut document, proofs, .. } = self;
        let mut proofs: Vec<Value> = proofs.into_iter().map(|proof| Value::Object(proof.members)).collect();
        document.insert("proof".into(), if proofs.len() == 1 { proofs.remove(0) } else { proofs.into() });
        document
    }

    /// Refuses a document without a proof that can be verified, and notes any that cannot.
    pub(super) fn require_proof(&self, cx: &Context) -> Result<()> {
        let unsupported = |name: &String| format!("the proof suite {} is not supported", quoted(name));
        if self.proofs.is_empty() {
            let error = match self.unsupported.first() {
                Some(name) => Error::unsupported(ErrorCode::UnsupportedProofSuite, unsupported(name)),
                None => Error::verification(ErrorCode::Unsigned, "it has no proof"),
            };
            return Err(error.with_pointer("/proof"));
        }
        for message in self.unsupported.iter().map(unsupported) {
            let finding = Finding::new(Severity::Info, "proof_ignored", Party::Issuer, Step::Verification, message);
            cx.findings.note(finding.with_pointer("/proof"))?;
        }
        Ok(())
    }

    /// Whether verifying it takes its contexts.
    pub(super) fn needs_contexts(&self) -> bool {
        !self.proofs.iter().all(|proof| proof.suite.is_jcs())
    }

    /// Whether a proof by `party` covers the JSON itself, and not only its statements.
    pub(super) fn is_signed_as_json(&self, party: &str) -> bool {
        self.proofs.iter().any(|proof| proof.suite.is_jcs() && proof.is_by(party))
    }

    pub(super) async fn contexts(&self, cx: &Context) -> Result<Contexts> {
        let objects: Vec<&Object> = self.proofs.iter().map(|proof| &proof.members).chain([&self.document]).collect();
        Contexts::load(cx, &objects, &Default::default()).await
    }

    /// Verifies every supported proof, and gives the outcome of the one at `wanted`.
    /// Whose key made it is for the caller to judge.
    pub(super) async fn verify(
        &self,
        cx: &Context,
        contexts: &Contexts,
        purpose: Purpose,
        wanted: usize,
    ) -> Result<VerifiedProof> {
        let mut found = None;
        for (position, proof) in self.proofs.iter().enumerate() {
            let proven = self.verify_one(cx, contexts, purpose, proof).await?;
            if position == wanted {
                found = Some(proven);
            }
        }
        found.ok_or_else(|| Error::verification(ErrorCode::Unsigned, "it has no proof"))
    }

    async fn verify_one(
        &self,
        cx: &Context,
        contexts: &Contexts,
        purpose: Purpose,
        proof: &Proof,
    ) -> Result<VerifiedProof> {
        let stated = proof.required("proofPurpose")?;
        // VC Data Integrity 1.0, Verify Proof: a proof counts only for the purpose that it states.
        if stated != purpose_name(purpose) {
            let message = format!("the proof's purpose is {}, not {}", quoted(stated), purpose_name(purpose));
            return Err(Error::verification(ErrorCode::WrongProofPurpose, message).with_pointer("/proof/proofPurpose"));
        }
        // Only its form is checked.
        proof.time("created")?;
        if let Some(end) = proof.time("expires")?.filter(|end| *end < cx.now()) {
            return Err(Error::verification(ErrorCode::Expired, format!("the proof expired at {end}"))
                .with_pointer("/proof/expires"));
        }
        if proof.suite.is_jws() && !proof.required("jws")?.contains("..") {
            let party = if purpose == Purpose::Assertion { Party::Issuer } else { Party::User };
            let message = "the proof's JWS has a payload, which was ignored in favour of the document";
            let finding = Finding::new(Severity::Must, "jws_not_detached", party, Step::Verification, message);
            cx.findings.note(finding.with_pointer("/proof/jws").with_spec("RFC 7515 Appendix F"))?;
        }
        let document = self.document_signed_by(proof)?;
        let method = did::method(cx, proof.required("verificationMethod")?, purpose).await?;
        let selectively_disclosable = if proof.suite.is_selective() {
            selective::verify(contexts, &document, proof, &method.key)?
        } else {
            non_selective::verify(contexts, &document, proof, &method.key)?;
            Vec::new()
        };
        Ok(VerifiedProof { method, selectively_disclosable })
    }

    /// A link in a chain signs the document together with the proofs that it names.
    fn document_signed_by(&self, proof: &Proof) -> Result<Cow<'_, Object>> {
        let named = one_or_many(proof.members.get("previousProof"));
        if named.is_empty() {
            return Ok(Cow::Borrowed(&self.document));
        }
        let is_named = |other: &&Proof| other.members.get("id").is_some_and(|id| named.contains(id));
        let previous: Vec<&Proof> = self.proofs.iter().filter(is_named).collect();
        if !named.iter().all(|id| previous.iter().any(|other| other.members.get("id") == Some(id))) {
            return Err(Error::verification(
                ErrorCode::BrokenProofChain,
                "`previousProof` names no proof that can be verified",
            )
            .with_pointer("/proof/previousProof"));
        }
        if proof.suite.is_selective() {
            return Err(Error::unsupported(
                ErrorCode::UnsupportedProofSuite,
                "a selective proof cannot be part of a chain",
            ));
        }
        let mut document = self.document.clone();
        document.insert("proof".into(), previous.iter().map(|other| Value::Object(other.members.clone())).collect());
        Ok(Cow::Owned(document))
    }
}

pub(super) fn purpose_name(purpose: Purpose) -> &'static str {
    if purpose == Purpose::Authentication { "authentication" } else { "assertionMethod" }
}

pub(super) fn malformed(why: impl std::fmt::Display) -> Error {
    Error::invalid(ErrorCode::InvalidProof, format!("the proof is malformed: {why}")).with_pointer("/proof")
}

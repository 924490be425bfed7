//! The suites with one signature over the whole document.

use serde_json::{Value, json};

use super::json_ld::{Contexts, SECURITY_V2, ambiguous, expand, read_by_own_names};
use super::proof::{Proof, malformed, purpose_name};
use super::rdf::Quad;
use super::rdfc::{Hash, SHA_256, SHA_384, canonicalize};
use super::suite::{DATA_INTEGRITY, Suite};
use crate::context::Context;
use crate::crypto::jws::header_algorithm;
use crate::crypto::{Algorithm, PublicKey, Signer};
use crate::encoding::{Object, b64url, from_b64url, one_or_many, parse_object};
use crate::error::{Error, ErrorCode, Result};
use crate::trust::did::Purpose;

/// Base58 decoding is quadratic. A P-384 signature takes 132 characters.
const MAX_BASE58_LENGTH: usize = 256;
/// The options of a proof that decide whether it is accepted.
const CHECKED_OPTIONS: [&str; 7] =
    ["challenge", "created", "domain", "expires", "previousProof", "proofPurpose", "verificationMethod"];

struct ProofSignature {
    /// None for a key that makes no signatures.
    algorithm: Option<Algorithm>,
    /// What precedes the hashes in the signing input.
    prefix: String,
    signature: Vec<u8>,
}

pub(super) fn verify(contexts: &Contexts, document: &Object, proof: &Proof, key: &PublicKey) -> Result<()> {
    let ProofSignature { algorithm, prefix, signature } = if proof.suite.is_jws() {
        read_jws(proof.required("jws")?)?
    } else {
        let signature = read_base58(proof.required("proofValue")?)?;
        ProofSignature { algorithm: key.algorithm(), prefix: String::new(), signature }
    };
    let algorithm =
        algorithm.filter(|algorithm| proof.suite.takes(*algorithm)).ok_or_else(|| wrong_key(proof.suite))?;
    let hash = hash_for(proof.suite, algorithm);
    let canonical = document_hash(contexts, document, proof.suite, hash)?;
    let check = |options_hash: &[u8]| {
        let over = |document_hash: &[u8]| {
            key.verify(algorithm, &[prefix.as_bytes(), options_hash, document_hash].concat(), &signature)
        };
        match over(&canonical) {
            Err(_) if !proof.suite.is_cryptosuite() => over(&pre_rdfc_hash(contexts, document)?),
            outcome => outcome,
        }
    };
    let outcome = options_hash(contexts, document, proof, hash).and_then(|options_hash| check(&options_hash));
    match outcome {
        // Implementations differ on which context this suite's options are read in.
        Err(error) if proof.suite == Suite::RsaSignature2018 => {
            let options = with_context(proof.options(), one_or_many(document.get("@context")));
            rdf_options_hash(contexts, &options, hash).and_then(|options_hash| check(&options_hash)).map_err(|_| error)
        }
        outcome => outcome,
    }
}

/// A proof that lacks only its signature.
pub(crate) fn unsigned_proof(cx: &Context, suite: Suite, key_id: &str, purpose: Purpose) -> Proof {
    let mut members = Object::new();
    members.insert("type".into(), if suite.is_cryptosuite() { DATA_INTEGRITY } else { suite.name() }.into());
    if suite.is_cryptosuite() {
        members.insert("cryptosuite".into(), suite.name().into());
    }
    members.insert("created".into(), cx.now().to_string().into());
    members.insert("verificationMethod".into(), key_id.into());
    members.insert("proofPurpose".into(), purpose_name(purpose).into());
    Proof { suite, members }
}

/// Completes an [`unsigned_proof`].
pub(crate) async fn sign(contexts: &Contexts, document: &Object, mut proof: Proof, signer: &Signer) -> Result<Proof> {
    let suite = proof.suite;
    let algorithm = signer.algorithm();
    if !suite.takes(algorithm) {
        return Err(wrong_key(suite));
    }
    if suite.is_jcs()
        && let Some(context) = document.get("@context")
    {
        proof.members.insert("@context".into(), context.clone());
    }
    let hash = hash_for(suite, algorithm);
    // The verifiers of the JWS suites still use the earlier form.
    let document_hash = if suite.is_jws() {
        pre_rdfc_hash(contexts, document)?
    } else {
        document_hash(contexts, document, suite, hash)?
    };
    let hashes = [options_hash(contexts, document, &proof, hash)?, document_hash].concat();
    let (name, value) = if suite.is_jws() {
        let header = b64url(json!({"alg": algorithm.name(), "b64": false, "crit": ["b64"]}).to_string());
        let signature = signer.sign(&[header.as_bytes(), b".", &hashes].concat()).await?;
        ("jws", format!("{header}..{}", b64url(signature)))
    } else {
        ("proofValue", format!("z{}", bs58::encode(signer.sign(&hashes).await?).into_string()))
    };
    proof.members.insert(name.into(), value.into());
    Ok(proof)
}

/// The hash of the proof without its signature.
pub(super) fn options_hash(contexts: &Contexts, document: &Object, proof: &Proof, hash: Hash) -> Result<Vec<u8>> {
    let options = proof.options();
    let ours = one_or_many(document.get("@context"));
    if proof.suite.is_jcs() {
        // The suites let a document add contexts after those of its proof, and sign none of them.
        if options.get("@context").is_some_and(|theirs| one_or_many(Some(theirs)) != ours) {
            let message = "the document's `@context` is not the one that its proof covers";
            return Err(Error::verification(ErrorCode::UnsignedData, message).with_pointer("/@context"));
        }
        return jcs_hash(&options, hash);
    }
    let options = match proof.suite {
        Suite::RsaSignature2018 => with_context(options, &[SECURITY_V2.into()]),
        _ => with_context(options, ours),
    };
    rdf_options_hash(contexts, &options, hash).map_err(|error| {
        let pointer = format!("/proof{}", error.pointer().unwrap_or_default());
        error.with_pointer(pointer)
    })
}

pub(crate) fn wrong_key(suite: Suite) -> Error {
    Error::verification(ErrorCode::AlgorithmMismatch, format!("{} does not take this kind of key", suite.name()))
}

fn document_hash(contexts: &Contexts, document: &Object, suite: Suite, hash: Hash) -> Result<Vec<u8>> {
    if suite.is_jcs() { jcs_hash(document, hash) } else { rdf_hash(contexts, document, hash) }
}

/// Puts `context` ahead of any that the proof brings for its own terms.
fn with_context(mut options: Object, context: &[Value]) -> Object {
    let own = one_or_many(options.get("@context")).iter().filter(|entry| !context.contains(entry));
    let merged = context.iter().chain(own).cloned().collect();
    options.insert("@context".into(), merged);
    options
}

fn hash_for(suite: Suite, algorithm: Algorithm) -> Hash {
    if suite.is_cryptosuite() && algorithm == Algorithm::ES384 { SHA_384 } else { SHA_256 }
}

/// The suites from before RDFC-1.0 are signed in both forms, which differ for a value with a tab in it.
fn pre_rdfc_hash(contexts: &Contexts, document: &Object) -> Result<Vec<u8>> {
    let quads: Vec<Quad> = expand(contexts, document)?.all().into_iter().map(Quad::with_raw_controls).collect();
    Ok(SHA_256(canonicalize(&quads.iter().collect::<Vec<_>>(), SHA_256)?.as_bytes()))
}

fn rdf_hash(contexts: &Contexts, document: &Object, hash: Hash) -> Result<Vec<u8>> {
    Ok(hash(canonicalize(&expand(contexts, document)?.all(), hash)?.as_bytes()))
}

/// Refuses options of which one that the wallet acts on is written otherwise than it is signed.
fn rdf_options_hash(contexts: &Contexts, options: &Object, hash: Hash) -> Result<Vec<u8>> {
    let expanded = expand(contexts, options)?;
    let signed = read_by_own_names(&expanded)?;
    let differs = |name: &&str| one_or_many(options.get(*name)) != one_or_many(signed.get(*name));
    if let Some(name) = CHECKED_OPTIONS.into_iter().find(differs) {
        return Err(
            ambiguous("an option of the proof is written otherwise than it is signed").with_pointer(format!("/{name}"))
        );
    }
    Ok(hash(canonicalize(&expanded.all(), hash)?.as_bytes()))
}

fn jcs_hash(document: &Object, hash: Hash) -> Result<Vec<u8>> {
    let text = serde_jcs::to_vec(document)
        .map_err(|_| Error::invalid(ErrorCode::InvalidJson, "it has no canonical JSON form"))?;
    Ok(hash(&text))
}

fn read_base58(value: &str) -> Result<Vec<u8>> {
    let digits = value.strip_prefix('z').filter(|digits| digits.len() <= MAX_BASE58_LENGTH);
    digits
        .and_then(|digits| bs58::decode(digits).into_vec().ok())
        .ok_or_else(|| malformed("`proofValue` is not base58btc"))
}

/// A JWS with a detached, unencoded payload (RFC 7797).
fn read_jws(jws: &str) -> Result<ProofSignature> {
    let [encoded, _, signature] = jws.splitn(4, '.').collect::<Vec<_>>()[..] else {
        return Err(malformed("`jws` is not a JWS"));
    };
    let header = parse_object(&from_b64url(encoded, "the proof's header")?, "the proof's header")?;
    if header.get("b64") != Some(&json!(false)) || header.get("crit") != Some(&json!(["b64"])) {
        return Err(malformed("its JWS header must have `b64` false, and `crit` naming only that"));
    }
    Ok(ProofSignature {
        algorithm: Some(header_algorithm(&header)?),
        prefix: format!("{encoded}."),
        signature: from_b64url(signature, "the proof's signature")?,
    })
}

//! The public vectors of the suites and of RDFC-1.0, and credentials from deployments.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use regex::Regex;
use serde_json::{Value, json};

use super::json_ld::{Contexts, expand};
use super::proof::SecuredDocument;
use super::rdf::{Node, Quad};
use super::rdfc::{self, SHA_256, SHA_384};
use super::{is_presentation, read, selective};
use crate::context::Context;
use crate::error::Result;
use crate::format::{ClaimPath, examine, examine_presentation};
use crate::trust::did::Purpose;
use crate::vectors::{self, Tally, files, text};

/// Offline, and knowing the keys of did:example:123.
fn context() -> Context {
    let keys: Vec<Value> = files("data-integrity/jws-2020/keys").iter().map(vectors::json).collect();
    let document = json!({"id": "did:example:123", "assertionMethod": keys, "authentication": keys});
    let did_documents = Arc::new([("did:example:123".to_owned(), document)].into());
    Context { did_documents, ..Context::offline().at("2025-03-01T00:00:00Z") }
}

/// Verifies the proofs, whoever the issuer is. Gives what can be withheld.
async fn proofs(cx: &Context, secured: &SecuredDocument) -> Result<Vec<ClaimPath>> {
    Ok(secured.verify(cx, &secured.contexts(cx).await?, Purpose::Assertion, 0).await?.selectively_disclosable)
}

/// Whether every signature passed. Several presentations hold another subject's credential.
async fn signatures(cx: &Context, raw: &str, is_presentation: bool) -> Result<()> {
    let examined = if is_presentation { examine_presentation(cx, raw, None).await } else { examine(cx, raw).await };
    let mut checks = examined.checks;
    checks.0.retain(|check| !check.name.ends_with("holder_binding"));
    checks.verdict(if is_presentation { &["holder_proof", "credential[0].signature"] } else { &["signature"] })
}

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn data_integrity() {
    let cx = context();
    let mut tally = Tally::new("data-integrity");
    for name in files("data-integrity") {
        let file = name.rsplit('/').next().unwrap();
        let is_selective = ["addSignedSDBase.json", "derivedRevealDocument.json"].contains(&file);
        if file.ends_with("-jwt.json") {
            let jwt = vectors::json(&name)["jwt"].take();
            tally.case(&name, signatures(&cx, jwt.as_str().unwrap(), file.contains("vp")).await);
        } else if name.contains("/did-key/") || name.contains("/signed/") {
            tally.case(&name, signatures(&cx, &text(&name), file.contains("vp")).await);
        } else if file.starts_with("signed") || is_selective {
            // The issuers of the W3C vectors do not control the keys.
            let mut secured = read(&text(&name)).unwrap();
            tally.case(&name, proofs(&cx, &secured).await);
            secured.document.insert("validFrom".into(), json!("2001-01-01T00:00:00Z"));
            let refusal = proofs(&cx, &secured).await.err();
            tally.expect(&format!("{name}, changed"), refusal.is_some_and(|error| error.code() == "bad_signature"));
        }
    }
    tally.finish();
}

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn canonical_forms() {
    let cx = context();
    let mut tally = Tally::new("data-integrity, canonical forms");
    for name in files("data-integrity").iter().filter(|name| name.contains("/canonDoc") && !name.contains("JCS")) {
        let secured = read(&text(name.replace("canonDoc", "signed").replace(".txt", ".json"))).unwrap();
        let expanded = expand(&secured.contexts(&cx).await.unwrap(), &secured.document).unwrap();
        let hash = if name.contains("P384") { SHA_384 } else { SHA_256 };
        tally.expect(name, rdfc::canonicalize(&expanded.all(), hash).unwrap() == text(name));
    }
    tally.finish();
}

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn derivation() {
    let cx = context();
    let mut tally = Tally::new("data-integrity, derivation");
    for (folder, selected) in [
        ("ecdsa/ecdsa-sd-2023/employ", "ecdsa/employSelective.json"),
        ("ecdsa/ecdsa-sd-2023/prc", "ecdsa/prCredSelective.json"),
        ("bbs", "bbs/windSelective.json"),
        ("bbs/prc", "bbs/prCredSelective.json"),
    ] {
        let base = read(&text(format!("data-integrity/{folder}/addSignedSDBase.json"))).unwrap();
        let expected = read(&text(format!("data-integrity/{folder}/derivedRevealDocument.json"))).unwrap();
        let pointers: Vec<String> = serde_json::from_str(&text(format!("data-integrity/{selected}"))).unwrap();
        let step = |step: &str| step.parse::<usize>().map_or(step.into(), Into::into);
        let path = |pointer: &String| ClaimPath(pointer.split('/').skip(1).map(step).collect());
        let requested: Vec<ClaimPath> = pointers.iter().map(path).collect();

        let mut credential = crate::format::Credential::new(crate::Format::LdpVc, "", base.document.clone().into());
        credential.selectively_disclosable = proofs(&cx, &base).await.unwrap();
        let revealed: Vec<ClaimPath> = credential.revealed(&requested).into_iter().map(|claim| claim.path).collect();
        let (document, proof) =
            selective::derive(&Contexts::default(), &base.document, &base.proofs[0], &revealed, None, b"").unwrap();
        // An ECDSA derivation has no randomness, so the whole proof must match.
        let is_same_proof = folder.starts_with("bbs") || proof.members == expected.proofs[0].members;
        tally.expect(folder, document == expected.document && is_same_proof);
        tally.case(folder, proofs(&cx, &SecuredDocument::with(document, proof)).await);
    }
    tally.finish();
}

/// Reads N-Quads. Gives the names of the blank nodes too.
fn parse_quads(source: &str) -> (Vec<Quad>, Vec<String>) {
    let token = Regex::new(r#"<[^>]*>|_:[^\s.]+|"(?:[^"\\]|\\.)*"(?:@[\w-]+|\^\^<[^>]*>)?"#).unwrap();
    let mut names = Vec::<String>::new();
    let mut node = |text: &str| match text.parse::<oxrdf::Term>().unwrap() {
        oxrdf::Term::BlankNode(blank) => {
            let known = names.iter().position(|name| name == blank.as_str());
            Node::Blank(known.unwrap_or_else(|| {
                names.push(blank.into_string());
                names.len() - 1
            }))
        }
        oxrdf::Term::NamedNode(iri) => Node::iri(iri.as_str()),
        oxrdf::Term::Literal(literal) => {
            Node::literal(literal.value(), literal.to_string().rsplit('"').next().unwrap())
        }
    };
    let mut quads = Vec::new();
    for line in source.lines().filter(|line| !line.starts_with('#')) {
        let mut nodes = token.find_iter(line).map(|found| node(found.as_str()));
        if let (Some(subject), Some(predicate), Some(object)) = (nodes.next(), nodes.next(), nodes.next()) {
            quads.push(Quad { subject, predicate, object, graph: nodes.next() });
        }
    }
    (quads, names)
}

#[test]
#[ignore = "needs the public vectors"]
fn rdf_canon() {
    let mut tally = Tally::new("rdf-canon");
    for entry in vectors::json("rdf-canon/manifest.jsonld")["entries"].as_array().unwrap() {
        let file = |member: &str| text(format!("rdf-canon/{}", entry[member].as_str().unwrap()));
        let hash = if entry["hashAlgorithm"] == "SHA384" { SHA_384 } else { SHA_256 };
        let (quads, names) = parse_quads(&file("action"));
        let quads: Vec<&Quad> = quads.iter().collect();
        let holds = if entry["type"] == "rdfc:RDFC10MapTest" {
            let order = rdfc::canonical_order(&quads, hash).unwrap().into_iter().enumerate();
            let issued: HashMap<_, _> = order.map(|(at, blank)| (names[blank].clone(), format!("c14n{at}"))).collect();
            issued == serde_json::from_str(&file("result")).unwrap()
        } else {
            rdfc::canonicalize(&quads, hash).unwrap() == file("result")
        };
        tally.expect(entry["id"].as_str().unwrap(), holds);
    }
    tally.finish();
}

#[tokio::test]
#[ignore = "needs the public vectors"]
async fn field() {
    let mosip = |name: &str| vectors::json(format!("field/mosip/{name}.json"));
    let by_id = |document: Value| (document["id"].as_str().unwrap().to_owned(), document);
    let contexts = BTreeMap::from([
        ("https://piyush7034.github.io/my-files/farmer.json".to_owned(), mosip("farmer-context")),
        ("https://holashchand.github.io/test_project/insurance-context.json".to_owned(), mosip("insurance-context")),
    ]);
    let did_documents = Arc::new(["didIdentityServiceKey", "didMockKey"].map(mosip).map(by_id).into());
    let cx = Context { did_documents, jsonld_contexts: Arc::new(contexts), ..context().at("2025-12-01T00:00:00Z") };
    let mut tally = Tally::new("field, JSON-LD");
    for (name, check, refusal) in [
        ("mosip/Ed25519Signature2020SignedSunbirdVC", "signature", None),
        ("mosip/Ed25519Signature2018SignedVP-didKey", "holder_proof", None),
        ("mosip/JsonWebSignature2020SignedVP-didJws", "holder_proof", None),
        ("mosip/JsonWebSignature2020SignedVP-didJws", "credential[0].signature", None),
        ("spruce/alumni_vc", "signature", None),
        ("mosip/ES256KSignedMockVC", "signature", Some("offline")),
        ("mosip/Ed25519Signature2018SignedVC-did", "signature", Some("offline")),
        // No context of the document defines its proof type.
        ("mosip/Ed25519Signature2020SignedVP-didKey", "holder_proof", Some("unsigned_data")),
        // `assertionMethod` lists the DID, and no key.
        ("mosip/mosipRevokedStatusList", "signature", Some("key_not_authorised")),
        ("mosip/mosipUnrevokedStatusList", "signature", Some("key_not_authorised")),
        // Its proof type is misspelled.
        ("spruce/vehicle_title", "signature", Some("unsupported_proof_suite")),
    ] {
        let raw = text(format!("field/{name}.json"));
        let mut examined =
            if is_presentation(&raw) { examine_presentation(&cx, &raw, None).await } else { examine(&cx, &raw).await };
        examined.checks.0.retain(|found| found.name == check);
        let outcome = examined.checks.verdict(&[check]).err();
        if refusal == Some("offline") && outcome.as_ref().is_some_and(|error| error.code() == "offline") {
            tally.exclude(name, "it is read, but its issuer's DID document is not among the vectors");
        } else {
            tally.expect(
                name,
                !examined.credentials.is_empty() && outcome.as_ref().map(|error| error.code()) == refusal,
            );
        }
    }
    tally.finish();
}

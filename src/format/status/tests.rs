use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use openssl::bn::BigNum;
use openssl::rsa::Rsa;
use serde_json::{Value, json};

use super::*;
use crate::crypto::cbor::{self, Cbor};
use crate::crypto::{Algorithm, Anchor, Signer, cose};
use crate::encoding::{b64url, from_b64url};
use crate::format::{Format, decode};
use crate::net::Response;
use crate::test_issuer::authority::{Identity, Profile};
use crate::test_issuer::status_list::{self, ListKind, Publisher};
use crate::test_issuer::{Blueprint, issue, jwt_vc};

const URL: &str = "https://status.example/1";
const MARKED: [(usize, Status); 1] = [(9, Status::Revoked)];

/// An issuer and its list.
struct Fixture {
    root: Identity,
    blueprint: Blueprint,
    list: Publisher,
}

impl Fixture {
    fn new(format: Format, kind: ListKind) -> Self {
        let root = Identity::root("Root").unwrap();
        let blueprint = Blueprint::sample(format, &root, &Signer::generate(Algorithm::ES256).unwrap());
        let Blueprint { issuer, signer, chain, .. } = blueprint.clone();
        Self { root, blueprint, list: Publisher { kind, url: URL.to_owned(), issuer, signer, chain } }
    }

    async fn credential(&self, index: usize) -> Credential {
        let cx = Context::offline();
        let status = Some(self.list.reference(index));
        decode(&cx, &issue(&cx, &Blueprint { status, ..self.blueprint.clone() }).await.unwrap()).unwrap()
    }

    /// The list as a JWT, after `change` to its claims.
    async fn jwt(&self, change: impl FnOnce(&mut Value)) -> String {
        let Publisher { kind, issuer, signer, chain, .. } = &self.list;
        let mut claims = self.list.claims(&Context::offline(), &MARKED).unwrap();
        change(&mut claims);
        let typ = if *kind == ListKind::Token { "statuslist+jwt" } else { "JWT" };
        jwt_vc::sign_as(issuer, signer, chain, typ, &claims).await.unwrap()
    }

    async fn cwt(&self, media_type: &str) -> Vec<u8> {
        let json =
            Publisher { kind: ListKind::Token, ..self.list.clone() }.claims(&Context::offline(), &MARKED).unwrap();
        let compressed = from_b64url(json["status_list"]["lst"].as_str().unwrap(), "it").unwrap();
        let list = cbor::map([("bits", 2.into()), ("lst", Cbor::Bytes(compressed))]);
        self.cwt_with(media_type, 65533, list).await
    }

    async fn cwt_with(&self, media_type: &str, claim: i64, list: Cbor) -> Vec<u8> {
        let claims = Cbor::Map(vec![(2.into(), URL.into()), (6.into(), 0.into()), (claim.into(), list)]);
        let mut protected = vec![(token::TYPE_LABEL.into(), media_type.into())];
        protected.extend((!self.list.chain.is_empty()).then(|| cose::x5chain(&self.list.chain)));
        let headers = cose::Headers { protected, ..Default::default() };
        let signed = cose::sign(&self.list.signer, headers, cbor::encode(&claims).unwrap()).await.unwrap();
        cbor::encode(&Cbor::Tag(18, signed.into())).unwrap()
    }

    /// Has the list signed by a new certificate that names the issuer, with `more` after it in the chain.
    fn delegate(&mut self, authority: &Identity, more: &[&Identity]) {
        let leaf = authority
            .certify(&Profile { name: "Issuer", dns_names: &["issuer.example"], ..Profile::default() })
            .unwrap();
        self.list.chain = [&leaf].iter().chain(more).map(|link| link.certificate.clone()).collect();
        self.list.signer = leaf.signer;
    }
}

/// A host with this list and nothing else, and the count of its answers.
fn host(body: impl Into<Vec<u8>>) -> (Context, Arc<AtomicUsize>) {
    let body = body.into();
    let count = Arc::new(AtomicUsize::new(0));
    let counted = count.clone();
    let cx = Context::scripted(move |request| {
        counted.fetch_add(1, Ordering::Relaxed);
        if request.url == URL { Response::of(200, "text/plain", body.clone()) } else { Response::empty(404) }
    });
    (cx, count)
}

async fn state(body: impl Into<Vec<u8>>, credential: &Credential) -> Status {
    check(&host(body).0, credential).await.state
}

async fn assert_unknown(body: impl Into<Vec<u8>>, credential: &Credential, why: &str) {
    let report = check(&host(body).0, credential).await;
    assert!(report.state == Status::Unknown && report.detail.contains(why), "{why}: {report:?}");
}

#[tokio::test]
async fn a_token_list_serves_every_format() {
    for format in Format::ALL {
        let fixture = Fixture::new(format, ListKind::Token);
        let marked = [(9, Status::Revoked), (10, Status::Suspended)];
        let (_, jwt) = fixture.list.publish(&Context::offline(), &marked).await.unwrap();
        for (index, expected) in [(8, Status::Valid), marked[0], marked[1]] {
            assert_eq!(state(jwt.clone(), &fixture.credential(index).await).await, expected, "{format}");
        }
        assert_eq!(
            state(fixture.cwt("application/statuslist+cwt").await, &fixture.credential(9).await).await,
            Status::Revoked
        );
    }
}

#[test]
fn the_two_families_count_bits_from_opposite_ends() {
    let bits = bits::Bits(vec![0b1100_0001, 0b1000_0000]);
    let low = |index, size| bits.low_first(index, size).unwrap();
    assert_eq!([low(0, 1), low(1, 1), low(3, 2), low(1, 4), low(1, 8)], [1, 0, 3, 12, 128]);
    let high = |index, size| bits.high_first(index, size).unwrap();
    assert_eq!([high(1, 1), high(2, 1), high(3, 2), high(2, 3)], [1, 0, 1, 3]);
    assert!(bits.low_first(16, 1).is_err() && bits.high_first(5, 3).is_err() && bits.low_first(u64::MAX, 8).is_err());
}

#[tokio::test]
async fn a_faulty_token_list_is_unknown() {
    let fixture = Fixture::new(Format::DcSdJwt, ListKind::Token);
    let credential = fixture.credential(8).await;
    let list = |bits: u8, bytes: &[u8]| json!({"bits": bits, "lst": b64url(status_list::compress(ListKind::Token, bytes).unwrap())});
    let whole = status_list::compress(ListKind::Token, &[0; 64]).unwrap();
    for (claim, value, why) in [
        ("sub", json!("https://status.example/2"), "`sub`"),
        ("exp", json!(1), "expired"),
        ("exp", json!("never"), "not a number"),
        ("iat", json!(9_000_000_000_u64), "not valid before"),
        ("status_list", list(3, &[0; 9]), "`bits`"),
        ("status_list", list(1, &[0]), "too short"),
        ("status_list", list(8, &[3; 9]), "no general meaning"),
        ("status_list", list(1, &vec![0; bits::MAX_LIST_BYTES + 1]), "inflates"),
        ("status_list", json!({"bits": 1, "lst": "AAAA"}), "decompressed"),
        ("status_list", json!({"bits": 1, "lst": b64url(&whole[..whole.len() - 4])}), "decompressed"),
    ] {
        assert_unknown(fixture.jwt(|claims| claims[claim] = value).await, &credential, why).await;
    }
    let Publisher { issuer, signer, chain, .. } = &fixture.list;
    let claims = fixture.list.claims(&Context::offline(), &[]).unwrap();
    assert_unknown(jwt_vc::sign_as(issuer, signer, chain, "JWT", &claims).await.unwrap(), &credential, "`typ`").await;
    assert_unknown(fixture.cwt("application/cwt").await, &credential, "type").await;
    let header = b64url(r#"{"alg":"none","typ":"statuslist+jwt"}"#);
    assert_unknown(format!("{header}.{}.", b64url(claims.to_string())), &credential, "not signed").await;
    assert_unknown("<html>", &credential, "not a JWT").await;
    assert_eq!(check(&Context::offline(), &credential).await.state, Status::Unknown);
}

#[tokio::test]
async fn a_strangers_list_is_unknown() {
    for (format, kind) in Format::ALL
        .map(|format| (format, ListKind::Token))
        .into_iter()
        .chain([(Format::JwtVcJson, ListKind::Bitstring)])
    {
        let mut fixture = Fixture::new(format, kind);
        let stranger = Fixture::new(format, kind);
        let credential = fixture.credential(8).await;
        assert_unknown(stranger.jwt(|_| ()).await, &credential, "signed neither").await;
        assert_eq!(state(stranger.cwt("statuslist+cwt").await, &credential).await, Status::Unknown);
        // The issuer's name and chain, and another key.
        fixture.list.signer = stranger.list.signer;
        assert_eq!(state(fixture.jwt(|_| ()).await, &credential).await, Status::Unknown);
        assert_eq!(state(fixture.cwt("statuslist+cwt").await, &credential).await, Status::Unknown);
    }
}

#[tokio::test]
async fn another_signer_counts_only_under_the_same_authority() {
    for format in [Format::MsoMdoc, Format::DcSdJwt] {
        let mut fixture = Fixture::new(format, ListKind::Token);
        let mut credential = fixture.credential(8).await;
        let root = fixture.root.clone();
        let other = Identity::root("Root").unwrap();
        let both: Vec<_> = [root.anchors().to_vec(), other.anchors().to_vec()].concat();
        for (authority, carried, anchors, expected) in [
            (&root, &[][..], &both[..], Status::Valid),
            (&root, &[&root], &[], Status::Valid),
            (&root, &[], &[], Status::Unknown),
            (&other, &[&other], &[], Status::Unknown),
            (&other, &[&root], &[], Status::Unknown),
            (&other, &[&other, &root], &[], Status::Unknown),
        ] {
            fixture.delegate(authority, carried);
            let cx = Context { anchors: anchors.into(), ..host(fixture.jwt(|_| ()).await).0 };
            assert_eq!(check(&cx, &credential).await.state, expected, "{format}");
        }
        let neighbour =
            other.certify(&Profile { name: "Other", dns_names: &["other.example"], ..Profile::default() }).unwrap();
        fixture.list.signer = neighbour.signer;
        fixture.list.chain = vec![neighbour.certificate];
        let cx = Context { anchors: both.into(), ..host(fixture.cwt("statuslist+cwt").await).0 };
        assert_eq!(check(&cx, &credential).await.state, Status::Unknown);
        for (named, expected) in [(&other, Status::Valid), (&root, Status::Unknown)] {
            credential.status[0].entry["certificate"] = b64url(&named.certificate.der).into();
            assert_eq!(check(&cx, &credential).await.state, expected);
        }
    }
}

#[tokio::test]
async fn an_authority_stays_the_same_under_a_later_certificate() {
    let mut fixture = Fixture::new(Format::DcSdJwt, ListKind::Token);
    let now = Context::offline().now();
    let validity = Some((now.plus(-900), now.plus(-600)));
    let authority = Profile { name: "Middle", is_authority: true, ..Profile::default() };
    let later = fixture.root.certify(&authority).unwrap();
    let ended = fixture.root.certify_key(later.signer.clone(), &Profile { validity, ..authority }).unwrap();
    let signer = ended.certify(&Profile { name: "Signer", validity, ..Profile::default() }).unwrap();
    fixture.blueprint.chain = vec![signer.certificate, ended.certificate];
    fixture.blueprint.signer = signer.signer;
    fixture.delegate(&later, &[&later]);
    assert_eq!(state(fixture.jwt(|_| ()).await, &fixture.credential(9).await).await, Status::Revoked);
}

#[tokio::test]
async fn a_withdrawal_under_a_replaced_chain_does_not_pass_to_the_genuine_mdoc() {
    let mut fixture = Fixture::new(Format::MsoMdoc, ListKind::Token);
    let mut genuine = fixture.credential(8).await;
    genuine.evaluate_issuer_trust(&Context { anchors: fixture.root.anchors(), ..Context::offline() });
    let profile = Profile { name: "Signer", ..Profile::default() };
    let stranger = Identity::root("Stranger").unwrap();
    fixture.blueprint.chain =
        vec![stranger.certify_key(fixture.blueprint.signer.clone(), &profile).unwrap().certificate];
    let rewrapped = fixture.credential(8).await;
    assert!(!shares_entries(&rewrapped, &genuine));
    assert!(shares_entries(&genuine, &rewrapped) && shares_entries(&rewrapped, &rewrapped));
}

#[tokio::test]
async fn a_withdrawal_passes_to_no_namesake_and_no_entry_of_another_kind() {
    let [ours, theirs] = [(); 2].map(|()| Fixture::new(Format::MsoMdoc, ListKind::Token));
    let cx = Context {
        anchors: [ours.root.anchors().to_vec(), theirs.root.anchors().to_vec()].concat().into(),
        ..Context::offline()
    };
    let mut credentials = [ours.credential(8).await, theirs.credential(8).await];
    for credential in &mut credentials {
        credential.evaluate_issuer_trust(&cx);
    }
    assert!(credentials[0].issuer_proven && credentials[0].issuer == credentials[1].issuer);
    assert!(!shares_entries(&credentials[1], &credentials[0]));

    let entry =
        json!({"uri": URL, "idx": 1, "statusListCredential": "https://other.example/1", "statusListIndex": "7"});
    let with_kind = |kind: &str| Credential {
        status: vec![StatusReference { kind: kind.into(), entry: entry.clone() }],
        ..credentials[0].clone()
    };
    assert!(!shares_entries(&with_kind("status_list"), &with_kind("StatusList2021Entry")));
    let mut wider = with_kind("BitstringStatusListEntry");
    wider.status[0].entry["statusSize"] = 2.into();
    assert!(!shares_entries(&with_kind("BitstringStatusListEntry"), &wider));
    let mut plain = with_kind("status_list");
    plain.status[0].entry = json!({"uri": URL, "idx": 1});
    assert!(shares_entries(&with_kind("status_list"), &plain));
}

#[tokio::test]
async fn a_withdrawal_does_not_pass_on_by_a_certificate_that_an_x5u_host_made() {
    let fixture = Fixture::new(Format::DcSdJwt, ListKind::Token);
    let genuine = fixture.credential(8).await;
    let profile = Profile { name: "Signer", ..Profile::default() };
    let hosts_own = Identity::root("Host").unwrap().certify_key(fixture.blueprint.signer.clone(), &profile).unwrap();
    let mut fetched = genuine.clone();
    fetched.resources.insert("x5u".to_owned(), hosts_own.x5c());
    assert!(shares_entries(&genuine, &fetched) && !shares_entries(&fetched, &genuine));
}

#[tokio::test]
async fn an_rsa_authority_on_the_path_counts_however_often_it_is_in_the_chain() {
    let mut fixture = Fixture::new(Format::MsoMdoc, ListKind::Token);
    let authority = Profile { name: "Middle", is_authority: true, ..Profile::default() };
    let middle = fixture.root.certify_key(Signer::generate(Algorithm::RS256).unwrap(), &authority).unwrap();
    let signer = middle.certify(&Profile { name: "Signer", ..Profile::default() }).unwrap();
    fixture.blueprint.chain = vec![signer.certificate, middle.certificate.clone(), middle.certificate.clone()];
    fixture.blueprint.signer = signer.signer;
    fixture.delegate(&middle, &[]);
    let cx = Context { anchors: fixture.root.anchors(), ..host(fixture.jwt(|_| ()).await).0 };
    assert_eq!(check(&cx, &fixture.credential(9).await).await.state, Status::Revoked);
}

#[tokio::test]
async fn a_signer_below_a_sub_authority_of_the_certifier_does_not_count() {
    let mut fixture = Fixture::new(Format::MsoMdoc, ListKind::Token);
    let credential = fixture.credential(8).await;
    let below = fixture.root.certify(&Profile { name: "Tenant", is_authority: true, ..Profile::default() }).unwrap();
    fixture.delegate(&below, &[&below]);
    let cx = Context { anchors: fixture.root.anchors(), ..host(fixture.jwt(|_| ()).await).0 };
    assert_eq!(check(&cx, &credential).await.state, Status::Unknown);
}

/// A `vc+cose` credential, verified, after its holder has put `leaf` beside the signature.
async fn with_unprotected_chain(genuine: &Credential, leaf: &Identity) -> Credential {
    let mut message = cbor::decode(&from_b64url(&genuine.raw, "it").unwrap(), "it").unwrap();
    let parts = if let Cbor::Tag(_, inner) = &mut message { inner } else { &mut message };
    parts.as_array_mut().unwrap()[1] = Cbor::Map(vec![cose::x5chain(std::slice::from_ref(&leaf.certificate))]);
    Credential::clone(
        &crate::format::verify(&Context::offline(), &b64url(cbor::encode(&message).unwrap())).await.unwrap(),
    )
}

fn rsa_key(exponent: u32) -> Signer {
    let key = Rsa::generate_with_e(2048, &BigNum::from_u32(exponent).unwrap()).unwrap();
    Signer::from_private_key(&key.private_key_to_pem().unwrap()).unwrap()
}

#[tokio::test]
async fn an_unsigned_certificate_beside_a_did_counts_only_with_a_key_that_cannot_be_fitted() {
    for (exponent, counts) in [(65_537, true), (65_539, false)] {
        let mut fixture = Fixture::new(Format::VcCose, ListKind::Token);
        let key = rsa_key(exponent);
        fixture.blueprint.issuer = key.public().did_key().unwrap().0;
        fixture.blueprint.signer = key.clone();
        let leaf = fixture.root.certify_key(key, &Profile { name: "Issuer", ..Profile::default() }).unwrap();
        let altered = with_unprotected_chain(&fixture.credential(9).await, &leaf).await;
        assert_eq!(altered.signing_chain().unwrap().len(), usize::from(counts));
    }
}

#[tokio::test]
async fn a_chain_beside_a_did_that_nothing_signs_gives_no_authority() {
    let mut fixture = Fixture::new(Format::VcCose, ListKind::Token);
    let genuine = fixture.credential(9).await;
    let holders_own = Identity::root("Root").unwrap();
    let leaf = holders_own
        .certify_key(fixture.blueprint.signer.clone(), &Profile { name: "Issuer", ..Profile::default() })
        .unwrap();
    let altered = with_unprotected_chain(&genuine, &leaf).await;
    fixture.delegate(&holders_own, &[&holders_own]);
    assert_unknown(fixture.jwt(|_| ()).await, &altered, "signed neither").await;
}

#[tokio::test]
async fn an_rsa_authority_with_an_unusual_exponent_counts_only_as_an_anchor_for_the_type() {
    for (exponent, without_anchor) in [(65_537, Status::Valid), (3, Status::Unknown), (65_539, Status::Unknown)] {
        let root = Identity::root_with(rsa_key(exponent), "Root").unwrap();
        let mut fixture = Fixture::new(Format::DcSdJwt, ListKind::Token);
        fixture.blueprint = Blueprint::sample(Format::DcSdJwt, &root, &root.signer);
        let credential = fixture.credential(8).await;
        fixture.delegate(&root, &[&root]);
        let for_coupons = Anchor { types: vec!["coupon".to_owned()], ..Anchor::for_issuers(root.certificate.clone()) };
        for (anchors, expected) in [
            (Default::default(), without_anchor),
            ([for_coupons].into(), without_anchor),
            (root.anchors(), Status::Valid),
        ] {
            let cx = Context { anchors, ..host(fixture.jwt(|_| ()).await).0 };
            assert_eq!(check(&cx, &credential).await.state, expected, "{exponent}");
        }
    }
}

#[tokio::test]
async fn a_status_claim_that_names_no_mechanism_cannot_be_read() {
    let status = crate::format::jwt_vc::status_references(Some(&json!({})));
    let credential = Credential { status, ..Fixture::new(Format::DcSdJwt, ListKind::Token).credential(8).await };
    assert!(check(&Context::offline(), &credential).await.is_unknown_because_unreadable());
}

#[test]
fn not_to_have_tried_does_not_make_a_list_readable() {
    let untried = StatusReport::new(Status::Unknown, "offline", Context::offline().now());
    assert!(
        StatusReport { unreadable: true, ..untried.clone() }.updated_with(&untried).is_unknown_because_unreadable()
    );
}

#[tokio::test]
async fn a_certificate_speaks_for_a_web_issuer_only_if_trusted_and_naming_it() {
    let mut fixture = Fixture::new(Format::DcSdJwt, ListKind::Token);
    fixture.blueprint.chain.clear();
    let credential = fixture.credential(8).await;
    let root = fixture.root.clone();
    let named = fixture.jwt(|_| ()).await;
    assert_unknown(named.clone(), &credential, "signed neither").await;
    let nameless = root.certify(&Profile { name: "Other", ..Profile::default() }).unwrap();
    fixture.list.signer = nameless.signer;
    fixture.list.chain = vec![nameless.certificate];
    for (list, expected) in [(named, Status::Valid), (fixture.jwt(|_| ()).await, Status::Unknown)] {
        assert_eq!(check(&Context { anchors: root.anchors(), ..host(list).0 }, &credential).await.state, expected);
    }
}

#[tokio::test]
async fn w3c_lists_are_read_by_purpose() {
    let fixture = Fixture::new(Format::JwtVcJson, ListKind::Bitstring);
    for (kind, purpose, marked) in [
        ("BitstringStatusListEntry", "revocation", Status::Revoked),
        ("BitstringStatusListEntry", "refresh", Status::Valid),
        ("BitstringStatusListEntry", "message", Status::Unknown),
        ("StatusList2021Entry", "suspension", Status::Suspended),
        ("RevocationList2020Status", "revocation", Status::Revoked),
    ] {
        let list = fixture.jwt(|claims| {
            let subject = &mut claims["vc"]["credentialSubject"];
            subject["statusPurpose"] = purpose.into();
            if kind != "BitstringStatusListEntry" {
                subject["encodedList"] = subject["encodedList"].as_str().unwrap().strip_prefix('u').into();
            }
        });
        let list = list.await;
        for (index, expected) in [(9, marked), (14, Status::Valid)] {
            let mut credential = fixture.credential(index).await;
            let reference = &mut credential.status[0];
            reference.kind = kind.into();
            reference.entry["statusPurpose"] = purpose.into();
            if kind == "RevocationList2020Status" {
                reference.entry = json!({"revocationListIndex": index.to_string(), "revocationListCredential": URL});
            }
            assert_eq!(state(list.clone(), &credential).await, expected, "{kind} {purpose}");
        }
    }
}

#[tokio::test]
async fn a_faulty_w3c_list_is_unknown() {
    let fixture = Fixture::new(Format::JwtVcJson, ListKind::Bitstring);
    let credential = fixture.credential(8).await;
    let short = b64url(status_list::compress(ListKind::Bitstring, &[0; 100]).unwrap());
    for (pointer, value, why) in [
        ("/vc/credentialSubject/statusPurpose", json!("suspension"), "purpose"),
        ("/vc/credentialSubject/encodedList", json!(short), "too short"),
        ("/vc/type", json!("VerifiableCredential"), "not a status list"),
        ("/jti", json!("https://status.example/2"), "`id`"),
    ] {
        assert_unknown(fixture.jwt(|claims| *claims.pointer_mut(pointer).unwrap() = value).await, &credential, why)
            .await;
    }
    assert_unknown(fixture.jwt(|claims| claims["exp"] = 1.into()).await, &credential, "expired").await;
    for (member, value, why) in [
        ("statusListIndex", json!("131072"), "too short"),
        ("statusListIndex", json!("-1"), "statusListIndex"),
        ("statusSize", json!(0), "statusSize"),
        ("statusSize", json!(2), "too short"),
    ] {
        let mut credential = credential.clone();
        credential.status[0].entry[member] = value;
        assert_unknown(fixture.jwt(|_| ()).await, &credential, why).await;
    }
}

#[tokio::test]
async fn a_json_ld_list_is_verified_and_must_be_the_issuers() {
    let fixture = Fixture::new(Format::LdpVc, ListKind::Bitstring);
    let signed = async |by: &Fixture, marked: &[(usize, Status)]| {
        let cx = Context::offline();
        let claims = fixture.list.claims(&cx, marked).unwrap()["vc"]["credentialSubject"].clone();
        let credential_type = "BitstringStatusListCredential".to_owned();
        issue(&cx, &Blueprint { claims, credential_type, binding: None, ..by.blueprint.clone() }).await.unwrap()
    };
    let credential = fixture.credential(9).await;
    let genuine = signed(&fixture, &MARKED).await;
    assert_eq!(state(genuine.clone(), &credential).await, Status::Revoked);
    let strangers = signed(&Fixture::new(Format::LdpVc, ListKind::Bitstring), &[]).await;
    assert_unknown(strangers.clone(), &credential, "signed neither").await;
    let [mut cleared, blank]: [Value; 2] = [genuine, strangers].map(|text| serde_json::from_str(&text).unwrap());
    cleared["credentialSubject"] = blank["credentialSubject"].clone();
    assert_unknown(cleared.to_string(), &credential, "signature").await;
}

#[tokio::test]
async fn the_gravest_of_several_entries_decides() {
    let fixture = Fixture::new(Format::JwtVcJson, ListKind::Bitstring);
    let valid = fixture.list.reference(8);
    let revoked = fixture.list.reference(9);
    let unreadable = StatusReference { kind: "CredentialStatusList2017".into(), ..valid.clone() };
    let list = fixture.jwt(|_| ()).await;
    let credential = fixture.credential(8).await;
    for (status, expected) in [
        (vec![], Status::NotListed),
        (vec![valid.clone(), unreadable.clone()], Status::Unknown),
        (vec![valid.clone(), unreadable, revoked], Status::Revoked),
        (vec![valid; MAX_ENTRIES + 1], Status::Unknown),
    ] {
        assert_eq!(state(list.clone(), &Credential { status, ..credential.clone() }).await, expected);
    }
}

#[tokio::test]
async fn a_list_is_reused_for_its_lifetime_and_no_longer() {
    let fixture = Fixture::new(Format::JwtVcJson, ListKind::Token);
    let credential = fixture.credential(8).await;
    let now = Context::offline().now();
    for (lifetime, fetches) in [
        (json!({}), [1, 2, 3]),
        (json!({"ttl": 300}), [1, 1, 2]),
        // An expired list is asked for in the other media type too.
        (json!({"ttl": 900, "exp": now.plus(300).unix()}), [1, 1, 3]),
    ] {
        let extend = |claims: &mut Value| claims.as_object_mut().unwrap().extend(lifetime.as_object().unwrap().clone());
        let (cx, count) = host(fixture.jwt(extend).await);
        for (later, expected) in [0, 299, 300].into_iter().zip(fetches) {
            check(&Context { clock: Arc::new(now.plus(later)), ..cx.clone() }, &credential).await;
            assert_eq!(count.load(Ordering::Relaxed), expected, "{lifetime} after {later}");
        }
    }
}

#[tokio::test]
async fn a_kept_list_revokes_only_what_the_current_one_does() {
    let fixture = Fixture::new(Format::DcSdJwt, ListKind::Token);
    let earlier = fixture.jwt(|claims| claims["ttl"] = 300.into()).await;
    let (_, current) = fixture.list.publish(&Context::offline(), &[]).await.unwrap();
    let is_first = std::sync::atomic::AtomicBool::new(true);
    let cx = Context::scripted(move |_| {
        Response::of(
            200,
            "text/plain",
            if is_first.swap(false, Ordering::Relaxed) { earlier.clone() } else { current.clone() },
        )
    });
    for index in [8, 9] {
        assert_eq!(check(&cx, &fixture.credential(index).await).await.state, Status::Valid);
    }
}

#[tokio::test]
async fn a_kept_list_does_not_answer_for_another_issuer() {
    let fixture = Fixture::new(Format::DcSdJwt, ListKind::Token);
    let other = Fixture::new(Format::DcSdJwt, ListKind::Token);
    let (cx, _) = host(fixture.jwt(|claims| claims["ttl"] = 300.into()).await);
    let reports = check_all(&cx, &[&fixture.credential(8).await, &other.credential(8).await]).await;
    assert_eq!([reports[0].state, reports[1].state], [Status::Valid, Status::Unknown]);
}

#[tokio::test]
async fn many_credentials_share_one_fetch_even_a_failed_one() {
    let fixture = Fixture::new(Format::JwtVcJson, ListKind::Token);
    let credential = fixture.credential(9).await;
    for (body, expected, fetches) in
        [(fixture.jwt(|_| ()).await, Status::Revoked, 1), (String::new(), Status::Unknown, 2)]
    {
        let (cx, count) = host(body);
        assert!(check_all(&cx, &[&credential; 1000]).await.iter().all(|report| report.state == expected));
        assert_eq!(count.load(Ordering::Relaxed), fetches);
    }
}

mod serving;
mod twin;

use super::*;
use crate::format::fixture::Fixture;

fn limited(fixture: &Fixture, types: &[&str]) -> Context {
    let types = types.iter().map(ToString::to_string).collect();
    let anchor = Anchor { types, ..Anchor::for_issuers(fixture.root.certificate.clone()) };
    Context { anchors: [anchor].into(), ..fixture.cx.clone() }
}

#[tokio::test]
async fn judging_again_gives_what_verifying_would() {
    for format in [Format::DcSdJwt, Format::MsoMdoc, Format::JwtVcJson, Format::LdpVc] {
        let mut fixture = Fixture::new(format);
        let raw = fixture.issue().await;
        let mut held = fixture.verify(&raw).await.unwrap();
        let contexts = [
            (Context::offline(), false, false),
            (limited(&fixture, &["org.example.coupon"]), false, false),
            (limited(&fixture, &["org.example.coupon", "org.example.person"]), true, true),
            (fixture.cx.clone(), true, true),
        ];
        for (cx, is_trusted, is_proven) in contexts {
            held.evaluate_issuer_trust(&cx);
            fixture.cx = cx;
            assert!(held.has_trust_of(&fixture.verify(&raw).await.unwrap()), "{format}");
            // The W3C samples are from a DID.
            assert_eq!(held.trust.is_trusted(), is_trusted && !format.is_w3c(), "{format}");
            assert_eq!(held.issuer_proven, is_proven || format.is_w3c(), "{format}");
            assert_eq!(held.authority_key_ids.is_empty(), !held.trust.is_trusted(), "{format}");
        }
    }
}

#[tokio::test]
async fn another_name_for_the_type_confers_no_authority() {
    let fixture = Fixture::new(Format::DcSdJwt);
    let mut held = fixture.verify(&fixture.issue().await).await.unwrap();
    held.type_aliases.push("pid".to_owned());
    for (types, as_own, as_alias) in [
        (&["pid"][..], false, false),
        (&["org.example.person"], true, false),
        (&["org.example.person", "pid"], true, true),
        (&[], true, true),
    ] {
        held.evaluate_issuer_trust(&limited(&fixture, types));
        assert_eq!((held.is_trusted_as("org.example.person"), held.is_trusted_as("pid")), (as_own, as_alias));
    }
}

#[test]
fn the_base_type_twice_is_no_type_of_a_limited_anchor() {
    let mut credential = Credential::new(Format::JwtVcJson, "", serde_json::json!({}));
    credential.types = vec!["VerifiableCredential".to_owned(); 2];
    assert!(!credential.is_within_types(&["Coupon".to_owned()]));
}

#[tokio::test]
async fn a_chain_in_the_wrong_order_is_malformed_and_not_false() {
    for format in [Format::DcSdJwt, Format::MsoMdoc] {
        let mut fixture = Fixture::new(format);
        fixture.blueprint.chain.insert(0, fixture.root.certificate.clone());
        assert_eq!(fixture.refusal(&fixture.issue().await).await, "invalid_certificate", "{format}");
    }
}

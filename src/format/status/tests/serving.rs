//! Lists as hosts really serve them, and who else may sign one.

use super::*;
use crate::clock::Timestamp;
use crate::crypto::Anchor;
use crate::finding::Findings;

#[tokio::test]
async fn a_host_that_takes_one_media_type_or_has_one_good_form_is_read() {
    for format in [Format::DcSdJwt, Format::MsoMdoc] {
        let fixture = Fixture::new(format, ListKind::Token);
        let credential = fixture.credential(9).await;
        for (media_type, list) in
            [(token::JWT, fixture.jwt(|_| ()).await.into()), (token::CWT, fixture.cwt(token::CWT).await)]
        {
            for otherwise in [Response::empty(406), Response::of(200, "application/cwt", vec![0xd2, 0])] {
                let good = Response::of(200, media_type, Vec::clone(&list));
                let cx = Context::scripted(move |request| {
                    match request.headers.contains(&("accept".into(), media_type.into())) {
                        true => good.clone(),
                        false => otherwise.clone(),
                    }
                });
                assert_eq!(check(&cx, &credential).await.state, Status::Revoked, "{format} {media_type}");
            }
        }
    }
}

#[tokio::test]
async fn an_identifier_list_revokes_and_either_list_of_an_mdoc_will_do() {
    let fixture = Fixture::new(Format::MsoMdoc, ListKind::Token);
    let identifiers = cbor::map([("identifiers", Cbor::Map(vec![(Cbor::Bytes(vec![7]), Cbor::Map(Vec::new()))]))]);
    let list = fixture.cwt_with(identifiers::MEDIA_TYPE, identifiers::CLAIM, identifiers.clone()).await;
    let entry = |id: u8, uri: &str| StatusReference {
        kind: "identifier_list".into(),
        entry: json!({"id": b64url([id]), "uri": uri}),
    };
    let credential = fixture.credential(9).await;
    let naming = |status| Credential { status, ..credential.clone() };
    assert_eq!(state(list.clone(), &naming(vec![entry(7, URL)])).await, Status::Revoked);
    assert_eq!(state(list, &naming(vec![entry(8, URL)])).await, Status::Valid);

    let stranger = Fixture::new(Format::MsoMdoc, ListKind::Token);
    let foreign = stranger.cwt_with(identifiers::MEDIA_TYPE, identifiers::CLAIM, identifiers).await;
    assert_unknown(foreign, &naming(vec![entry(8, URL)]), "signed neither").await;
    assert_unknown(fixture.cwt(token::CWT).await, &naming(vec![entry(8, URL)]), "type").await;

    for (index, expected) in [(8, Status::Valid), (9, Status::Revoked)] {
        let both = naming(vec![entry(7, "https://status.example/gone"), fixture.list.reference(index)]);
        assert_eq!(state(fixture.cwt(token::CWT).await, &both).await, expected);
    }
}

#[tokio::test]
async fn another_anchor_speaks_for_the_issuer_only_within_its_types() {
    let mut fixture = Fixture::new(Format::DcSdJwt, ListKind::Token);
    let other = Identity::root("Other").unwrap();
    let credential = fixture.credential(9).await;
    fixture.delegate(&other, &[]);
    let list = fixture.jwt(|claims| claims["iss"] = "https://status.example".into()).await;
    for (types, expected) in [(vec![], Status::Revoked), (vec!["coupon".to_owned()], Status::Unknown)] {
        let anchors = [Anchor { types, ..Anchor::for_issuers(other.certificate.clone()) }].into();
        assert_eq!(check(&Context { anchors, ..host(list.clone()).0 }, &credential).await.state, expected);
    }
}

#[tokio::test]
async fn a_list_with_a_chain_is_judged_by_that_chain_alone() {
    let mut fixture = Fixture::new(Format::JwtVcJson, ListKind::Token);
    let credential = fixture.credential(8).await;
    assert_eq!(state(fixture.jwt(|_| ()).await, &credential).await, Status::Valid);
    // The key of the issuer's DID has signed it.
    fixture.list.chain = vec![Identity::root("Stranger").unwrap().certificate];
    assert_eq!(state(fixture.jwt(|_| ()).await, &credential).await, Status::Unknown);
}

#[tokio::test]
async fn strict_mode_refuses_a_list_that_it_tried_and_failed_to_read() {
    let credential = Fixture::new(Format::DcSdJwt, ListKind::Token).credential(8).await;
    let strict = |cx| Context { findings: Findings::new(true), ..cx };
    for (cx, code) in [
        (strict(host("<html>").0), Some("status_unknown")),
        (strict(Context::offline()), None),
        (host("<html>").0, None),
    ] {
        let refusal = check_readable(&cx, &check(&cx, &credential).await).err();
        assert_eq!(refusal.as_ref().map(Error::code), code);
    }
}

#[tokio::test]
async fn a_w3c_list_is_read_from_a_host_with_one_media_type() {
    let fixture = Fixture::new(Format::JwtVcJson, ListKind::Bitstring);
    for media_type in ["application/vc+jwt", "application/vc", "application/jwt", "application/vc+ld+json"] {
        let list = fixture.jwt(|_| ()).await;
        let cx = Context::scripted(move |request| match request.header_value("accept") == Some(media_type) {
            true => Response::of(200, media_type, list.clone()),
            false => Response::empty(406),
        });
        assert_eq!(check(&cx, &fixture.credential(9).await).await.state, Status::Revoked, "{media_type}");
    }
}

#[test]
fn nothing_undoes_a_revocation_and_no_older_list_a_suspension() {
    let said = |state, issued, unreadable| StatusReport {
        list_issued_at: Some(Timestamp::from_unix(issued)),
        unreadable,
        ..StatusReport::new(state, "", Timestamp::from_unix(9))
    };
    for (before, next, expected) in [
        (Status::Revoked, said(Status::Valid, 6, false), Status::Revoked),
        (Status::Suspended, said(Status::Valid, 6, false), Status::Valid),
        (Status::Suspended, said(Status::Valid, 4, false), Status::Suspended),
        (Status::Suspended, said(Status::Valid, 6, true), Status::Suspended),
        (Status::Suspended, said(Status::Revoked, 4, false), Status::Revoked),
        (Status::Valid, said(Status::Unknown, 6, true), Status::Unknown),
    ] {
        assert_eq!(said(before, 5, false).updated_with(&next).state, expected, "{before:?} {next:?}");
    }
}

#[tokio::test]
async fn a_self_made_chain_at_x5u_signs_no_list() {
    let mut fixture = Fixture::new(Format::DcSdJwt, ListKind::Token);
    let credential = fixture.credential(8).await;
    let root = fixture.root.clone();
    for (authority, expected) in [(&root, Status::Valid), (&Identity::root("Stranger").unwrap(), Status::Unknown)] {
        fixture.delegate(authority, &[]);
        let header = json!({"typ": "statuslist+jwt", "x5u": "https://status.example/chain"});
        let claims = fixture.list.claims(&Context::offline(), &[]).unwrap();
        let list = crate::crypto::jws::sign(&fixture.list.signer, header, &claims).await.unwrap();
        let pem = fixture.list.chain[0].to_pem().unwrap();
        let cx = Context::scripted(move |request| match request.url.as_str() {
            URL => Response::of(200, token::JWT, list.clone()),
            "https://status.example/chain" => Response::of(200, "text/plain", pem.clone()),
            _ => Response::empty(404),
        });
        assert_eq!(check(&Context { anchors: root.anchors(), ..cx }, &credential).await.state, expected);
    }
}

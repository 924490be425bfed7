use super::*;
use crate::crypto::jws;
use crate::finding::Findings;

/// An issuer under a path, with its metadata at `at`.
fn tenant(rig: Rig, identifier: &str, at: &str) -> (Rig, Value) {
    let mut metadata = rig.withdraw(METADATA);
    metadata["credential_issuer"] = identifier.into();
    rig.publish(at, metadata);
    rig.publish(&format!("{SERVER}/t"), server_metadata(identifier));
    let mut offer = offer();
    offer["credential_issuer"] = identifier.into();
    (rig, offer)
}

#[tokio::test]
async fn the_well_known_name_is_inserted_and_then_appended() {
    let inserted = format!("{METADATA}/t");
    let appended = format!("/t{METADATA}");
    let (rig, offer) = tenant(Rig::draft_13(), &url("/t"), &appended);
    rig.answer(&inserted, Response::of(200, "text/html", "<html>"));
    rig.obtain_by(&offer).await.unwrap();
    assert_eq!(rig.visited()[..2], [inserted, appended.clone()]);
    assert_eq!(rig.findings(), [""; 0]);

    let (mut rig, offer) = tenant(Rig::new(), &url("/t"), &appended);
    rig.obtain_by(&offer).await.unwrap();
    assert_eq!(rig.findings(), ["metadata_at_draft_address"]);
    rig.cx.findings = Findings::new(true);
    assert_eq!(failure(rig.open(&offer).await).spec(), Some("OpenID4VCI 1.0 §12.2.2"));
}

#[tokio::test]
async fn a_final_slash_is_part_of_the_identifier() {
    let (rig, mut offer) = tenant(Rig::new(), &url("/t/"), &format!("{METADATA}/t/"));
    rig.obtain_by(&offer).await.unwrap();
    assert_eq!(rig.visited()[..2], [format!("{METADATA}/t/"), format!("{SERVER}/t")]);
    assert_eq!(rig.proofs()[0].claims["aud"], url("/t/"));

    rig.publish(&format!("{METADATA}/t"), rig.withdraw(&format!("{METADATA}/t/")));
    rig.open(&offer).await.unwrap();
    offer["credential_issuer"] = url("/t").into();
    assert_eq!(failure(rig.open(&offer).await).code(), "issuer_mismatch");
}

#[tokio::test]
async fn metadata_about_another_party_is_refused() {
    let rig = Rig::new();
    rig.server(|server| server["issuer"] = "https://other.example".into());
    let error = rig.refusal().await;
    assert_eq!((error.code(), error.pointer(), error.step()), ("issuer_mismatch", Some("/issuer"), Step::Metadata));
    rig.metadata(|metadata| metadata["credential_issuer"] = "https://other.example".into());
    assert_eq!(rig.refusal().await.pointer(), Some("/credential_issuer"));
    rig.withdraw(METADATA);
    assert_eq!(rig.refusal().await.code(), "metadata_not_found");
    assert_eq!(failure(discover(&rig.cx, &url("?tenant=1"), None).await).code(), "invalid_identifier");
}

#[tokio::test]
async fn server_metadata_is_sought_in_all_its_places() {
    let openid = "/.well-known/openid-configuration";
    let places = [format!("{SERVER}/t"), format!("/t{SERVER}"), format!("/t{openid}"), format!("{openid}/t")];
    for (index, at) in places.iter().enumerate() {
        let (rig, offer) = tenant(Rig::new(), &url("/t"), &format!("{METADATA}/t"));
        rig.publish(at, rig.withdraw(&places[0]));
        rig.open(&offer).await.unwrap();
        assert_eq!((&rig.visited()[1..], rig.findings().len()), (&places[..=index], index.min(1)));
    }
    let rig = Rig::draft_13();
    rig.withdraw(SERVER);
    assert_eq!(rig.refusal().await.code(), "metadata_not_found");
    rig.metadata(|metadata| metadata["token_endpoint"] = url("/token").into());
    rig.obtain().await;
    assert_eq!(rig.findings(), ["server_metadata_missing"]);
}

#[tokio::test]
async fn a_separate_server_is_chosen_by_hint_or_by_grant() {
    let rig = Rig::new();
    let first = "https://first.example";
    let second = "https://second.example";
    rig.metadata(|metadata| metadata["authorization_servers"] = json!([first, second]));
    let mut able = server_metadata(second);
    able["grant_types_supported"] = json!([PRE_AUTHORIZED]);
    rig.publish(&format!("{first}{SERVER}"), server_metadata(first));
    rig.publish(&format!("{second}{SERVER}"), able);
    let redeemed = |server: &str| rig.requests(&format!("{server}/token")).len();

    rig.obtain().await;
    assert_eq!((redeemed(first), redeemed(second)), (0, 1));
    rig.obtain_by(&offer_with("authorization_server", first.into())).await.unwrap();
    assert_eq!((redeemed(first), redeemed(second)), (1, 1));
    let error = failure(rig.open(&offer_with("authorization_server", "https://third.example".into())).await);
    assert_eq!(error.code(), "unlisted_authorization_server");
    assert!(!rig.visited().iter().any(|place| place.contains("third")));

    rig.withdraw(&format!("{second}{SERVER}"));
    assert_eq!(rig.refusal().await.code(), "metadata_not_found");
    let found = sendable(discover(&rig.cx, ISSUER, None)).await.unwrap();
    assert_eq!(found.servers.iter().map(|(_, server)| server.is_ok()).collect::<Vec<_>>(), [true, false]);
    assert_eq!(found.issuer.version, IssuanceVersion::V1);
    assert_eq!(found.document["credential_issuer"], ISSUER);
}

fn members(body: &Value) -> String {
    body.as_object().unwrap().keys().map(String::as_str).collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn each_version_is_inferred_and_gets_only_its_own_request() {
    let d14 = Rig::draft_13();
    let d15 = Rig::new();
    let mut overridden = Rig::new();
    d14.batch(2);
    d15.pid(|pid| pid["claims"] = json!([{"path": ["given_name"]}]));
    overridden.options.version = Some("13".parse().unwrap());
    for (rig, version, shape) in [
        (Rig::draft_13(), "13", "format vct proof"),
        (d14, "14", "format vct proofs"),
        (d15, "15", "credential_configuration_id proof"),
        (Rig::new(), "1.0", "credential_configuration_id proofs"),
        (overridden, "13", "format vct proof"),
    ] {
        assert_eq!(rig.open(&offer()).await.unwrap().preview(&[]).version.to_string(), version);
        rig.obtain().await;
        assert_eq!((members(&rig.bodies("/credential")[0]).as_str(), rig.findings().len()), (shape, 0));
    }
    assert_eq!("12".parse::<IssuanceVersion>().unwrap_err().code(), "invalid_version");
}

#[tokio::test]
async fn the_token_response_settles_what_the_metadata_leaves_open() {
    let rig = Rig::new();
    rig.metadata(|metadata| remove(metadata, "nonce_endpoint"));
    rig.obtain().await;
    rig.token(json!({"c_nonce": "n"}));
    rig.obtain().await;
    let shapes: Vec<_> = rig.bodies("/credential").iter().map(members).collect();
    assert_eq!(shapes, ["credential_configuration_id proofs", "format vct proof"]);
    assert_eq!(rig.findings(), ["version_corrected"]);
}

/// The rig's metadata under a signature, naming the issuer "Signed".
async fn signed(rig: &Rig, edit: impl FnOnce(&mut Value, &mut Value, &mut Signer)) -> String {
    let mut identity = rig.root.certify(&Profile { name: "Registrar", ..Profile::default() }).unwrap();
    let mut claims = lock(&rig.peer).documents[METADATA].clone();
    claims["sub"] = ISSUER.into();
    claims["iat"] = 1.into();
    claims["display"] = json!([{"name": "Signed"}]);
    let mut header = json!({"typ": "openidvci-issuer-metadata+jwt", "x5c": identity.x5c()});
    edit(&mut header, &mut claims, &mut identity.signer);
    jws::sign(&identity.signer, header, &claims).await.unwrap()
}

async fn signer_and_name(rig: &Rig) -> (bool, Option<String>) {
    let preview = rig.open(&offer()).await.unwrap().preview(&[]);
    (preview.signed_by.is_some_and(|name| name.contains("Registrar")), preview.issuer_display.issuer_name)
}

#[tokio::test]
async fn signed_metadata_counts_only_under_an_anchor() {
    let mut rig = Rig::new();
    let compact = signed(&rig, |_, _, _| {}).await;
    let serve = |rig: &Rig| rig.answer(METADATA, Response::of(200, "application/jwt", compact.clone()));
    serve(&rig);
    assert_eq!(rig.refusal().await.code(), "untrusted_metadata");
    assert_eq!(rig.requests(METADATA)[0].header_value("accept"), Some("application/json"));

    rig.cx.anchors = Identity::root("Other").unwrap().anchors();
    serve(&rig);
    assert_eq!(signer_and_name(&rig).await, (false, None));
    rig.metadata(|metadata| metadata["signed_metadata"] = compact.as_str().into());
    assert_eq!(signer_and_name(&rig).await, (false, None));

    rig.cx.anchors = rig.root.anchors();
    std::sync::Arc::make_mut(&mut rig.cx.anchors)[0].types = vec!["coupon".to_owned()];
    assert_eq!(signer_and_name(&rig).await, (false, None));

    rig.cx.anchors = rig.root.anchors();
    assert_eq!(signer_and_name(&rig).await, (true, Some("Signed".into())));
    rig.metadata(|metadata| remove(metadata, "signed_metadata"));
    serve(&rig);
    assert_eq!(signer_and_name(&rig).await, (true, Some("Signed".into())));
}

#[tokio::test]
async fn forged_expired_or_foreign_signed_metadata_is_refused() {
    type Edit = fn(&mut Value, &mut Value, &mut Signer);
    let cases: [(Edit, &str); 6] = [
        (|_, _, signer| *signer = stranger(), "bad_signature"),
        (|header, _, _| header["alg"] = "none".into(), "unsigned"),
        (|_, claims, _| claims["sub"] = "https://other.example".into(), "subject_mismatch"),
        (|_, claims, _| claims["credential_issuer"] = "https://other.example".into(), "issuer_mismatch"),
        (|_, claims, _| claims["exp"] = 2.into(), "expired"),
        (|header, _, _| header["typ"] = "JWT".into(), "invalid_signed_metadata"),
    ];
    for (edit, code) in cases {
        let mut rig = Rig::new();
        rig.cx.anchors = rig.root.anchors();
        let compact = signed(&rig, edit).await;
        rig.answer(METADATA, Response::of(200, "application/jwt", compact.clone()));
        assert_eq!(rig.refusal().await.code(), code);
        // The drafts give it no `typ`.
        if code != "invalid_signed_metadata" {
            rig.metadata(|metadata| metadata["signed_metadata"] = compact.into());
            assert_eq!(rig.refusal().await.code(), code);
        }
    }
}

#[tokio::test]
async fn another_jwt_of_the_signer_does_not_make_metadata_signed() {
    type Edit = fn(&mut Value, &mut Value, &mut Signer);
    let cases: [(Edit, &str); 3] = [
        (|header, _, _| header["typ"] = "statuslist+jwt".into(), "invalid_signed_metadata"),
        (|_, claims, _| claims["vct"] = "coupon".into(), "invalid_signed_metadata"),
        (|_, claims, _| remove(claims, "credential_endpoint"), "signed_metadata_partial"),
    ];
    for (edit, code) in cases {
        let mut rig = Rig::new();
        rig.cx.anchors = rig.root.anchors();
        let compact = signed(&rig, edit).await;
        rig.metadata(|metadata| metadata["signed_metadata"] = compact.into());
        assert!(!signer_and_name(&rig).await.0 && rig.cx.findings.codes().contains(&code.to_owned()), "{code}");
    }
}

#[tokio::test]
async fn an_unsigned_server_under_its_earliest_name_leaves_metadata_unsigned() {
    let mut rig = Rig::new();
    rig.cx.anchors = rig.root.anchors();
    let compact = signed(&rig, |_, _, _| {}).await;
    rig.metadata(|metadata| {
        metadata["signed_metadata"] = compact.into();
        metadata["authorization_server"] = ISSUER.into();
    });
    assert!(rig.open(&offer()).await.unwrap().preview(&[]).signed_by.is_none());
}

//! Client identifiers and trust.

use super::*;
use crate::crypto::sha256;
use crate::crypto::{Anchor, Role};

const ELSEWHERE: &str = "https://other.example/response";

#[tokio::test]
async fn certificates_authenticate_under_each_prefix() {
    let shop = Shop::new();
    let hash = format!("x509_hash:{}", b64url(sha256(&shop.identity.certificate.der)));
    for client_id in [CLIENT_ID, &hash, &format!("x509_san_uri:{RESPONSE_URI}")] {
        let request = shop.signed(json!({"client_id": client_id})).await;
        let verifier = request.verifier();
        assert!(verifier.is_authenticated() && verifier.trust.is_trusted());
        assert_eq!((verifier.client_id.as_str(), verifier.name.as_deref()), (client_id, Some("Shop")));
        assert_eq!(verifier.anchor, Some(shop.root.certificate.fingerprint()));
    }
    let early = shop.signed(draft(&[("a", Format::DcSdJwt)], json!({}))).await;
    assert_eq!((early.verifier().client_id.as_str(), early.audience.as_str()), (CLIENT_ID, "shop.example"));
}

#[tokio::test]
async fn a_certificate_must_match_sign_and_own_the_response_uri() {
    let shop = Shop::new();
    for (changes, code) in [
        (json!({"client_id": "x509_san_dns:bank.example"}), "client_id_mismatch"),
        (json!({"client_id": "x509_san_uri:https://shop.example/"}), "client_id_mismatch"),
        (
            json!({"client_id": format!("x509_hash:{}", b64url(sha256(&shop.root.certificate.der)))}),
            "client_id_mismatch",
        ),
        (json!({"response_uri": ELSEWHERE}), "foreign_response_uri"),
        (json!({"response_uri": "https://shop.example.other.example/"}), "foreign_response_uri"),
        (json!({"response_uri": "https://shop.example@other.example/"}), "invalid_url"),
        (
            json!({"client_id": format!("x509_san_uri:{RESPONSE_URI}"), "response_uri": REQUEST_URI}),
            "foreign_response_uri",
        ),
        (
            json!({"response_mode": null, "response_uri": null, "redirect_uri": "app://shop.example/"}),
            "foreign_response_uri",
        ),
    ] {
        assert_eq!(shop.signed_refusal(changes.clone()).await, code, "{changes}");
    }
    let genuine = shop.sign(json!({}), json!({})).await;
    assert_eq!(shop.refusal(&forged(&genuine, &request(json!({"nonce": "n-2"})))).await, "bad_signature");
    assert_eq!(shop.refusal(&shop.sign(json!({"x5c": null}), json!({})).await).await, "unknown_key");
    assert_eq!(shop.refusal(&shop.sign(json!({"alg": "HS256"}), json!({})).await).await, "unsupported_algorithm");
}

#[tokio::test]
async fn an_unanchored_chain_is_refused_unless_allowed_by_name() {
    let mut shop = Shop::new();
    shop.cx.anchors = Identity::root("Another").unwrap().anchors();
    let object = shop.sign(json!({}), json!({})).await;
    shop.options.allow_untrusted = vec!["x509_san_dns:bank.example".into()];
    let error = shop.read(&object).await.unwrap_err();
    assert_eq!(error.code(), "untrusted_verifier");
    assert!(error.to_string().ends_with("--trust-verifier x509_san_dns:shop.example"));

    shop.options.allow_untrusted = vec![CLIENT_ID.into()];
    let allowed = shop.read(&object).await.unwrap();
    assert!(!allowed.verifier().trust.is_trusted() && allowed.verifier().anchor.is_none());
    assert_eq!(shop.refusal(&forged(&object, &request(json!({"nonce": "n-2"})))).await, "bad_signature");
    assert_eq!(shop.signed_refusal(json!({"response_uri": ELSEWHERE})).await, "foreign_response_uri");

    let odd = shop.sign(json!({}), json!({"client_id": format!("x509_san_uri:{RESPONSE_URI}")})).await;
    assert!(shop.read(&odd).await.unwrap_err().to_string().ends_with("--trust-verifier CLIENT_ID"));
}

#[tokio::test]
async fn an_unsigned_request_cannot_claim_an_identity() {
    let shop = Shop::new();
    let did = shop.identity.signer.public().did_key().unwrap().0;
    for (client_id, code) in [
        (CLIENT_ID, "unsigned_request"),
        ("x509_hash:abc", "unsigned_request"),
        ("verifier_attestation:shop", "unsigned_request"),
        (&did, "unsigned_request"),
        (&format!("decentralized_identifier:{did}"), "unsigned_request"),
        ("origin:https://shop.example", "reserved_client_id"),
        ("web-origin:https://shop.example", "reserved_client_id"),
        ("shop", "unknown_verifier"),
        ("novel:shop", "unsupported_client_id_prefix"),
        ("openid_federation:https://shop.example", "unsupported_client_id_prefix"),
        ("redirect_uri:https://bank.example/response", "foreign_response_uri"),
        ("https://bank.example/response", "foreign_response_uri"),
    ] {
        let claims = request(json!({"client_id": client_id}));
        for text in [link(&claims), claims.to_string(), alg_none(&claims)] {
            assert_eq!(shop.refusal(&text).await, code, "{client_id}");
        }
    }
}

#[tokio::test]
async fn a_scheme_cannot_borrow_a_prefixed_identifier() {
    let shop = Shop::new();
    let did = "did:web:bank.example";
    let borrowed =
        json!({"client_id": did, "client_id_scheme": "redirect_uri", "response_mode": null, "response_uri": null});
    assert_eq!(shop.refusal(&unsigned(borrowed)).await, "client_id_mismatch");
    assert_eq!(shop.refusal(&unsigned(json!({"client_id_scheme": "entity_id"}))).await, "unsupported_client_id_prefix");
    assert_eq!(shop.signed(json!({"client_id_scheme": "x509_san_dns"})).await.verifier().client_id, CLIENT_ID);
}

#[tokio::test]
async fn a_redirect_uri_client_is_unauthenticated_and_gives_the_response_uri() {
    let shop = Shop::new();
    let bare = json!({"client_id": RESPONSE_URI});
    for changes in
        [json!({"response_uri": null}), json!({"client_id": RESPONSE_URI, "client_id_scheme": "redirect_uri"}), bare]
    {
        let request = shop.read(&unsigned(changes)).await.unwrap();
        let verifier = request.verifier();
        assert!(!verifier.is_authenticated() && !verifier.trust.is_trusted());
        assert_eq!(
            (&verifier.client_id, verifier.response_to.as_str()),
            (&format!("redirect_uri:{RESPONSE_URI}"), RESPONSE_URI)
        );
    }
    assert_eq!(shop.cx.findings.codes(), ["client_id_without_prefix"]);
    assert_eq!(
        shop.signed_refusal(json!({"client_id": format!("redirect_uri:{RESPONSE_URI}")})).await,
        "unverifiable_request"
    );
}

#[tokio::test]
async fn a_did_signs_with_its_own_key() {
    let shop = Shop::new();
    let (did, kid) = shop.identity.signer.public().did_key().unwrap();
    let full = format!("decentralized_identifier:{did}");
    for client_id in [&did, &full] {
        let request = shop.read(&shop.sign(json!({"kid": kid}), json!({"client_id": client_id})).await).await.unwrap();
        assert_eq!((&request.verifier().client_id, request.verifier().authentication), (&full, Authentication::Did));
        assert_eq!(&request.audience, client_id);
    }
    let (victim, victim_kid) = Signer::generate(Algorithm::ES256).unwrap().public().did_key().unwrap();
    for (kid, code) in
        [(json!(kid), "client_id_mismatch"), (json!(victim_kid), "bad_signature"), (Value::Null, "unknown_key")]
    {
        assert_eq!(shop.refusal(&shop.sign(json!({"kid": kid}), json!({"client_id": victim})).await).await, code);
    }
    let url = json!({"client_id": "decentralized_identifier:https://shop.example/key"});
    assert_eq!(shop.signed_refusal(url).await, "invalid_request");
}

#[tokio::test]
async fn a_registered_verifier_uses_its_registered_keys_and_uris() {
    let mut shop = Shop::new();
    let jwks = |signer: &Signer| Some(json!({"keys": [signer.public().to_jwk()]}));
    shop.options.registered =
        vec![RegisteredVerifier { jwks: jwks(&shop.identity.signer), ..RegisteredVerifier::new("shop") }];
    let from_shop = json!({"client_id": "shop"});
    assert_eq!(shop.signed(from_shop.clone()).await.verifier().authentication, Authentication::RegisteredKey);
    let elsewhere = json!({"client_id": "shop", "response_uri": ELSEWHERE});
    shop.options.registered[0].response_uris = vec![RESPONSE_URI.into()];
    assert_eq!(shop.signed_refusal(elsewhere.clone()).await, "foreign_response_uri");
    assert_eq!(shop.refusal(&unsigned(from_shop.clone())).await, "unsigned_request");
    let stripped = format!("{}.{}.", b64url(r#"{"alg":"none"}"#), b64url(request(from_shop.clone()).to_string()));
    assert_eq!(shop.refusal(&stripped).await, "unsigned_request");

    shop.options.registered = vec![RegisteredVerifier::new("shop")];
    assert_eq!(shop.refusal(&unsigned(from_shop.clone())).await, "foreign_response_uri");
    shop.options.registered[0].response_uris = vec![RESPONSE_URI.into()];
    shop.options.registered[0].metadata.insert("client_name".into(), "Corner Shop".into());
    let renamed = json!({"client_id": "shop", "client_metadata": {"client_name": "Bank"}});
    let request = shop.read(&unsigned(renamed)).await.unwrap();
    assert_eq!(
        (request.verifier().is_authenticated(), request.verifier().name.as_deref()),
        (false, Some("Corner Shop"))
    );
    assert_eq!(shop.refusal(&unsigned(elsewhere)).await, "foreign_response_uri");

    shop.options.registered[0].jwks = jwks(&shop.root.signer);
    let own_keys = json!({"client_id": "shop", "client_metadata": {"jwks": jwks(&shop.identity.signer)}});
    assert_eq!(shop.signed_refusal(own_keys).await, "bad_signature");
    shop.options.registered[0].jwks = None;
    assert_eq!(shop.signed_refusal(from_shop).await, "unknown_key");
}

#[tokio::test]
async fn registration_lets_a_certified_verifier_answer_on_another_host() {
    let mut shop = Shop::new();
    shop.options.registered =
        vec![RegisteredVerifier { response_uris: vec![ELSEWHERE.into()], ..RegisteredVerifier::new(CLIENT_ID) }];
    assert_eq!(shop.signed(json!({"response_uri": ELSEWHERE})).await.verifier().response_to, ELSEWHERE);
    assert_eq!(shop.refusal(&link(&request(json!({"response_uri": ELSEWHERE})))).await, "unsigned_request");
}

#[tokio::test]
async fn an_attestation_must_be_trusted_current_and_about_this_key() {
    let mut shop = Shop::new();
    let profile = Profile { name: "Registrar", ..Profile::default() };
    let registrar = shop.root.certify(&profile).unwrap();
    let stranger = Identity::root("X").unwrap().certify(&profile).unwrap();
    let attested = async |shop: &Shop, by: &Identity, header: Value, changes: Value| {
        let header = merged(json!({"typ": "verifier-attestation+jwt", "x5c": by.x5c()}), header);
        let cnf = json!({"jwk": shop.identity.signer.public().to_jwk()});
        let claims = json!({"iss": "registrar", "sub": "shop", "exp": shop.cx.now().unix() + 60, "cnf": cnf});
        let jwt = jws::sign(&by.signer, header, &merged(claims, changes)).await.unwrap();
        shop.sign(json!({"jwt": jwt, "x5c": null}), json!({"client_id": "verifier_attestation:shop"})).await
    };
    let good = attested(&shop, &registrar, json!({}), json!({"redirect_uris": [RESPONSE_URI]})).await;
    assert_eq!(shop.refusal(&good).await, "untrusted_verifier");
    let anchor =
        |it: &Identity, roles: &[Role]| Anchor { roles: roles.into(), ..Anchor::for_issuers(it.certificate.clone()) };
    // A pinned verifier attests nobody, and neither does one whose authority certifies verifiers too.
    for anchors in
        [anchor(&registrar, &[Role::Verifier]), anchor(&shop.root, &[Role::Verifier, Role::VerifierAttestation])]
    {
        shop.cx.anchors = [anchors].into();
        assert_eq!(shop.refusal(&good).await, "untrusted_verifier");
    }
    // Nor does one that has another certificate for its pinned key.
    let pinned = shop.root.certify_key(registrar.signer.clone(), &profile).unwrap();
    shop.cx.anchors = [anchor(&shop.root, &[Role::VerifierAttestation]), anchor(&pinned, &[Role::Verifier])].into();
    assert_eq!(shop.refusal(&good).await, "untrusted_verifier");
    // An authority for attesters may be under one for verifiers.
    let registrars =
        shop.root.certify(&Profile { name: "Registrars", is_authority: true, ..Profile::default() }).unwrap();
    shop.cx.anchors = [anchor(&shop.root, &[Role::Verifier]), anchor(&registrars, &[Role::VerifierAttestation])].into();
    let below = attested(&shop, &registrars.certify(&profile).unwrap(), json!({}), json!({})).await;
    assert!(shop.read(&below).await.unwrap().verifier().trust.is_trusted());
    // An authority for verifiers is known by its key, under whatever certificate.
    let earlier = Some((shop.cx.now().plus(-200), shop.cx.now().plus(-100)));
    for (validity, for_attesters) in [(None, &registrars), (earlier, &shop.root)] {
        let twin = Profile { name: "Registrars", is_authority: true, validity, ..Profile::default() };
        let twin = shop.root.certify_key(registrars.signer.clone(), &twin).unwrap();
        shop.cx.anchors =
            [anchor(for_attesters, &[Role::VerifierAttestation]), anchor(&twin, &[Role::Verifier])].into();
        let attester = registrars.certify(&profile).unwrap();
        let x5c = crate::crypto::Certificate::to_x5c(&[attester.certificate.clone(), registrars.certificate.clone()]);
        let request = attested(&shop, &attester, json!({"x5c": x5c}), json!({})).await;
        assert_eq!(shop.refusal(&request).await, "untrusted_verifier");
    }
    shop.cx.anchors = [anchor(&shop.root, &[Role::VerifierAttestation])].into();
    assert!(shop.read(&good).await.unwrap().verifier().trust.is_trusted());
    shop.cx.anchors = [anchor(&shop.root, &[Role::Verifier]), anchor(&registrar, &[Role::VerifierAttestation])].into();
    assert!(shop.read(&good).await.unwrap().verifier().trust.is_trusted());
    let neighbour = shop.identity.clone();
    for (by, header, changes, code) in [
        (&neighbour, json!({}), json!({}), "untrusted_verifier"),
        (&stranger, json!({}), json!({}), "untrusted_verifier"),
        (&registrar, json!({"x5c": null}), json!({}), "untrusted_verifier"),
        (&stranger, json!({"x5c": registrar.x5c()}), json!({}), "bad_signature"),
        (&registrar, json!({"typ": "JWT"}), json!({}), "invalid_verifier_attestation"),
        (&registrar, json!({}), json!({"exp": null}), "invalid_verifier_attestation"),
        (&registrar, json!({}), json!({"exp": 1000}), "expired"),
        (&registrar, json!({}), json!({"sub": "bank"}), "client_id_mismatch"),
        (&registrar, json!({}), json!({"cnf": {"jwk": stranger.signer.public().to_jwk()}}), "bad_signature"),
        (&registrar, json!({}), json!({"redirect_uris": [ELSEWHERE]}), "foreign_response_uri"),
    ] {
        assert_eq!(shop.refusal(&attested(&shop, by, header, changes.clone()).await).await, code, "{changes}");
    }

    let jwks = json!({"keys": [stranger.signer.public().to_jwk()]});
    shop.options.attestation_issuers = vec![AttestationIssuer::new("registrar", jwks)];
    let configured = attested(&shop, &stranger, json!({"x5c": null}), json!({})).await;
    assert_eq!(shop.read(&configured).await.unwrap().verifier().authentication, Authentication::Attestation);
    assert_eq!(shop.refusal(&good).await, "bad_signature");
}

use super::*;
use crate::clock::{Clock, Timestamp};

/// A flow whose credential is deferred for an hour, with the clock stopped.
async fn deferred(rig: &mut Rig) -> Issuance {
    rig.wait(0);
    rig.once("/credential", 202, json!({"transaction_id": "t", "interval": 3600}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    assert!(rig.run(&mut flow).await.unwrap().is_empty());
    assert_eq!(rig.waiting(&flow), Waiting::Deferred { until: rig.cx.now().plus(3600) });
    flow
}

#[tokio::test]
async fn a_deferral_keeps_its_time_and_outlives_the_access_token() {
    let mut rig = Rig::new();
    rig.token(json!({"expires_in": 300, "refresh_token": "refresh-1"}));
    let mut flow = deferred(&mut rig).await;
    rig.wait(3600);
    rig.token(json!({"access_token": "access-2", "refresh_token": "refresh-2"}));
    rig.step(&mut flow).await.unwrap();
    assert!(rig.requests("/deferred").is_empty() && serde_json::to_string(&flow).unwrap().contains("refresh-2"));
    assert_eq!(rig.bodies("/token")[1], json!({"grant_type": "refresh_token", "refresh_token": "refresh-1"}));

    rig.once("/deferred", 202, json!({"transaction_id": "t", "interval": 7}));
    rig.run(&mut flow).await.unwrap();
    assert_eq!(rig.waiting(&flow), Waiting::Deferred { until: rig.cx.now().plus(7) });
    rig.issue("/deferred", |_| {}, wrapped);
    rig.step(&mut flow).await.unwrap();
    assert_eq!(rig.run(&mut flow).await.unwrap().len(), 1);
    let poll = &rig.requests("/deferred")[1];
    assert_eq!(
        (body(poll), poll.header_value("authorization")),
        (json!({"transaction_id": "t"}), Some("Bearer access-2"))
    );
    assert_eq!((rig.waiting(&flow), rig.findings().len()), (Waiting::Done, 0));
}

#[tokio::test]
async fn a_draft_says_pending_with_an_error() {
    let mut rig = Rig::draft_13();
    let mut flow = deferred(&mut rig).await;
    for (answer, seconds) in [(json!({}), 5), (json!({"interval": -3}), 1), (json!({"interval": 1e30}), 7 * 86_400)] {
        rig.once("/deferred", 400, json!({"error": "issuance_pending", "interval": answer.get("interval")}));
        rig.step(&mut flow).await.unwrap();
        assert_eq!(rig.waiting(&flow), Waiting::Deferred { until: rig.cx.now().plus(seconds) });
    }
    assert_eq!(rig.findings(), [""; 0]);
    rig.once("/deferred", 400, json!({"error": "invalid_transaction_id"}));
    assert_eq!((failure(rig.step(&mut flow).await).step(), rig.waiting(&flow)), (Step::Deferred, Waiting::Done));
}

#[tokio::test]
async fn the_copies_of_a_partly_deferred_batch_come_together() {
    let mut rig = Rig::draft_13();
    rig.options.copies = Some(3);
    rig.metadata(|metadata| metadata["batch_credential_endpoint"] = url("/batch").into());
    let answer = |all: Vec<String>| json!([{"credential": all[0]}, {"transaction_id": "a"}, {"transaction_id": "b"}]);
    rig.issue("/batch", |_| {}, move |all| json!({"credential_responses": answer(all)}));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    assert!(rig.run(&mut flow).await.unwrap().is_empty());
    rig.once("/deferred", 200, json!({"credential": mint(&rig.root, &rig.bodies("/batch")[0], |_| {})[1]}));
    rig.once("/deferred", 400, json!({"error": "invalid_transaction_id"}));
    rig.wait(5);
    assert_eq!(rig.run(&mut flow).await.unwrap()[0].copies.len(), 2);
    assert_eq!(rig.bodies("/deferred"), [json!({"transaction_id": "a"}), json!({"transaction_id": "b"})]);
}

#[tokio::test]
async fn a_refused_access_token_is_replaced_once() {
    let rig = Rig::new();
    for refusals in [1, 2] {
        rig.token(json!({"refresh_token": "refresh-1"}));
        (0..refusals).for_each(|_| rig.once("/credential", 401, json!({"error": "invalid_token"})));
        assert_eq!(rig.obtain_by(&offer()).await.is_ok(), refusals == 1);
        assert_eq!(rig.requests("/token").len(), 2 * refusals);
    }
}

#[tokio::test]
async fn refusing_the_token_and_the_nonce_by_turns_ends_the_flow() {
    let rig = Rig::new();
    rig.token(json!({"refresh_token": "refresh-1"}));
    for _ in 0..5 {
        rig.once("/credential", 401, json!({"error": "invalid_token"}));
        rig.once("/credential", 400, json!({"error": "invalid_nonce"}));
    }
    assert_eq!(rig.refusal().await.peer().unwrap().error.as_deref(), Some("invalid_token"));
    assert_eq!((rig.requests("/token").len(), rig.requests("/credential").len()), (2, 3));
}

#[tokio::test]
async fn a_token_is_replaced_again_after_a_pause() {
    for (status, error) in [(400, "issuance_pending"), (503, "temporarily_unavailable")] {
        let mut rig = Rig::draft_13();
        rig.token(json!({"refresh_token": "refresh-1"}));
        let mut flow = deferred(&mut rig).await;
        for _ in 0..2 {
            rig.wait(3600);
            rig.once("/deferred", 401, json!({"error": "invalid_token"}));
            rig.once("/deferred", status, json!({"error": error}));
            assert_eq!(rig.run(&mut flow).await.is_ok(), status == 400);
        }
        assert_eq!((rig.requests("/token").len(), flow.failures().len()), (3, 0));
    }
}

#[tokio::test]
async fn polls_that_outlast_their_interval_come_to_rest() {
    struct Moving(Mutex<Timestamp>);
    impl Clock for Moving {
        fn now(&self) -> Timestamp {
            *lock(&self.0)
        }
    }
    let mut rig = Rig::new();
    let pending = json!({"transaction_id": "t", "interval": 1});
    let clock = Arc::new(Moving(Mutex::new(rig.cx.now())));
    rig.cx.clock = clock.clone();
    rig.configure("other", |_| {});
    (0..2).for_each(|_| rig.once("/credential", 202, pending.clone()));
    let mut flow = rig.accepted(&offer_of(&["pid", "other"])).await.unwrap();
    rig.run(&mut flow).await.unwrap();
    for _ in 0..2 {
        let clock = clock.clone();
        let pending = pending.clone();
        rig.once_with("/deferred", move |_| {
            let later = clock.now().plus(2);
            *lock(&clock.0) = later;
            Response::of_json(202, &pending)
        });
    }
    rig.step(&mut flow).await.unwrap();
    assert_eq!(rig.requests("/deferred").len(), 2);
    assert_eq!(rig.waiting(&flow), Waiting::Deferred { until: clock.now().plus(1) });
}

#[tokio::test]
async fn a_dropped_connection_is_resumed_with_the_same_token_and_key() {
    let rig = Rig::new();
    rig.answer("/credential", Response::empty(0));
    let mut flow = rig.accepted(&offer()).await.unwrap();
    assert!(failure(rig.run(&mut flow).await).is_retryable());
    assert_eq!(rig.run(&mut flow).await.unwrap().len(), 1);
    let proofs = rig.proofs();
    assert_eq!((rig.requests("/token").len(), &proofs[0].header["jwk"]), (1, &proofs[1].header["jwk"]));
}

#[tokio::test]
async fn a_credential_that_cannot_be_verified_yet_is_kept() {
    let rig = Rig::new();
    let issuer = stranger();
    let keys = "/.well-known/jwt-vc-issuer";
    rig.publish(keys, json!({"issuer": ISSUER, "jwks": {"keys": [issuer.public().to_jwk()]}}));
    rig.once(keys, 500, json!({}));
    let root = rig.root.clone();
    rig.once_with("/credential", move |request| {
        let binding = bindings(&jwt_proofs(&body(request))[0]).pop();
        let sample = Blueprint::sample(Format::DcSdJwt, &root, &issuer);
        let blueprint = Blueprint { signer: issuer, chain: Vec::new(), binding, ..sample };
        Response::of_json(
            200,
            &wrapped(vec![test_issuer::issue(&Context::offline(), &blueprint).now_or_never().unwrap().unwrap()]),
        )
    });
    let mut flow = rig.accepted(&offer()).await.unwrap();
    let error = failure(rig.run(&mut flow).await);
    assert_eq!((error.step(), error.is_retryable()), (Step::Verification, true));
    assert_eq!((rig.run(&mut flow).await.unwrap().len(), rig.requests("/credential").len()), (1, 1));
}

#[tokio::test]
async fn a_renewal_hands_the_rotated_token_to_all_that_share_it() {
    let rig = Rig::new();
    rig.server(|server| server["dpop_signing_alg_values_supported"] = json!(["ES256"]));
    rig.configure("other", |_| {});
    rig.token(json!({"token_type": "DPoP", "refresh_token": "refresh-1"}));
    let mut first = rig.accepted(&offer_of(&["pid", "other"])).await.unwrap();
    let issued = rig.run(&mut first).await.unwrap();
    let [pid, mut other] = [0, 1].map(|index| issued[index].renewal.clone().unwrap());
    assert!(first.unused_keys().is_empty() && first.renewal_update().is_none());
    assert_eq!((pid.grant_id(), pid.keys().len()), (first.grant_id(), 1));

    let renew = async |renewal: &Renewal, next: &str| {
        rig.token(json!({"token_type": "DPoP", "refresh_token": next}));
        let stored = serde_json::from_value(json!(renewal)).unwrap();
        let mut flow = sendable(Issuance::from_renewal(&rig.cx, &stored)).await.unwrap();
        assert!(rig.step(&mut flow).await.unwrap().is_empty());
        let update = flow.renewal_update().unwrap();
        let again = rig.run(&mut flow).await.unwrap().remove(0);
        assert!(flow.renewal_update().is_none() && flow.unused_keys().is_empty());
        (update, again)
    };
    let (update, again) = renew(&pid, "refresh-2").await;
    assert_ne!(again.copies[0].0.bound_key(), issued[0].copies[0].0.bound_key());
    assert!(update.grant_id() == other.grant_id() && other.update(&update) && first.update(&other.to_update()));
    let (newer, again) = renew(&other, "refresh-3").await;
    assert!(again.configuration_id == "other" && other.update(&newer) && !other.update(&update));

    let requests = rig.requests("/token");
    assert_eq!([1, 2].map(|index| body(&requests[index])["refresh_token"].clone()), ["refresh-1", "refresh-2"]);
    header_jwt(&requests[2], "dpop", Some(&pid.keys()[0].public));

    rig.token(json!({"refresh_token": "unrelated"}));
    assert!(!rig.obtain().await.renewal.unwrap().update(&newer));
}

#[tokio::test]
async fn a_rotated_token_survives_a_refused_response_and_goes_to_no_other_server() {
    let rig = Rig::new();
    rig.token(json!({"refresh_token": "refresh-1"}));
    let mut renewal = rig.obtain().await.renewal.unwrap();
    rig.token(json!({"token_type": "mac", "refresh_token": "refresh-2"}));
    let mut flow = Issuance::from_renewal(&rig.cx, &renewal).await.unwrap();
    failure(rig.step(&mut flow).await);
    assert!(renewal.update(&flow.renewal_update().unwrap()) && json!(renewal).to_string().contains("refresh-2"));

    rig.metadata(|metadata| metadata["authorization_servers"] = json!(["https://other.example"]));
    assert_eq!(failure(Issuance::from_renewal(&rig.cx, &renewal).await).code(), "unlisted_authorization_server");
}

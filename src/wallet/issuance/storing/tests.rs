use serde_json::json;

use super::*;
use crate::crypto::Role;
use crate::format::{self, Format};
use crate::test_issuer::authority::{Identity, Profile};
use crate::test_issuer::{self, Blueprint};
use crate::wallet::Wallet;
use crate::wallet::tests::batches::{ID, bearer, empty_wallet, put_batch};

/// A wallet that trusts a root, and holds one credential from under it.
async fn holding() -> (Wallet, Identity, Blueprint) {
    let wallet = empty_wallet().await;
    let root = Identity::root("Root").unwrap();
    wallet.add_anchors(&root.certificate.der, &[Role::Issuer]).await.unwrap();
    let blueprint = bearer(Format::DcSdJwt, &root);
    put_batch(&wallet, &wallet.context().await.unwrap(), std::slice::from_ref(&blueprint)).await;
    (wallet, root, blueprint)
}

/// Stores a credential that was verified in `cx`, and gives its flow.
async fn deliver(wallet: &Wallet, cx: &Context, raw: &str, renews: Option<&str>, state: Status) -> IssuanceRecord {
    let copies = vec![(format::verify(cx, raw).await.unwrap(), None)];
    let issued = Issued {
        configuration_id: String::new(),
        credential_issuer: String::new(),
        copies,
        display: Default::default(),
        renewal: None,
    };
    let now = cx.now();
    let flow = json!({"issuer": "", "renews": renews, "credentials": [], "failures": [], "findings": [], "created_at": now, "advanced_at": now});
    let mut flow = serde_json::from_value(flow).unwrap();
    let mut batch = WriteBatch::default();
    let received = DeliveredCredential { issued, status: vec![StatusReport::new(state, "its list says so", now)] };
    wallet.issuance_flows().store_credential(&mut batch, &mut flow, &received).await.unwrap();
    wallet.vault.commit(batch).await.unwrap();
    flow
}

#[tokio::test]
async fn a_worse_successor_leaves_the_credential_in_place() {
    let (wallet, root, good) = holding().await;
    let cx = wallet.context().await.unwrap();
    let neighbour = root.certify(&Profile { name: "N", dns_names: &["other.example"], ..Profile::default() }).unwrap();
    let neighbours = Blueprint {
        issuer: "https://other.example".into(),
        signer: neighbour.signer,
        chain: vec![neighbour.certificate],
        ..good.clone()
    };
    let before = wallet.export(ID).await.unwrap();
    for (successor, state, why) in [
        (bearer(Format::DcSdJwt, &Identity::root("Root").unwrap()), Status::Valid, "not trusted"),
        (neighbours, Status::Valid, "another issuer"),
        (Blueprint { credential_type: "coupon".into(), ..good.clone() }, Status::Valid, "of the type"),
        (good.clone(), Status::Revoked, "its list says so"),
        (good.clone(), Status::Suspended, "its list says so"),
    ] {
        let raw = test_issuer::issue(&cx, &successor).await.unwrap();
        let error = deliver(&wallet, &cx, &raw, Some(ID), state).await.error.unwrap();
        assert!(error.code() == "renewal_worse" && error.to_string().contains(why), "{why}: {error}");
        assert_eq!(
            (wallet.export(ID).await.unwrap(), wallet.credential_store().list(None).await.unwrap().len()),
            (before.clone(), 1)
        );
    }
    let raw = test_issuer::issue(&cx, &good).await.unwrap();
    assert_eq!(deliver(&wallet, &cx, &raw, Some(ID), Status::Valid).await.credentials, [ID]);
    assert_eq!(wallet.export(ID).await.unwrap(), raw);
}

#[tokio::test]
async fn a_successor_that_is_not_valid_yet_is_stored_beside_it() {
    let (wallet, _, good) = holding().await;
    let cx = wallet.context().await.unwrap();
    let raw = test_issuer::issue(&cx, &Blueprint { valid_from: cx.now().plus(3600), ..good }).await.unwrap();
    let flow = deliver(&wallet, &cx, &raw, Some(ID), Status::Valid).await;
    assert_eq!(flow.findings[0].code, "renewal_not_yet_valid");
    assert!(wallet.credential(ID).await.unwrap().summary.presentable && flow.credentials != [ID]);
}

#[tokio::test]
async fn trust_is_that_of_the_anchors_at_the_commit() {
    let (wallet, root, good) = holding().await;
    let anchored = wallet.context().await.unwrap();
    wallet.remove_anchor(&root.certificate.fingerprint()).await.unwrap();
    let unanchored = wallet.context().await.unwrap();
    for (verified_in, is_trusted) in [(anchored, false), (unanchored, true)] {
        let raw = test_issuer::issue(&verified_in, &good).await.unwrap();
        let flow = deliver(&wallet, &verified_in, &raw, None, Status::Valid).await;
        assert_eq!(wallet.credential(&flow.credentials[0]).await.unwrap().summary.trust.is_trusted(), is_trusted);
        wallet.add_anchors(&root.certificate.der, &[Role::Issuer]).await.unwrap();
    }
}

#[tokio::test]
async fn a_bearer_credential_that_comes_twice_links_both() {
    let (wallet, ..) = holding().await;
    let raw = wallet.export(ID).await.unwrap();
    let flow = deliver(&wallet, &wallet.context().await.unwrap(), &raw, None, Status::Valid).await;
    for id in [ID, &flow.credentials[0]] {
        assert!(wallet.credential_store().get(id).await.unwrap().value.overlap.unwrap().digest);
    }
}

#[tokio::test]
async fn another_signer_renews_only_if_it_is_the_same_issuers() {
    for (name, is_renewed) in [("Registry 2", true), ("Corner Shop", false)] {
        let (wallet, root, _) = holding().await;
        let cx = wallet.context().await.unwrap();
        let signed_by = |name| {
            let leaf = root.certify(&Profile { name, ..Profile::default() }).unwrap();
            Blueprint { signer: leaf.signer, chain: vec![leaf.certificate], ..bearer(Format::DcSdJwt, &root) }
        };
        put_batch(&wallet, &cx, &[signed_by("Registry 1")]).await;
        let raw = test_issuer::issue(&cx, &signed_by(name)).await.unwrap();
        assert_eq!(deliver(&wallet, &cx, &raw, Some(ID), Status::Valid).await.error.is_none(), is_renewed, "{name}");
    }
}

#[tokio::test]
async fn a_bearer_credential_does_not_renew_a_bound_one() {
    let (wallet, root, bearer) = holding().await;
    let cx = wallet.context().await.unwrap();
    let binding = Blueprint::sample(Format::DcSdJwt, &root, &root.signer).binding;
    put_batch(&wallet, &cx, &[Blueprint { binding, ..bearer.clone() }]).await;
    let raw = test_issuer::issue(&cx, &bearer).await.unwrap();
    assert_eq!(deliver(&wallet, &cx, &raw, Some(ID), Status::Valid).await.error.unwrap().code(), "renewal_worse");
}

#[tokio::test]
async fn a_suspended_credential_outlasts_a_successor_that_is_not_valid_yet() {
    let (wallet, _, good) = holding().await;
    let cx = wallet.context().await.unwrap();
    withdraw(&wallet, Status::Suspended).await;
    let raw = test_issuer::issue(&cx, &Blueprint { valid_from: cx.now().plus(3600), ..good }).await.unwrap();
    assert_ne!(deliver(&wallet, &cx, &raw, Some(ID), Status::Valid).await.credentials, [ID]);
}

async fn withdraw(wallet: &Wallet, state: Status) {
    let report = StatusReport::new(state, "its list says so", wallet.now());
    let change = |record: &mut CredentialRecord| {
        record.set_status(std::slice::from_ref(&report));
        true
    };
    wallet.credential_store().update(ID, change).await.unwrap();
}

#[tokio::test]
async fn a_withdrawal_holds_for_the_same_entry_of_the_same_signer_alone() {
    let (wallet, root, good) = holding().await;
    let cx = wallet.context().await.unwrap();
    let entry = |index: usize| json!({"idx": index, "uri": "https://status.example/1"});
    let listed = |blueprint: &Blueprint, index| Blueprint {
        status: Some(format::StatusReference { kind: "status_list".into(), entry: entry(index) }),
        ..blueprint.clone()
    };
    let forged = bearer(Format::DcSdJwt, &Identity::root("Root").unwrap());
    let next = bearer(Format::DcSdJwt, &root);
    for (held, index, is_known) in [(&good, 1, true), (&good, 2, false), (&forged, 1, false)] {
        put_batch(&wallet, &cx, &[listed(held, index)]).await;
        withdraw(&wallet, Status::Revoked).await;
        let coming = format::verify(&cx, &test_issuer::issue(&cx, &listed(&next, 1)).await.unwrap()).await.unwrap();
        assert_eq!(wallet.credential_store().known_withdrawals(&[&coming]).await.unwrap()[0].is_some(), is_known);
    }
}

#[tokio::test]
async fn an_unknown_status_takes_the_place_of_no_valid_one() {
    let (wallet, _, good) = holding().await;
    let report = |state| StatusReport::new(state, "", wallet.now());
    let mut record = wallet.credential_store().get(ID).await.unwrap().value;
    record.set_status(&[report(Status::Valid)]);
    let now = wallet.now();
    let later = Credential { valid_from: Some(now.plus(86_400)), ..record.credential.clone() };
    let copies = [&record.credential; 2];
    let mixed = [report(Status::Unknown), report(Status::Valid)];
    assert!(status_that_delays_renewal(&record, &[&record.credential, &later], &mixed, now).is_some());
    for status in [&[Status::Unknown][..], &[Status::Revoked, Status::Unknown]] {
        let reports: Vec<_> = status.iter().copied().map(report).collect();
        assert!(status_that_delays_renewal(&record, &copies, &reports, now).is_some());
    }
    assert!(status_that_delays_renewal(&record, &copies, &mixed, now).is_none());

    put_batch(&wallet, &wallet.context().await.unwrap(), &[good.clone(), good]).await;
    let mut batch = wallet.credential_store().get(ID).await.unwrap().value;
    batch.set_status(&[report(Status::Unknown), report(Status::Valid)]);
    assert_eq!(batch.current(), 1);
}

#[tokio::test]
async fn each_copy_goes_by_its_own_signer() {
    for format in [Format::DcSdJwt, Format::MsoMdoc] {
        let (wallet, root, _) = holding().await;
        let cx = wallet.context().await.unwrap();
        let signed_by = |name| {
            let profile = Profile { name, extended_key_usages: &["1.0.18013.5.1.2"], ..Profile::default() };
            let leaf = root.certify(&profile).unwrap();
            let sample = Blueprint::sample(format, &root, &root.signer);
            Blueprint { signer: leaf.signer, chain: vec![leaf.certificate], ..sample }
        };
        put_batch(&wallet, &cx, &[signed_by("Registry"), signed_by("Shop")]).await;
        let stored = wallet.credential_store().get(ID).await.unwrap();
        let mut batch = WriteBatch::default();
        wallet.credential_store().use_copy(&mut batch, &stored).await.unwrap();
        wallet.vault.commit(batch).await.unwrap();
        assert!(wallet.credential(ID).await.unwrap().summary.issuer.ends_with("CN=Shop"), "{format}");

        let copies = wallet.credential_store().copies_of(&stored.value).await.unwrap();
        let renewal: Vec<&Credential> = copies.iter().collect();
        assert!(copy_of_another_issuer(&renewal, 0, &copies[..1]).is_some());
        assert!(copy_of_another_issuer(&renewal, 0, &copies).is_none());
    }
}

#[tokio::test]
async fn every_copy_of_a_renewal_is_as_well_vouched_for() {
    let (wallet, _, good) = holding().await;
    let cx = wallet.context().await.unwrap();
    let held = wallet.credential_store().get(ID).await.unwrap().value.credential;
    let stranger = bearer(Format::DcSdJwt, &Identity::root("Root").unwrap());
    for (second, is_worse) in [(good, false), (stranger, true)] {
        let second = format::verify(&cx, &test_issuer::issue(&cx, &second).await.unwrap()).await.unwrap();
        assert_eq!(why_a_copy_is_worse(&cx, &[&held, &second], 0, std::slice::from_ref(&held)).is_some(), is_worse);
    }
    let before = Credential { type_aliases: vec!["pid".to_owned()], ..held };
    let after = Credential { anchored_types: before.types.clone(), ..before.clone() };
    assert!(lost_assurance(&before, &after).unwrap().contains("not for the type"));
}

#[tokio::test]
async fn a_batch_has_not_ended_while_a_copy_is_still_to_come() {
    let (wallet, ..) = holding().await;
    let now = wallet.now();
    let mut old = wallet.credential_store().get(ID).await.unwrap().value;
    let mut new = wallet.credential_store().get(ID).await.unwrap().value;
    new.credential.valid_from = Some(now.plus(86_400));
    old.credential.valid_until = Some(now.plus(-10));
    let earlier = [old.credential.clone(), new.credential.clone()];
    assert!(matches!(succession(&old, &earlier, &new, now), Succession::Overlaps(_)));
    assert!(matches!(succession(&old, &earlier[..1], &new, now), Succession::Replaced));
}

//! Batches whose copies differ, and records as an earlier release stored them.

use serde_json::{Value, json};

use crate::context::Context;
use crate::crypto::{Algorithm, Signer};
use crate::encoding::{b64url, from_b64url};
use crate::format::status::{Status, StatusReport};
use crate::format::{self, Format, StatusReference};
use crate::store::{Location, Secret, WriteBatch};
use crate::test_issuer::authority::Identity;
use crate::test_issuer::{self, Blueprint};
use crate::wallet::records::{CREDENTIALS, CredentialRecord, Source};
use crate::wallet::{Config, Holdfast, Wallet};

pub(in crate::wallet) const ID: &str = "held";

pub(in crate::wallet) async fn empty_wallet() -> Wallet {
    let holdfast = Holdfast::open(Location::Memory, &Secret::key([1; 32]), Config::default()).await.unwrap();
    holdfast.wallet_or_new("default").await.unwrap()
}

pub(in crate::wallet) fn bearer(format: Format, root: &Identity) -> Blueprint {
    Blueprint { binding: None, ..Blueprint::sample(format, root, &Signer::generate(Algorithm::ES256).unwrap()) }
}

/// Stores a renewable batch under [`ID`].
pub(in crate::wallet) async fn put_batch(wallet: &Wallet, cx: &Context, blueprints: &[Blueprint]) {
    let mut copies = Vec::new();
    for blueprint in blueprints {
        copies.push((format::verify(cx, &test_issuer::issue(cx, blueprint).await.unwrap()).await.unwrap(), None));
    }
    let source = json!({"credential_issuer": "", "configuration_id": "", "grant": "g", "received_at": cx.now()});
    let source: Source = serde_json::from_value(source).unwrap();
    let mut batch = WriteBatch::default();
    let record = CredentialRecord::of(&copies, Default::default(), Some(source), cx.now()).unwrap().unwrap();
    record.put_copies(&mut batch, &copies).unwrap();
    record.put(&mut batch, ID).unwrap();
    wallet.vault.commit(batch).await.unwrap();
}

/// Leaves the record with the members of store format 1, as `change` makes them.
pub(super) async fn as_released(wallet: &Wallet, change: impl FnOnce(&mut Value)) {
    let mut record = wallet.vault.get::<Value>(CREDENTIALS, ID).await.unwrap().unwrap().value;
    record.as_object_mut().unwrap().retain(|name, _| !["rules", "overlap", "copy_status"].contains(&name.as_str()));
    change(&mut record);
    let mut batch = WriteBatch::default();
    batch.put(CREDENTIALS, ID, &record, &[]).unwrap();
    wallet.vault.commit(batch).await.unwrap();
}

#[tokio::test]
async fn using_a_copy_does_not_move_the_renewal() {
    let wallet = empty_wallet().await;
    let root = Identity::root("Root").unwrap();
    let cx = Context::offline();
    let mut copies = vec![bearer(Format::DcSdJwt, &root); 10];
    copies[1].valid_until = cx.now().plus(600);
    put_batch(&wallet, &cx, &copies).await;
    let stored = wallet.credential_store().get(ID).await.unwrap();
    let mut batch = WriteBatch::default();
    wallet.credential_store().use_copy(&mut batch, &stored).await.unwrap();
    wallet.vault.commit(batch).await.unwrap();
    assert_eq!(wallet.credential_store().get(ID).await.unwrap().value.next_upkeep(), stored.value.next_upkeep());
    assert!(stored.value.next_upkeep().unwrap() < cx.now().plus(600));
}

#[tokio::test]
async fn a_stored_credential_with_a_repeated_member_is_kept_and_not_presented() {
    for format in [Format::DcSdJwt, Format::JwtVcJson] {
        let wallet = empty_wallet().await;
        put_batch(&wallet, &Context::offline(), &[bearer(format, &Identity::root("Root").unwrap())]).await;
        as_released(&wallet, |_| {}).await;
        assert!(wallet.credential(ID).await.unwrap().summary.presentable);

        as_released(&wallet, |record| {
            let mut parts: Vec<String> =
                record["credential"]["raw"].as_str().unwrap().split('.').map(Into::into).collect();
            let payload = String::from_utf8(from_b64url(&parts[1], "it").unwrap()).unwrap();
            parts[1] = b64url(payload.replacen('{', r#"{"iss":"another","#, 1));
            record["credential"]["raw"] = parts.join(".").into();
        })
        .await;
        let listed = wallet.credentials(&Default::default()).await.unwrap().credentials;
        assert!(listed[0].not_presentable_because.as_ref().unwrap().contains("more than one way"), "{format}");
        wallet.export(ID).await.unwrap();
    }
}

#[tokio::test]
async fn a_copy_outside_its_own_dates_is_passed_over() {
    let wallet = empty_wallet().await;
    let root = Identity::root("Root").unwrap();
    let cx = Context::offline();
    let mut copies = vec![bearer(Format::DcSdJwt, &root); 3];
    copies[0].valid_from = cx.now().plus(3600);
    put_batch(&wallet, &cx, &copies).await;
    as_released(&wallet, |record| drop(record.as_object_mut().unwrap().remove("out_of_period"))).await;
    let summary = wallet.credential(ID).await.unwrap().summary;
    assert_eq!((summary.presentable, summary.unused_copies), (true, 2));
}

#[tokio::test]
async fn a_copy_that_another_flow_has_sent_is_not_given_back() {
    for (is_reused, unused) in [(false, 1), (true, 0)] {
        let wallet = empty_wallet().await;
        let root = Identity::root("Root").unwrap();
        put_batch(&wallet, &Context::offline(), &[bearer(Format::DcSdJwt, &root)]).await;
        let before = wallet.credential_store().get(ID).await.unwrap();
        let mut batch = WriteBatch::default();
        wallet.credential_store().use_copy(&mut batch, &before).await.unwrap();
        wallet.vault.commit(batch).await.unwrap();
        if is_reused {
            let mut batch = WriteBatch::default();
            crate::wallet::credentials::copies::mark_as_reused(
                &mut batch,
                &wallet.credential_store().get(ID).await.unwrap(),
            )
            .unwrap();
            wallet.vault.commit(batch).await.unwrap();
        }
        wallet.credential_store().return_unused_copy(ID, &before.value).await.unwrap();
        assert_eq!(wallet.credential_store().get(ID).await.unwrap().value.unused(), unused);
    }
}

#[tokio::test]
async fn a_released_record_keeps_no_key_identifier_that_no_anchor_vouches_for() {
    let wallet = empty_wallet().await;
    put_batch(&wallet, &Context::offline(), &[bearer(Format::DcSdJwt, &Identity::root("Root").unwrap())]).await;
    as_released(&wallet, |record| record["credential"]["authority_key_ids"] = json!(["AAAA"])).await;
    let credential = wallet.credential_store().get(ID).await.unwrap().value.credential;
    assert!(credential.authority_key_ids.is_empty() && !credential.issuer_proven);
}

/// A batch of two with a status entry each, of whose first an earlier release has seen `state`.
async fn released_batch(state: &str, change: impl FnOnce(&mut Value)) -> CredentialRecord {
    let wallet = empty_wallet().await;
    let blueprint = bearer(Format::DcSdJwt, &Identity::root("Root").unwrap());
    let entry = |index| json!({"uri": "https://status.example/1", "idx": index});
    let status = |index| Some(StatusReference { kind: "status_list".to_owned(), entry: entry(index) });
    let copies = [0, 1].map(|index| Blueprint { status: status(index), ..blueprint.clone() });
    put_batch(&wallet, &Context::offline(), &copies).await;
    as_released(&wallet, |record| {
        record["status"]["state"] = state.into();
        change(record);
    })
    .await;
    wallet.credential_store().get(ID).await.unwrap().value
}

fn states(record: &CredentialRecord) -> Vec<Status> {
    record.copy_status.iter().map(|report| report.state).collect()
}

#[tokio::test]
async fn a_status_from_an_earlier_release_is_not_recent_and_holds_for_its_own_copy_and_entries() {
    let now = Context::offline().now();
    let record = released_batch("valid", |_| {}).await;
    assert_eq!((states(&record), record.status_age(now)), (vec![Status::Valid, Status::Unknown], None));
    assert!(record.next_upkeep().unwrap() < now.plus(3700));
    let carried_over = released_batch("valid", |record| record["used"] = 1.into()).await;
    assert_eq!(states(&carried_over), [Status::Unknown; 2]);

    let unread = released_batch("not_listed", |record| record["credential"]["status"] = json!([])).await;
    assert_eq!((unread.credential.status.len(), unread.status.state), (1, Status::Unknown));
}

#[tokio::test]
async fn a_revocation_from_an_earlier_release_stays_and_ends_no_other_copy() {
    let mut record = released_batch("revoked", |_| {}).await;
    let reports = |state, unreadable| {
        vec![StatusReport { unreadable, ..StatusReport::new(state, "", Context::offline().now()) }; 2]
    };
    assert_eq!((record.status.state, &record.credential.status[0].entry["idx"]), (Status::Suspended, &json!(1)));
    assert!(!reports(Status::Valid, false)[0].supersedes(&record.copy_status[0]));
    record.set_status(&reports(Status::Unknown, true));
    assert_eq!(states(&record), [Status::Revoked, Status::Suspended]);
    for (state, unreadable) in [(Status::Valid, true), (Status::Unknown, false)] {
        let mut record = record.clone();
        record.set_status(&reports(state, unreadable));
        assert_eq!(states(&record), [Status::Revoked, state]);
    }
}

#[tokio::test]
async fn a_suspension_from_an_earlier_release_ends_only_by_lists_that_can_all_be_read() {
    let mut record = released_batch("suspended", |_| {}).await;
    let partly_read =
        StatusReport { unreadable: true, ..StatusReport::new(Status::Valid, "", Context::offline().now()) };
    record.set_status(&[partly_read.clone(), partly_read]);
    assert_eq!(states(&record), [Status::Suspended, Status::Valid]);
}

#[tokio::test]
async fn an_earlier_revocation_holds_for_a_copy_that_shares_only_the_entry_for_revocation() {
    let mut record = released_batch("valid", |_| {}).await;
    let entry = |purpose: &str, index: &str| StatusReference {
        kind: "BitstringStatusListEntry".to_owned(),
        entry: json!({"statusPurpose": purpose, "statusListCredential": "https://status.example/1", "statusListIndex": index}),
    };
    let copies = ["1", "2"].map(|own| format::Credential {
        raw: own.to_owned(),
        status: vec![
            entry("revocation", "0"),
            entry("suspension", own),
            StatusReference { kind: "identifier_list".to_owned(), entry: json!({"id": own}) },
        ],
        ..record.credential.clone()
    });
    record.status.state = Status::Revoked;
    record.adopt_earlier_status(&copies[0].status, &copies);
    assert_eq!(states(&record), [Status::Revoked; 2]);
}

//! Secrets, and what errors give away.

use super::*;
use crate::store::record::MAX_RECORD_DEPTH;

#[tokio::test]
async fn a_passphrase_opens_in_any_normal_form_and_nothing_else_does() {
    let sealed = LockedStore::open(Location::Memory).await.unwrap();
    sealed.unlock(&Secret::passphrase("caf\u{e9} \u{fb01}n").unwrap()).await.unwrap();
    assert!(!sealed.is_new());
    sealed.unlock(&Secret::passphrase("cafe\u{301} fin").unwrap()).await.unwrap();
    let error = sealed.unlock(&Secret::passphrase("cafe fin").unwrap()).await.err().unwrap();
    assert_eq!((error.kind(), error.code()), (ErrorKind::Locked, "wrong_secret"));
    assert_eq!(error.to_string(), "wrong passphrase: it does not open the store");
    let error = sealed.unlock(&key()).await.err().unwrap();
    assert_eq!(error.to_string(), "the store opens with a passphrase, not a key");
    assert_eq!(code(Secret::passphrase("")), "empty_passphrase");
}

#[tokio::test]
async fn no_secret_or_value_is_in_an_error_or_a_debug_form() {
    let (_, vault) = in_memory().await;
    put(&vault, "1", "hunter2", &[]).await;
    let error = vault.get::<u32>(TABLE, "1").await.unwrap_err();
    let location = Location::Postgres("postgres://u:hunter2@db.example/w".into());
    assert!(!format!("{error:?} {:?} {location:?}", Secret::passphrase("hunter2")).contains("hunter2"));
}

#[tokio::test]
async fn what_could_not_be_read_back_is_not_written() {
    let (store, vault) = in_memory().await;
    let deepest = (0..MAX_RECORD_DEPTH).fold(serde_json::json!("\\\"[[["), |inner, _| serde_json::json!([inner]));
    let mut batch = WriteBatch::default();
    assert_eq!(code(batch.put(TABLE, "1", &[&deepest], &[])), "record_too_deep");
    batch.put(TABLE, "line\nbreak", &deepest, &[]).unwrap();
    vault.commit(batch).await.unwrap();
    let backup = Backup::open(&vault.backup(&key(), &[]).await.unwrap(), &key()).await.unwrap();
    let copy = store.restore("copy", backup, false).await.unwrap();
    assert_eq!(copy.list::<serde_json::Value>(TABLE).await.unwrap()[0].value, deepest);
}

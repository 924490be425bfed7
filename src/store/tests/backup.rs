//! The backup file.

use super::*;
use crate::crypto::sha256;
use crate::store::envelope::Envelope;

async fn file(secret: &Secret) -> Vec<u8> {
    let (_, vault) = in_memory().await;
    let mut batch = putting("1", "Erika", &["pid"]);
    batch.put("flows", "f", &"passing", &[]).unwrap();
    vault.commit(batch).await.unwrap();
    vault.backup(secret, &["flows"]).await.unwrap()
}

/// Sets a 32-bit field, and mends the checksum.
fn with_field(file: &[u8], at: usize, value: u32) -> Vec<u8> {
    let mut file = file[..file.len() - 32].to_vec();
    file[at..at + 4].copy_from_slice(&value.to_be_bytes());
    file.extend(sha256(&file));
    file
}

#[tokio::test]
async fn it_opens_with_its_secret_and_lacks_the_skipped_tables() {
    let file = file(&key()).await;
    assert!(!contains(&file, b"Erika") && !contains(&file, TABLE.as_bytes()));
    assert_eq!(code(Backup::open(&file, &Secret::key([8; 32])).await), "wrong_secret");
    let backup = Backup::open(&file, &key()).await.unwrap();
    assert_eq!(backup.records::<String>(TABLE).unwrap()[0].value, "Erika");
    assert!(backup.records::<String>("flows").unwrap().is_empty());
    assert_eq!(code(backup.records::<u32>(TABLE)), "invalid_backup");
}

#[tokio::test]
async fn every_cut_and_every_flip_is_refused() {
    let file = file(&key()).await;
    for at in 0..file.len() {
        let mut flipped = file.clone();
        flipped[at] ^= 2;
        let expected = if (8..12).contains(&at) { "backup_too_new" } else { "invalid_backup" };
        assert_eq!(code(Backup::open(&flipped, &key()).await), expected);
        assert_eq!(code(Backup::open(&file[..at], &key()).await), "invalid_backup");
    }
    for at in [8, 24, 64] {
        assert_eq!(code(Backup::open(&with_field(&file, at, 0), &key()).await), "wrong_secret");
    }
    let no_wallet = Envelope::Backup.seal(&key(), b"[]").await.unwrap();
    assert_eq!(code(Backup::open(&no_wallet, &key()).await), "invalid_backup");
}

#[tokio::test]
async fn it_cannot_ask_for_unbounded_work() {
    let secret = Secret::passphrase("correct horse").unwrap();
    let file = file(&secret).await;
    for at in [12, 16, 20] {
        assert_eq!(code(Backup::open(&with_field(&file, at, u32::MAX), &secret).await), "kdf_too_costly");
        assert_eq!(code(Backup::open(&with_field(&file, at, 0), &secret).await), "invalid_kdf");
    }
    // Zeroed pages that are never touched cost no memory.
    let huge = vec![0; crate::store::backup::MAX_BACKUP_BYTES + 1];
    assert_eq!(code(Backup::open(&huge, &secret).await), "backup_too_large");
}

//! Backups, and the stores and backups of every released format.

use std::path::Path;
use std::sync::Arc;

use holdfast::{Config, CredentialFilter, Holdfast, IssuanceState, Location, Secret, Timestamp, Wallet};
use serde_json::{Value, json};

use crate::support::{FORMATS, Harness, Home, Run, Sandbox, config, dcql, open};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures");
const STORE_FILES: [&str; 2] = ["holdfast.db", "holdfast.sqlite"];
const PASSPHRASE: &str = "format one";

async fn contents(wallet: &Wallet) -> Value {
    let credentials = wallet.credentials(&CredentialFilter::default()).await.unwrap().credentials;
    json!([credentials, wallet.anchors().await.unwrap(), wallet.history(None, 100).await.unwrap()])
}

#[tokio::test]
async fn a_backup_moves_a_working_wallet_to_another_engine() {
    let harness = Harness::new().await;
    let folder = tempfile::tempdir().unwrap();
    harness.issue(json!({"formats": FORMATS, "batch": 2, "refresh": true})).await;
    harness.present(dcql("mso_mdoc", &["age_over_18"])).await;
    let secret = Secret::key([1; 32]);
    let backup = harness.wallet.backup(&secret).await.unwrap();

    let holdfast = open(Location::Folder(folder.path().join("store")), config()).await;
    assert_eq!(
        holdfast.restore("moved", &backup, &Secret::key([2; 32]), false).await.unwrap_err().code(),
        "wrong_secret"
    );
    holdfast.restore("moved", &backup[..backup.len() - 1], &secret, false).await.unwrap_err();
    assert!(holdfast.wallet_names().await.unwrap().is_empty());
    assert_eq!(holdfast.restore("moved", &backup, &secret, false).await.unwrap().credentials, 5);
    assert_eq!(holdfast.restore("moved", &backup, &secret, false).await.unwrap_err().code(), "wallet_not_empty");

    let wallet = holdfast.wallet("moved").await.unwrap();
    assert_eq!(contents(&wallet).await, contents(&harness.wallet).await);
    let moved = Harness { wallet, ..harness };
    for format in FORMATS {
        moved.present(dcql(format, &["age_over_18"])).await;
    }
}

#[tokio::test]
async fn a_restore_lists_the_credentials_whose_keys_stay_in_hardware() {
    let mut with_hardware = config();
    with_hardware.key_providers.push(Arc::new(crate::support::Enclave::default()));
    let harness = Harness::at(Location::Memory, with_hardware).await;
    harness.issue(json!({})).await;
    let mut settings = harness.wallet.settings().await.unwrap();
    settings.key_provider = Some("enclave".to_owned());
    harness.holdfast.configure_wallet("default", settings).await.unwrap();
    let in_hardware = harness.issue(json!({"formats": ["mso_mdoc"], "dpop": true})).await.credentials.remove(0).id;
    harness.present(dcql("mso_mdoc", &["age_over_18"])).await;

    let secret = Secret::key([1; 32]);
    let backup = harness.wallet.backup(&secret).await.unwrap();
    let restored = open(Location::Memory, config()).await.restore("w", &backup, &secret, false).await.unwrap();
    assert_eq!(
        (restored.credentials, restored.needs_reissue.len(), &restored.needs_reissue[0].id),
        (2, 1, &in_hardware)
    );

    // Neither the original nor a copy may destroy a key that the other still needs.
    for name in ["kept", "dropped"] {
        harness.holdfast.restore(name, &backup, &secret, false).await.unwrap();
    }
    harness.holdfast.delete_wallet("dropped").await.unwrap();
    harness.wallet.delete(&in_hardware).await.unwrap();
    let wallet = harness.holdfast.wallet("kept").await.unwrap();
    Harness { wallet, ..harness }.present(dcql("mso_mdoc", &["age_over_18"])).await;
}

fn fixture_file(format: u32, name: &str) -> Option<Vec<u8>> {
    std::fs::read(format!("{FIXTURES}/format-{format}/{name}")).ok()
}

fn copy_fixture(format: u32, folder: &Path) {
    for name in STORE_FILES {
        fixture_file(format, name).inspect(|bytes| std::fs::write(folder.join(name), bytes).unwrap());
    }
}

/// Opens a copy of a fixture store as of the time at which it was made.
async fn open_fixture(format: u32, folder: &Path) -> holdfast::Result<Holdfast> {
    let mut config = Config::default();
    let made = String::from_utf8(fixture_file(format, "made.txt").unwrap()).unwrap();
    config.clock = Arc::new(made.trim().parse::<Timestamp>().unwrap());
    config.network.offline = true;
    config.network.allow_http = true;
    Holdfast::open(Location::Folder(folder.to_owned()), &Secret::passphrase(PASSPHRASE).unwrap(), config).await
}

#[tokio::test]
async fn a_store_and_a_backup_of_format_1_open_whole() {
    assert_opens_whole(1).await;
}

#[tokio::test]
async fn a_store_and_a_backup_of_format_2_open_whole() {
    assert_opens_whole(2).await;
}

#[test]
fn a_migration_shows_its_progress_once_and_leaves_nothing_of_the_old_file() {
    let home = Home::new();
    std::fs::create_dir(home.store()).unwrap();
    copy_fixture(1, &home.store());
    let check =
        || Run::of(home.command(&["check"]).env_remove("HOLDFAST_KEY_FILE").env("HOLDFAST_PASSPHRASE", PASSPHRASE));
    let first = check();
    assert!(first.status == 0 && first.err.contains(": 0%") && first.err.contains(": 100%"), "{}", first.err);
    assert_eq!(check().err, "");
    let files = std::fs::read_dir(home.store()).unwrap().map(Result::unwrap);
    let mut used: Vec<_> =
        files.filter(|file| file.metadata().unwrap().len() > 52).map(|file| file.file_name()).collect();
    assert_eq!((used.pop().unwrap(), used.len()), ("holdfast.sqlite".into(), 0));
}

async fn assert_opens_whole(format: u32) {
    let folder = tempfile::tempdir().unwrap();
    copy_fixture(format, folder.path());
    let holdfast = open_fixture(format, folder.path()).await.unwrap();
    let backup = fixture_file(format, "wallet.backup").unwrap();
    holdfast.restore("restored", &backup, &Secret::passphrase(PASSPHRASE).unwrap(), false).await.unwrap();
    holdfast.check().await.unwrap();
    assert_eq!(holdfast.wallet("default").await.unwrap().presentations().await.unwrap().len(), 3);

    for name in ["default", "restored"] {
        let wallet = holdfast.wallet(name).await.unwrap();
        let held = wallet.credentials(&CredentialFilter::default()).await.unwrap().credentials;
        assert_eq!(held.iter().map(|credential| credential.format.name()).collect::<Vec<_>>(), FORMATS);
        assert_eq!((wallet.anchors().await.unwrap().len(), wallet.history(None, 100).await.unwrap().len()), (1, 7));
        assert_eq!((wallet.verify_audit(None).await.unwrap().entries, wallet.audit(0, 9).await.unwrap().len()), (2, 2));
        let states: Vec<_> = wallet.issuances().await.unwrap().iter().map(|flow| flow.state).collect();
        assert!(
            states.contains(&IssuanceState::Deferred) && states.contains(&IssuanceState::AuthorizationRequired),
            "{states:?}"
        );
        assert_eq!(wallet.refresh(&held[0].id).await.unwrap_err().code(), "offline");
        for format in FORMATS {
            // The Digital Credentials API needs no network, and shows that the keys still sign.
            let request = json!({"response_type": "vp_token", "response_mode": "dc_api", "nonce": "a-nonce-of-some-length", "dcql_query": dcql(format, &["age_over_18"])});
            let flow = wallet.start_dc_api_presentation(&request, "https://shop.example").await.unwrap();
            assert!(
                wallet.approve(&flow.id, None).await.unwrap().dc_api_response.unwrap()["data"]["vp_token"]["person"]
                    .is_array()
            );
        }
    }
}

#[tokio::test]
async fn a_newer_format_is_refused_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let newer = |bytes: &mut Vec<u8>| bytes[8..12].iter_mut().for_each(|byte| *byte *= 3);
    let mut marker = fixture_file(2, "holdfast.db").unwrap();
    newer(&mut marker);
    std::fs::write(folder.path().join("holdfast.db"), &marker).unwrap();
    assert_eq!(open_fixture(2, folder.path()).await.unwrap_err().code(), "store_too_new");
    assert!(std::fs::read(folder.path().join("holdfast.db")).unwrap() == marker);

    let mut backup = fixture_file(2, "wallet.backup").unwrap();
    newer(&mut backup);
    let refused = open(Location::Memory, config()).await.restore("w", &backup, &Secret::key([1; 32]), false).await;
    assert!(refused.unwrap_err().to_string().contains("newer Holdfast"));
}

/// How the fixtures of a format are made, once, into the folder that `HOLDFAST_NEW_FIXTURES` names.
#[tokio::test]
#[ignore = "writes new fixtures"]
async fn write_fixtures() {
    let target = std::path::PathBuf::from(std::env::var_os("HOLDFAST_NEW_FIXTURES").unwrap());
    std::fs::create_dir(&target).unwrap();
    let sandbox = Sandbox::start();
    let home = Home::new();
    let run = |arguments: &[&str], status| {
        let mut command = home.command(arguments);
        let run =
            Run::of(command.env_remove("HOLDFAST_KEY_FILE").env("HOLDFAST_PASSPHRASE", PASSPHRASE).arg("--allow-http"));
        assert_eq!(run.status, status, "{}", run.err);
    };
    let offer = async |spec| sandbox.offer(spec).await.link;
    run(&["trust", "add", &home.write("anchor.pem", &sandbox.anchor)], 0);
    run(&["accept", "--yes", &offer(json!({"formats": FORMATS, "batch": 2, "refresh": true, "dpop": true})).await], 0);
    let policy = "[[present]]\nname = 'age'\nverifier = 'x509_san_dns:127.0.0.1'\nclaims = ['age_over_18']\nrate_limit = '9/day'";
    let policy = home
        .write("policy.toml", format!("{policy}\n[[present]]\nverifier = '*'\nclaims = ['given_name']\nask = true"));
    for claim in ["age_over_18", "given_name"] {
        let request = sandbox.request(json!({"query": dcql("mso_mdoc", &[claim])})).await;
        run(&["agent", "--policy", &policy, &request.link], 0);
    }
    run(&["accept", "--yes", "--wait=0", &offer(json!({"deferred": 3000})).await], 0);
    run(&["accept", "--yes", &offer(json!({"grant": "authorization_code"})).await], 3);
    let request = sandbox.request(json!({"query": dcql("dc+sd-jwt", &["age_over_18"]), "id_token": true})).await;
    run(&["present", "--yes", &request.link], 0);
    run(&["backup", target.join("wallet.backup").to_str().unwrap()], 0);
    for name in STORE_FILES {
        std::fs::copy(home.store().join(name), target.join(name)).unwrap();
    }
    std::fs::write(target.join("made.txt"), format!("{}\n", config().clock.now())).unwrap();
}

//! Backups, and the stores and backups of every released format.

use std::path::Path;
use std::sync::Arc;

use holdfast::{Config, CredentialFilter, Holdfast, IssuanceState, Location, Secret, Timestamp, Wallet};
use serde_json::{Value, json};

use crate::support::{FORMATS, Harness, Home, Run, Sandbox, config, dcql, open};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/format-1");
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

/// Opens a copy of the fixture store as of the time at which it was made.
async fn fixture(folder: &Path, change: impl FnOnce(&mut Vec<u8>)) -> holdfast::Result<Holdfast> {
    let mut bytes = std::fs::read(format!("{FIXTURES}/holdfast.db")).unwrap();
    change(&mut bytes);
    std::fs::write(folder.join("holdfast.db"), &bytes).unwrap();
    let mut config = Config::default();
    let made = std::fs::read_to_string(format!("{FIXTURES}/made.txt")).unwrap();
    config.clock = Arc::new(made.trim().parse::<Timestamp>().unwrap());
    config.network.offline = true;
    config.network.allow_http = true;
    Holdfast::open(Location::Folder(folder.to_owned()), &Secret::passphrase(PASSPHRASE).unwrap(), config).await
}

#[tokio::test]
async fn a_store_and_a_backup_of_format_1_open_whole() {
    let folder = tempfile::tempdir().unwrap();
    let holdfast = fixture(folder.path(), |_| {}).await.unwrap();
    let backup = std::fs::read(format!("{FIXTURES}/wallet.backup")).unwrap();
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
    assert_eq!(fixture(folder.path(), newer).await.unwrap_err().code(), "store_too_new");
    let mut expected = std::fs::read(format!("{FIXTURES}/holdfast.db")).unwrap();
    newer(&mut expected);
    assert!(std::fs::read(folder.path().join("holdfast.db")).unwrap() == expected);

    let mut backup = std::fs::read(format!("{FIXTURES}/wallet.backup")).unwrap();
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
    // A rekey rewrites the file, which leaves it compact.
    let mut rekey = home.command(&["rekey"]);
    rekey
        .env_remove("HOLDFAST_KEY_FILE")
        .env("HOLDFAST_PASSPHRASE", PASSPHRASE)
        .env("HOLDFAST_NEW_PASSPHRASE", PASSPHRASE);
    assert_eq!(Run::of(&mut rekey).status, 0);
    std::fs::copy(home.store().join("holdfast.db"), target.join("holdfast.db")).unwrap();
    std::fs::write(target.join("made.txt"), format!("{}\n", config().clock.now())).unwrap();
}

//! Accepts an offer and answers a request, in a throwaway wallet.
//!
//! Start `holdfast sandbox --anchor sandbox.pem`, and pass what it prints:
//!
//! ```text
//! cargo run --example wallet -- sandbox.pem OFFER REQUEST
//! ```

use holdfast::{AcceptOptions, Config, Holdfast, IssuanceOptions, Location, Secret};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [anchor, offer, request] = arguments.as_slice() else {
        return Err("usage: wallet ANCHOR.pem OFFER REQUEST".into());
    };

    let mut config = Config::default();
    // The sandbox is on loopback, which the wallet otherwise refuses.
    config.network.allow_http = true;
    // A real wallet takes `Location::Folder`, and a secret from its user or its platform.
    let holdfast = Holdfast::open(Location::Memory, &Secret::passphrase("throwaway")?, config).await?;
    let wallet = holdfast.wallet_or_new("default").await?;
    wallet.add_anchors(std::fs::read(anchor)?, &[]).await?;

    // The first call shows what is on offer, and the second redeems it.
    let offered = wallet.start_issuance(offer, IssuanceOptions::default()).await?;
    for credential in wallet.accept(&offered.id, AcceptOptions::default()).await?.credentials {
        println!("stored {:?} from {:?}", credential.types, credential.issuer);
    }

    // The first call gives the consent view, and only the second sends anything.
    let asked = wallet.start_presentation(request).await?;
    let consent = asked.consent.filter(|consent| consent.satisfied).ok_or("the wallet holds nothing that matches")?;
    for claim in consent.disclosures.iter().flat_map(|disclosure| &disclosure.claims) {
        println!("{:?} will see {:?}", consent.verifier.client_id, claim.path.to_string());
    }
    println!("{:?}", wallet.approve(&asked.id, None).await?.state);
    Ok(())
}

//! Reads `{"anchor", "mdoc", "ldp_vc", "forged"}` and prints the median microseconds that each library takes to verify them.

use std::error::Error;
use std::time::Instant;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use holdfast::{Config, VerifyOptions};
use isomdl::definitions::IssuerSigned;
use isomdl::definitions::x509::X5Chain;
use isomdl::definitions::x509::trust_anchor::{PemTrustAnchor, TrustAnchorRegistry, TrustPurpose};
use isomdl::definitions::x509::validation::ValidationRuleset;
use isomdl::definitions::x509::x5chain::X5CHAIN_COSE_HEADER_LABEL;
use isomdl::presentation::authentication::mdoc::issuer_authentication;
use serde_json::{Value, json};
use ssi::claims::vc::AnyJsonCredential;
use ssi::dids::DIDKey;
use ssi::prelude::{AnyDataIntegrity, AnyMethod, DIDResolver, VerificationParameters};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const WARM_UP: usize = 20;
const RUNS: usize = 300;

/// A verifier is timed only once it has refused the forged credential.
async fn median_us([genuine, forged]: [&str; 2], verify: impl AsyncFn(&str) -> Result<()>) -> Result<f64> {
    if verify(forged).await.is_ok() {
        return Err("a forged credential was accepted".into());
    }
    let mut samples = Vec::new();
    for _ in 0..WARM_UP + RUNS {
        let start = Instant::now();
        verify(genuine).await?;
        samples.push(start.elapsed());
    }
    let mut samples = samples.split_off(WARM_UP);
    samples.sort_unstable();
    Ok(samples[RUNS / 2].as_secs_f64() * 1e6)
}

async fn with_holdfast(config: &Config, options: &VerifyOptions, credential: &str) -> Result<()> {
    holdfast::verify(config, credential, options).await?.error.map_or(Ok(()), |error| Err(error.into()))
}

fn with_isomdl(anchors: &TrustAnchorRegistry, credential: &str) -> Result<()> {
    let signed: IssuerSigned = isomdl::cbor::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(credential)?)?;
    let mut header = signed.issuer_auth.unprotected.rest.iter();
    let (_, chain) =
        header.find(|(name, _)| *name == coset::Label::Int(X5CHAIN_COSE_HEADER_LABEL)).ok_or("no chain")?;
    let chain = X5Chain::from_cbor(chain.clone())?;
    let path = ValidationRuleset::Mdl.validate(&chain, anchors);
    if !path.success() {
        return Err(path.errors.join("; ").into());
    }
    Ok(issuer_authentication(chain, &signed)?)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let input: Value = serde_json::from_reader(std::io::stdin())?;
    let text = |pointer: &str| input.pointer(pointer).and_then(Value::as_str).ok_or(format!("no {pointer}"));
    let mdoc = [text("/mdoc")?, text("/forged/mdoc")?];
    let ldp_vc = [text("/ldp_vc")?, text("/forged/ldp_vc")?];

    let config = Config::default();
    let plain = VerifyOptions::default();
    let mut anchored = VerifyOptions::default();
    anchored.anchors.push(text("/anchor")?.into());
    let anchor = PemTrustAnchor { certificate_pem: text("/anchor")?.to_owned(), purpose: TrustPurpose::Iaca };
    let registry = TrustAnchorRegistry::from_pem_certificates(vec![anchor])?;
    let parameters = VerificationParameters::from_resolver(DIDKey.into_vm_resolver::<AnyMethod>());
    let with_ssi = async |credential: &str| -> Result<()> {
        let credential: AnyDataIntegrity<AnyJsonCredential> = serde_json::from_str(credential)?;
        Ok(credential.verify(&parameters).await??)
    };

    let times = json!({
        "mdoc": {
            "ours": median_us(mdoc, async |credential| with_holdfast(&config, &anchored, credential).await).await?,
            "theirs": median_us(mdoc, async |credential| with_isomdl(&registry, credential)).await?,
        },
        "ldp_vc": {
            "ours": median_us(ldp_vc, async |credential| with_holdfast(&config, &plain, credential).await).await?,
            "theirs": median_us(ldp_vc, with_ssi).await?,
        },
    });
    println!("{times}");
    Ok(())
}

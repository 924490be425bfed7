//! `demo` and `sandbox`.

use std::path::PathBuf;

use clap::Args;
use serde_json::{Value, json};

use super::failure::Outcome;
use super::output::findings;
use super::{Session, credentials, issuance_view, source};
use crate::error::Error;
use crate::format::Format;
use crate::oid4vci::IssuanceOptions;
use crate::sandbox::{OfferSpec, RequestSpec, Sandbox};
use crate::store::{Location, Secret};
use crate::wallet::{AcceptOptions, Holdfast};

#[derive(Args)]
pub(super) struct DemoArgs {
    /// The credential format
    #[arg(long, default_value = "dc+sd-jwt", value_parser = credentials::parse_format)]
    format: Format,
}

#[derive(Args)]
pub(super) struct SandboxArgs {
    /// The port on 127.0.0.1; by default a free one
    #[arg(long, default_value_t = 0, hide_default_value = true)]
    port: u16,
    /// Write the sandbox's root certificate to this file
    #[arg(long, value_name = "FILE")]
    anchor: Option<PathBuf>,
}

pub(super) async fn demo(session: &Session, DemoArgs { format }: DemoArgs) -> Outcome {
    let sandbox = Sandbox::start(0)?;
    let mut config = session.flags.config()?;
    config.network.allow_http = true;
    let holdfast = Holdfast::open(Location::Memory, &Secret::key(crate::crypto::random()?), config).await?;
    let wallet = holdfast.wallet_or_new("demo").await?;
    wallet.add_anchors(sandbox.anchor_pem(), &[]).await?;

    let offered = sandbox.offer(OfferSpec { formats: vec![format], batch: 3, ..OfferSpec::default() }).await?;
    let offer = wallet.start_issuance(&offered.link, IssuanceOptions::default()).await?;
    let issued = wallet.accept(&offer.id, AcceptOptions::default()).await?;
    let held = issued.credentials.first().ok_or_else(|| Error::internal("the sandbox issued nothing"))?;

    let query = age_query(format, &held.types);
    let requested = sandbox.verifier().request(RequestSpec { query, ..RequestSpec::default() }).await?;
    let request = wallet.start_presentation(&requested.link).await?;
    let presented = wallet.approve(&request.id, None).await?;
    let seen = sandbox.verifier().result(&requested.id).unwrap_or_default();
    if seen.get("verified") != Some(&Value::Bool(true)) {
        return Err(Error::internal("the sandbox's verifier did not accept the presentation").into());
    }

    let document = json!({
        "credentials": issued.credentials,
        "consent": request.consent,
        "disclosed": presented.disclosed,
        "verifier": seen,
        "findings": ([issued.findings.as_slice(), &presented.findings].concat()),
    });
    session.out.result(&document, || {
        let consent = request.consent.as_ref().map(super::consent::view);
        format!(
            "1. An issuer on loopback makes an offer.\n\n{}\n\n\
             2. The wallet makes a key for each copy, verifies what is issued and stores it.\n\n{}{}\n\n\
             3. A verifier asks whether the holder is over 18, and in which country.\n\n{}\n\n\
             4. The wallet answers, and the verifier accepts the presentation.{}\n\n\
             This wallet was in memory and is gone. `holdfast sandbox` serves the same peers for one of your own.",
            offer.offer.as_ref().map(issuance_view::preview).unwrap_or_default(),
            credentials::rows(&issued.credentials),
            findings(&issued.findings),
            consent.unwrap_or_default(),
            findings(&presented.findings),
        )
    })
}

pub(super) async fn sandbox(session: &Session, SandboxArgs { port, anchor }: SandboxArgs) -> Outcome {
    let sandbox = Sandbox::start(port)?;
    if let Some(file) = &anchor {
        source::write_private(file, sandbox.anchor_pem().as_bytes())?;
    }
    let url = sandbox.url();
    let offer = sandbox.offer(OfferSpec::default()).await?.link;
    let query = age_query(Format::DcSdJwt, &["urn:holdfast:sandbox:person".to_owned()]);
    let request = sandbox.verifier().request(RequestSpec { query, ..RequestSpec::default() }).await?.link;
    if session.out.is_json() {
        // One line, so that a script can read it while the sandbox runs on.
        session.out.line(&json!({"url": url, "anchor": sandbox.anchor_pem(), "offer": offer, "request": request}))?;
    } else {
        session.out.result(&(), || {
            format!(
                "The sandbox is at {url}, where GET / says how to get more offers and requests.\n\
                 In another terminal:\n\n  \
                 curl -s {url}/control/anchor.pem | holdfast trust add - --for issuer --for verifier\n  \
                 holdfast --allow-http accept '{offer}'\n  \
                 holdfast --allow-http present '{request}'\n\n\
                 Ctrl-C stops it."
            )
        })?;
    }
    super::signal::stop_signal().map_err(Error::internal)?.await;
    Ok(())
}

fn age_query(format: Format, types: &[String]) -> Value {
    let (meta, paths) = match format {
        Format::MsoMdoc => {
            let namespace = types.first();
            (json!({"doctype_value": namespace}), [json!([namespace, "age_over_18"]), json!([namespace, "address"])])
        }
        _ if format.is_w3c() => (
            json!({"type_values": [types]}),
            [json!(["credentialSubject", "age_over_18"]), json!(["credentialSubject", "address", "country"])],
        ),
        _ => (json!({"vct_values": types}), [json!(["age_over_18"]), json!(["address", "country"])]),
    };
    let claims = paths.map(|path| json!({"path": path}));
    json!({"credentials": [{"id": "person", "format": format, "meta": meta, "claims": claims}]})
}

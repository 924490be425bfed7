//! Issuing in every suite, for the sandbox and the tests.

use std::collections::BTreeMap;

use serde_json::Value;

use super::base_proof::{self, IssuerKey};
use super::{Blueprint, data_model};
use crate::context::Context;
use crate::crypto::Signer;
use crate::encoding::{Object, one_or_many};
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::format::data_model::Version;
use crate::format::ldp_vc::json_ld::{CREDENTIALS_V2, Contexts};
use crate::format::ldp_vc::non_selective;
use crate::format::ldp_vc::proof::SecuredDocument;
use crate::format::ldp_vc::suite::Suite;
use crate::trust::did::{self, Purpose};

/// What a verifier needs in order to judge a credential, whichever claims it asks for.
const MANDATORY: [&str; 5] = ["issuer", "validFrom", "validUntil", "credentialStatus", "status"];

/// For bbs-2023 the issuer is not the blueprint's, but the did:key of [`IssuerKey::of`] its signer.
pub(super) async fn issue(cx: &Context, blueprint: &Blueprint) -> Result<String> {
    let signer = &blueprint.signer;
    let suite = match &blueprint.suite {
        Some(name) => Suite::from_name(name),
        None => Suite::for_holder(signer.algorithm(), &[]).next(),
    };
    let suite = suite.ok_or_else(|| {
        let name = quoted(blueprint.suite.as_deref().unwrap_or_default());
        Error::unsupported(ErrorCode::UnsupportedProofSuite, format!("the proof suite {name} is not supported"))
    })?;
    let base = suite.usual_base();
    let version = if base == CREDENTIALS_V2 { Version::Two } else { Version::One };
    let mut document: Object =
        serde_json::from_value(data_model::draft(blueprint, version)?).map_err(Error::internal)?;
    let standard = suite.context(base, None).unwrap_or_default().into_iter().map(Value::from);
    let context = standard.chain(one_or_many(document.get("@context")).iter().skip(1).cloned()).collect();
    document.insert("@context".into(), context);

    let key_id = if suite == Suite::Bbs2023 {
        let (did, key_id) = IssuerKey::of(signer)?.public().did_key()?;
        document.insert("issuer".into(), did.into());
        // Every presentation would show it.
        document.shift_remove("id");
        key_id
    } else {
        let methods = did::resolve(cx, &blueprint.issuer).await?.methods(Purpose::Assertion);
        let ours = methods.into_iter().find(|method| method.key == *signer.public());
        ours.ok_or_else(|| Error::verification(ErrorCode::UnknownKey, "the signer's key is not the issuer's"))?.id
    };
    let mandatory = MANDATORY.into_iter().filter(|name| document.contains_key(*name));
    let mandatory: Vec<String> = mandatory.map(|name| format!("/{name}")).collect();
    Ok(Value::Object(secure(cx, document, suite, signer, &key_id, &mandatory).await?).to_string())
}

/// Adds an issuer's proof. Only the selective suites use `mandatory`.
pub(crate) async fn secure(
    cx: &Context,
    document: Object,
    suite: Suite,
    signer: &Signer,
    key_id: &str,
    mandatory: &[String],
) -> Result<Object> {
    let contexts = Contexts::load(cx, &[&document], &BTreeMap::new()).await?;
    let mut unsigned_proof = non_selective::unsigned_proof(cx, suite, key_id, Purpose::Assertion);
    if suite == Suite::Bbs2023 {
        unsigned_proof.members.shift_remove("created");
    }
    let proof = if suite.is_selective() {
        base_proof::sign(&contexts, &document, unsigned_proof, mandatory, signer).await?
    } else {
        non_selective::sign(&contexts, &document, unsigned_proof, signer).await?
    };
    Ok(SecuredDocument::with(document, proof).join())
}

//! An issuer and a holder for the tests of SD-JWT and mdoc, and what both formats must do alike.

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use serde_json::{Value, json};

use crate::context::Context;
use crate::crypto::{Algorithm, Signer};
use crate::error::Result;
use crate::format::{self, Challenge, ClaimPath, Credential, Format, PresentationInput, Segment};
use crate::test_issuer::authority::Identity;
use crate::test_issuer::{self, Blueprint};

pub(super) struct Fixture {
    pub(super) cx: Context,
    pub(super) root: Identity,
    pub(super) holder: Signer,
    pub(super) blueprint: Blueprint,
    pub(super) challenge: Challenge,
}

impl Fixture {
    pub(super) fn new(format: Format) -> Self {
        let root = Identity::root("Root").unwrap();
        let holder = Signer::generate(Algorithm::ES256).unwrap();
        Self {
            cx: Context { anchors: root.anchors(), ..Context::offline() },
            blueprint: Blueprint::sample(format, &root, &holder),
            challenge: Challenge {
                audience: "x509_san_dns:verifier.example".to_owned(),
                nonce: "n-1".to_owned(),
                session_transcript: vec![0x83, 0xf6, 0xf6, 0x01],
                ..Challenge::default()
            },
            root,
            holder,
        }
    }

    pub(super) async fn issue(&self) -> String {
        test_issuer::issue(&self.cx, &self.blueprint).await.unwrap()
    }

    pub(super) async fn verify(&self, raw: &str) -> Result<Credential> {
        Ok(format::verify(&self.cx, raw).await?.into_inner())
    }

    /// The code with which a credential is refused.
    pub(super) async fn refusal(&self, raw: &str) -> String {
        self.verify(raw).await.unwrap_err().code().to_owned()
    }

    pub(super) async fn present(&self, credential: &Credential, claims: &[ClaimPath]) -> Result<String> {
        let input = PresentationInput { credential, claims, signer: Some(&self.holder) };
        Ok(format::present(&self.cx, input, &self.challenge).await?.as_str().unwrap().to_owned())
    }

    /// The credential in a presentation that answers the challenge.
    pub(super) async fn receive(&self, presentation: &str) -> Result<Credential> {
        let mut examination = format::examine_presentation(&self.cx, presentation, Some(&self.challenge)).await;
        examination.verdict().map(|()| examination.credentials.remove(0))
    }

    /// Issues seeded random claims and presents random parts. The verifier must find just what `revealed` lists.
    pub(super) async fn presents_exactly_what_is_revealed(mut self) {
        let object = |inner: BoxedStrategy<Value>| {
            prop::collection::btree_map("[a-e]", inner, 1..4).prop_map(|members| json!(members))
        };
        let value = any::<u32>().prop_map(Value::from).prop_recursive(3, 20, 3, move |inner| {
            prop_oneof![prop::collection::vec(inner.clone(), 1..4).prop_map(Value::from), object(inner)]
        });
        let cases = (object(value.boxed()), prop::collection::vec(any::<prop::sample::Index>(), 0..4));
        let mut runner = TestRunner::deterministic();
        for _ in 0..100 {
            let (claims, picks) = cases.new_tree(&mut runner).unwrap().current();
            self.blueprint.claims = claims;
            let held = self.verify(&self.issue().await).await.unwrap();
            let all = leaves(&held.claims, ClaimPath::default());
            let paths: Vec<ClaimPath> = all.into_iter().chain(held.selectively_disclosable.clone()).collect();
            let asked: Vec<ClaimPath> = picks.iter().map(|pick| pick.get(&paths).clone()).collect();

            let seen = self.receive(&self.present(&held, &asked).await.unwrap()).await.unwrap();
            let listed = held.revealed(&asked).into_iter().map(|claim| claim.path).collect();
            let found = leaves(&seen.claims, ClaimPath::default());
            assert_eq!(contents(&seen.claims, found), contents(&held.claims, listed), "{asked:?} of {}", held.claims);
            assert_eq!(seen.selectively_disclosable.len(), held.parts_to_disclose(&asked).len());
        }
    }
}

fn leaves(value: &Value, at: ClaimPath) -> Vec<ClaimPath> {
    match value {
        Value::Object(members) => members.iter().flat_map(|(key, inner)| leaves(inner, at.child(&**key))).collect(),
        Value::Array(items) => {
            items.iter().enumerate().flat_map(|(index, item)| leaves(item, at.child(index))).collect()
        }
        _ => vec![at],
    }
}

/// Values with their paths, but for array positions, which close up when an element is withheld.
fn contents(root: &Value, paths: Vec<ClaimPath>) -> Vec<String> {
    let entry = |path: ClaimPath| {
        let steps = path.0.iter().map(|step| if let Segment::Key(key) = step { key } else { "*" });
        format!("{} = {}", steps.collect::<Vec<_>>().join("/"), path.get(root).unwrap())
    };
    paths.into_iter().map(entry).collect()
}

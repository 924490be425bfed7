//! Credentials and queries for the tests of presentation.

use serde_json::{Value, json};

use super::{SelectedCredential, ValidRequest, VpAuthorizationResponse};
use crate::context::Context;
use crate::crypto::{Algorithm, Signer};
use crate::error::Result;
use crate::format::{self, ClaimPath, Credential, Format, PresentationInput};
use crate::query::Pick;
use crate::test_issuer::authority::Identity;
use crate::test_issuer::{self, Blueprint};

const TYPE: &str = "org.example.person";

/// A credential, its key, and the one claim that the queries below ask for.
pub(crate) struct Holding {
    pub(crate) credential: Credential,
    pub(crate) signer: Signer,
    claims: Vec<ClaimPath>,
}

impl Holding {
    pub(crate) async fn new(format: Format, root: &Identity) -> Self {
        Self::with(format, root, |_| {}).await
    }

    pub(crate) async fn with(format: Format, root: &Identity, change: impl FnOnce(&mut Blueprint)) -> Self {
        let cx = Context::offline();
        let signer = Signer::generate(Algorithm::ES256).unwrap();
        let mut blueprint = Blueprint::sample(format, root, &signer);
        change(&mut blueprint);
        let raw = test_issuer::issue(&cx, &blueprint).await.unwrap();
        let credential = format::verify(&cx, &raw).await.unwrap().into_inner();
        Self { credential, signer, claims: vec![ClaimPath::of(path(format))] }
    }

    pub(crate) fn presentation_input(&self) -> PresentationInput<'_> {
        PresentationInput { credential: &self.credential, claims: &self.claims, signer: Some(&self.signer) }
    }

    pub(crate) fn pick(&self, query_id: &str) -> Pick {
        let holder_binding = self.credential.binding.is_some();
        Pick { query_id: query_id.into(), credential: "held".into(), claims: self.claims.clone(), holder_binding }
    }

    /// Answers each query id with its holding, and signs an ID token with a new key.
    pub(crate) async fn answer(
        cx: &Context,
        request: &ValidRequest,
        holdings: &[(&str, &Self)],
    ) -> Result<VpAuthorizationResponse> {
        let picks: Vec<Pick> = holdings.iter().map(|(id, held)| held.pick(id)).collect();
        let answers: Vec<SelectedCredential<'_>> = (picks.iter().zip(holdings))
            .map(|(pick, (_, held))| SelectedCredential {
                pick,
                credential: &held.credential,
                signer: Some(held.signer.clone()),
            })
            .collect();
        let identity = request.wants_id_token().map(|algorithm| Signer::generate(algorithm).unwrap());
        super::build_response(cx, request, &answers, identity.as_ref()).await
    }
}

pub(crate) fn dcql(wanted: &[(&str, Format)]) -> Value {
    let query = |(id, format): &(&str, Format)| {
        let meta = match format {
            Format::MsoMdoc => json!({"doctype_value": TYPE}),
            Format::DcSdJwt | Format::VcSdJwt => json!({"vct_values": [TYPE]}),
            _ => json!({"type_values": [["PersonCredential"]]}),
        };
        json!({"id": id, "format": format, "meta": meta, "claims": [{"path": path(*format)}]})
    };
    json!({"credentials": wanted.iter().map(query).collect::<Vec<_>>()})
}

/// The descriptor of an mdoc is named after its doctype, as ISO/IEC TS 18013-7 has it.
pub(crate) fn definition(wanted: &[(&str, Format)]) -> Value {
    let descriptor = |(id, format): &(&str, Format)| {
        let id = if *format == Format::MsoMdoc { TYPE } else { id };
        let field = json!({"path": [format!("$['{}']", path(*format).join("']['"))]});
        json!({"id": id, "format": {format.name(): {}}, "constraints": {"fields": [field]}})
    };
    json!({"id": "definition", "input_descriptors": wanted.iter().map(descriptor).collect::<Vec<_>>()})
}

fn path(format: Format) -> Vec<&'static str> {
    match format {
        Format::DcSdJwt | Format::VcSdJwt => vec!["family_name"],
        Format::MsoMdoc => vec![TYPE, "family_name"],
        _ => vec!["credentialSubject", "family_name"],
    }
}

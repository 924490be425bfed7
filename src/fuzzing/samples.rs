//! Well-formed inputs for each target.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::{Fuzzer, Target, key, offline};
use crate::context::Context;
use crate::crypto::{Algorithm, Role, Signer};
use crate::encoding::{b64url, from_any_b64};
use crate::error::Result;
use crate::format::{self, Binding, Challenge, Credential, Format, PresentationInput};
use crate::store::{Backup, Location};
use crate::test_issuer::authority::{Identity, Profile};
use crate::test_issuer::{self, Blueprint};
use crate::wallet::Holdfast;

/// In the written-out form of [`super::sd_jwt`].
const WRITTEN_OUT: &str = r##"{"alg":"ES256","typ":"dc+sd-jwt"}
{"iss":"https://issuer.example","vct":"person","exp":2e9,"_sd_alg":"sha-256","_sd":["#3","#4","#5"],"cnf":{"kid":"k"},"status":{"status_list":{"idx":1,"uri":"https://issuer.example/s"}}}
["s","name","Erika"]
["s","address",{"_sd":["#6","decoy"],"country":"UT"}]
["s","lists",[{"...":"#7"},1,{"...":"decoy2"},[{"...":"#8"}]]]
["s","street",null]
["s",{"a":true}]
["s",2.5]"##;

pub(super) async fn credentials(cx: &Context) -> Result<Vec<Credential>> {
    let holder = Signer::generate(Algorithm::ES256)?;
    let mut all = Vec::new();
    for format in [Format::DcSdJwt, Format::MsoMdoc, Format::JwtVcJson, Format::LdpVc] {
        all.push(issue(cx, format, &holder).await?);
    }
    Ok(all)
}

pub(super) async fn seeds(Fuzzer { target, cx, held, .. }: &Fuzzer) -> Result<Vec<Vec<u8>>> {
    let raws = || held.iter().map(|credential| credential.raw.clone());
    let anchor = Identity::root("Root")?.certificate.to_pem()?;
    let texts: Vec<String> = match target {
        Target::Link => links().into_iter().chain(raws()).chain([anchor]).collect(),
        Target::SdJwt => [WRITTEN_OUT.to_owned()].into_iter().chain(exchange(cx, Format::DcSdJwt).await?).collect(),
        Target::Mdoc => return exchange(cx, Format::MsoMdoc).await?.iter().map(|raw| from_any_b64(raw, "")).collect(),
        Target::Query => queries().iter().map(Value::to_string).collect(),
        Target::Backup => {
            let wallet = Holdfast::open(Location::Memory, &key(), offline()).await?.wallet_or_new("sample").await?;
            let mut files = Vec::new();
            wallet.add_anchors(&anchor, &[Role::Issuer]).await?;
            for raw in raws().take(2) {
                let mut file = wallet.backup(&key()).await?;
                wallet.import(raw).await?;
                file.truncate(file.len().saturating_sub(32));
                files.extend([file, Backup::unseal(&key(), &wallet.backup(&key()).await?).await?]);
            }
            return Ok(files);
        }
    };
    Ok(texts.into_iter().map(String::into_bytes).collect())
}

async fn issue(cx: &Context, format: Format, holder: &Signer) -> Result<Credential> {
    let profile = Profile {
        name: "Issuer",
        dns_names: &["issuer.example"],
        extended_key_usages: if format == Format::MsoMdoc { &["1.0.18013.5.1.2"] } else { &[] },
        validity: Some((cx.now().plus(-86_400), cx.now().plus(2 * 86_400))),
        ..Profile::default()
    };
    let Identity { signer, certificate } = Identity::root("Root")?.certify(&profile)?;
    let is_w3c = format.is_w3c();
    let blueprint = Blueprint {
        format,
        credential_type: "Person".to_owned(),
        issuer: if is_w3c { signer.public().did_key()?.0 } else { "https://issuer.example".to_owned() },
        chain: if is_w3c { Vec::new() } else { vec![certificate] },
        signer,
        claims: json!({"name": "Erika", "age": 61, "adult": true, "home": {"country": "UT"}, "tags": ["a", "b"]}),
        binding: Some(Binding {
            key: Some(holder.public().clone()),
            id: is_w3c.then_some(holder.public().did_key()?.0),
        }),
        valid_from: cx.now(),
        valid_until: cx.now().plus(86_400),
        status: None,
        suite: None,
    };
    format::decode(cx, &test_issuer::issue(cx, &blueprint).await?)
}

/// A credential, and a presentation of it.
async fn exchange(cx: &Context, format: Format) -> Result<[String; 2]> {
    let holder = Signer::generate(Algorithm::ES256)?;
    let credential = issue(cx, format, &holder).await?;
    let input = PresentationInput {
        credential: &credential,
        claims: &credential.selectively_disclosable,
        signer: Some(&holder),
    };
    let challenge = Challenge { session_transcript: vec![0xf6], ..Challenge::default() };
    let presentation = format::present(cx, input, &challenge).await?;
    Ok([credential.raw, presentation.as_str().unwrap_or_default().to_owned()])
}

fn links() -> Vec<String> {
    let escaped = |value: &Value| utf8_percent_encode(&value.to_string(), NON_ALPHANUMERIC).to_string();
    let offer = json!({
        "credential_issuer": "https://issuer.example",
        "credential_configuration_ids": ["person"],
        "grants": {
            "urn:ietf:params:oauth:grant-type:pre-authorized_code": {"pre-authorized_code": "c", "tx_code": {"length": 4}},
            "authorization_code": {"issuer_state": "s"},
        },
    });
    let [dcql, _, definition, _] = queries();
    let request = json!({
        "client_id": "redirect_uri:https://shop.example/r", "response_uri": "https://shop.example/r",
        "response_type": "vp_token", "response_mode": "direct_post", "nonce": "0123456789abcdef", "dcql_query": dcql,
    });
    let start = "openid4vp://?client_id=redirect_uri%3Ahttps%3A%2F%2Fshop.example%2Fr&response_type=vp_token\
        &response_uri=https%3A%2F%2Fshop.example%2Fr&response_mode=direct_post&nonce=0123456789abcdef";
    vec![
        format!("openid-credential-offer://?credential_offer={}", escaped(&offer)),
        format!("<https://wallet.example/#/scan?a=1&amp;credential_offer={offer}>\r\n"),
        format!("```json\n{offer:#}\n```"),
        format!("{start}&dcql_query={dcql}"),
        format!("\"{start}\n  &presentation_definition={}\"", escaped(&definition)),
        format!("{}.{}.", b64url(r#"{"alg":"none","typ":"oauth-authz-req+jwt"}"#), b64url(request.to_string())),
        request.to_string(),
    ]
}

fn queries() -> [Value; 4] {
    let sd_jwt = json!({
        "id": "a", "format": "dc+sd-jwt", "meta": {"vct_values": ["Person"]},
        "claims": [{"id": "n", "path": ["name"], "values": ["Erika"]}, {"id": "t", "path": ["tags", null]}],
        "claim_sets": [["n", "t"], ["t"]],
    });
    let mdoc = json!({
        "id": "b", "format": "mso_mdoc", "multiple": true, "meta": {"doctype_value": "Person"},
        "claims": [{"path": ["Person", "age"], "intent_to_retain": true}],
    });
    let w3c = json!({
        "id": "c", "format": "ldp_vc", "meta": {"type_values": [["Person"]]},
        "require_cryptographic_holder_binding": false, "trusted_authorities": [{"type": "aki", "values": ["AA"]}],
    });
    let descriptor = |id: &str, field: Value| json!({"id": id, "group": ["g"], "constraints": {"fields": [field]}});
    let named = json!({"id": "f", "path": ["$.name", "$..name"], "filter": {"type": "string", "pattern": "^E.+a$"}});
    let aged = json!({"id": "h", "path": ["$.credentialSubject['age']"], "filter": {"minimum": 18}, "optional": true});
    let tagged = json!({"path": ["$.tags[?(@ == 'a')]", "$.vc.type[*]"], "filter": {"not": {"enum": [1, "b"]}}});
    [
        json!({"credentials": [sd_jwt]}),
        json!({
            "credentials": [sd_jwt, mdoc, w3c],
            "credential_sets": [{"options": [["a", "b"], ["c"]]}, {"options": [["c"]], "required": false}],
        }),
        json!({"id": "d", "input_descriptors": [{
            "id": "Person", "format": {"mso_mdoc": {"alg": ["ES256"]}},
            "constraints": {"limit_disclosure": "required", "fields": [{"path": ["$['Person']['name']"]}]},
        }]}),
        json!({
            "id": "d",
            "submission_requirements": [{"rule": "pick", "min": 1, "from_nested": [
                {"rule": "all", "from": "g"}, {"rule": "pick", "count": 2, "from": "g"},
            ]}],
            "input_descriptors": [descriptor("a", named), descriptor("b", aged), descriptor("c", tagged), {
                "id": "e", "group": ["g"],
                "constraints": {"same_subject": [{"field_id": ["f", "h"], "directive": "required"}]},
            }],
        }),
    ]
}

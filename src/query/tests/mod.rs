//! A wallet to ask, and the tests that hold for both languages.

mod choosing;
mod hostile;
mod inferring;
mod solving;

use serde_json::{Value, json};

use super::*;
use crate::crypto::Algorithm;
use crate::encoding::b64url;
use crate::format::status::Status;
use crate::format::{Binding, ClaimPath, Credential, Format};

pub(super) struct Entry {
    pub(super) id: String,
    pub(super) credential: Credential,
    pub(super) status: Status,
    pub(super) key: Option<Algorithm>,
    pub(super) usable: Result<(), &'static str>,
    pub(super) fresh: bool,
}

impl Entry {
    pub(super) fn new(id: &str, credential: Credential) -> Self {
        Self {
            id: id.to_owned(),
            credential,
            status: Status::NotListed,
            key: Some(Algorithm::ES256),
            usable: Ok(()),
            fresh: true,
        }
    }

    fn bound(id: &str, format: Format, types: &[&str], claims: Value) -> Self {
        let mut credential = Credential::new(format, "", claims);
        credential.types = types.iter().map(|name| name.to_string()).collect();
        credential.issuer = "did:example:issuer".to_owned();
        credential.algorithm = "ES256".to_owned();
        credential.binding = Some(Binding { key: None, id: Some("did:example:holder".to_owned()) });
        Self::new(id, credential)
    }

    pub(super) fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    /// Makes these claims, and no others, impossible to withhold on their own.
    pub(super) fn plain(self, paths: &[&str]) -> Self {
        self.with(|entry| entry.credential.selectively_disclosable.retain(|part| !paths.contains(&&*part.to_string())))
    }

    pub(super) fn about(self, subject: &str) -> Self {
        self.with(|entry| entry.credential.subject = Some(subject.to_owned()))
    }

    pub(super) fn trusted(self) -> Self {
        self.with(|entry| entry.credential.trust = crate::trust::Trust::Trusted { anchor: "Root".to_owned() })
    }

    pub(super) fn bearer(self) -> Self {
        self.with(|entry| (entry.credential.binding, entry.key) = (None, None))
    }
}

pub(super) fn parts(value: &Value, path: &ClaimPath) -> Vec<ClaimPath> {
    let children: Vec<_> = match value {
        Value::Object(members) => members.iter().map(|(key, member)| (path.child(key.as_str()), member)).collect(),
        Value::Array(items) => items.iter().enumerate().map(|(index, item)| (path.child(index), item)).collect(),
        _ => Vec::new(),
    };
    children.into_iter().flat_map(|(path, child)| [vec![path.clone()], parts(child, &path)].concat()).collect()
}

/// Every claim, at every depth, can be withheld.
pub(super) fn sd_jwt(id: &str, vct: &str, mut claims: Value) -> Entry {
    let selectively_disclosable = parts(&claims, &ClaimPath::default());
    claims["vct"] = vct.into();
    Entry::bound(id, Format::DcSdJwt, &[vct], claims)
        .with(|entry| entry.credential.selectively_disclosable = selectively_disclosable)
}

pub(super) fn mdoc(id: &str, doctype: &str, claims: Value) -> Entry {
    let selectively_disclosable =
        parts(&claims, &ClaimPath::default()).into_iter().filter(|part| part.0.len() == 2).collect();
    Entry::bound(id, Format::MsoMdoc, &[doctype], claims)
        .with(|entry| entry.credential.selectively_disclosable = selectively_disclosable)
}

pub(super) fn w3c(id: &str, format: Format, kind: &str, subject: Value) -> Entry {
    let types = ["VerifiableCredential", kind];
    let mut claims =
        json!({"@context": ["https://www.w3.org/2018/credentials/v1"], "type": types, "credentialSubject": subject});
    let payload = json!({"iss": "did:example:issuer", "nbf": 1_700_000_000, "vc": claims});
    claims["issuer"] = "did:example:issuer".into();
    let raw = match format {
        Format::JwtVcJson => format!("{}.{}.AA", b64url(r#"{"alg":"ES256"}"#), b64url(payload.to_string())),
        _ => json!({"proof": {"type": "Ed25519Signature2018"}}).to_string(),
    };
    Entry::bound(id, format, &types, claims).with(|entry| entry.credential.raw = raw)
}

pub(super) fn person(id: &str) -> Entry {
    let claims = json!({
        "name": "Erika",
        "birth_date": "1984-01-26",
        "age_equal_or_over": {"16": true, "18": true, "65": false},
        "nationalities": ["UT", "DE"],
        "degrees": [{"type": "BSc", "year": 2006}, {"type": "MSc", "year": 2009}],
    });
    sd_jwt(id, "person", claims)
}

pub(super) fn held(wallet: &[Entry]) -> Vec<HeldCredential<'_>> {
    wallet
        .iter()
        .map(|entry| HeldCredential {
            status_age: None,
            id: &entry.id,
            credential: &entry.credential,
            status: entry.status,
            key: entry.key,
            usable: entry.usable,
            fresh: entry.fresh,
        })
        .collect()
}

/// Reads a query that must have no fault.
pub(super) fn read(query: &Value) -> Query {
    Query::detect(query, &Findings::new(true)).unwrap()
}

pub(super) fn refusal(query: &Value) -> Error {
    Query::detect(query, &Findings::default()).unwrap_err()
}

/// The findings of a query that strict mode refuses.
pub(super) fn tolerated(query: &Value) -> Vec<String> {
    let findings = Findings::default();
    Query::detect(query, &findings).unwrap();
    assert!(Query::detect(query, &Findings::new(true)).is_err());
    findings.codes()
}

pub(super) fn evaluate(query: &Value, wallet: &[Entry]) -> Evaluation {
    Query::detect(query, &Findings::default()).unwrap().evaluate(&held(wallet)).unwrap()
}

pub(super) fn listed(paths: &[ClaimPath]) -> String {
    paths.iter().map(ClaimPath::to_string).collect::<Vec<_>>().join(" ")
}

/// A selection as `query=credential(claims)`, with commas between the picks.
pub(super) fn shown(selection: &Selection) -> String {
    let pick = |pick: &Pick| format!("{}={}({})", pick.query_id, pick.credential, listed(&pick.claims));
    selection.picks.iter().map(pick).collect::<Vec<_>>().join(", ")
}

pub(super) fn answer_if(query: &Value, wallet: &[Entry], allow: &dyn Fn(&Pick, &Credential) -> bool) -> String {
    let query = Query::detect(query, &Findings::default()).unwrap();
    let held = held(wallet);
    let selection = query.select(&query.evaluate(&held).unwrap(), &held, allow).unwrap();
    selection.as_ref().map_or("none".to_owned(), shown)
}

pub(super) fn answer(query: &Value, wallet: &[Entry]) -> String {
    answer_if(query, wallet, &|_, _| true)
}

/// The candidates for the first item, best first.
pub(super) fn candidates(query: &Value, wallet: &[Entry]) -> String {
    let items = evaluate(query, wallet).items;
    items[0].candidates.iter().map(|candidate| &*wallet[candidate.credential].id).collect::<Vec<_>>().join(" ")
}

/// Why a credential does not match the first item.
pub(super) fn miss(query: &Value, entry: Entry) -> NearMiss {
    let mut item = evaluate(query, &[entry]).items.remove(0);
    assert!(item.candidates.is_empty());
    item.near_misses.remove(0)
}

/// A DCQL query `q` for a person, with these members added or replaced.
pub(super) fn ask(members: Value) -> Value {
    let mut query = json!({"id": "q", "format": "dc+sd-jwt", "meta": {"vct_values": ["person"]}});
    query.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
    json!({"credentials": [query]})
}

/// A definition with the one descriptor `d`.
pub(super) fn constrain(constraints: Value) -> Value {
    json!({"id": "definition", "input_descriptors": [{"id": "d", "constraints": constraints}]})
}

pub(super) fn field(field: Value) -> Value {
    constrain(json!({"fields": [field]}))
}

/// A credential for each letter, of that type and with that many values under `data`.
pub(super) fn lettered(letters: &[(&str, usize)]) -> Vec<Entry> {
    letters.iter().map(|(name, values)| sd_jwt(&name.to_uppercase(), name, json!({"data": vec![0; *values]}))).collect()
}

/// Asks for the `data` of the credentials `a` to `d`.
pub(super) fn sets(sets: Value) -> Value {
    let query = |name| json!({"id": name, "format": "dc+sd-jwt", "meta": {"vct_values": [name]}, "claims": [{"path": ["data"]}]});
    json!({"credentials": (["a", "b", "c", "d"].map(query)), "credential_sets": sets})
}

/// Asks for the `data` of lettered credentials, each in the groups that are spelled after it.
pub(super) fn grouped(members: &[(&str, &str)], requirements: Value) -> Value {
    let descriptor = |(name, groups): &(&str, &str)| {
        let fields = json!([{"path": ["$.vct"], "filter": {"const": name}}, {"id": name, "path": ["$.data"]}]);
        json!({"id": name, "group": groups.chars().collect::<Vec<_>>(), "constraints": {"fields": fields}})
    };
    let descriptors: Vec<_> = members.iter().map(descriptor).collect();
    json!({"id": "definition", "input_descriptors": descriptors, "submission_requirements": requirements})
}

/// The ids of the items that the default selection answers.
pub(super) fn answered(query: &Value, wallet: &[Entry]) -> String {
    answer(query, wallet).split(", ").map(|pick| pick.split('=').next().unwrap()).collect()
}

#[test]
fn either_kind_is_detected_bare_or_enveloped() {
    let dcql = ask(json!({}));
    let definition = constrain(json!({}));
    assert!(read(&dcql).is_dcql() && read(&json!({"dcql_query": dcql})).is_dcql());
    assert!(!read(&definition).is_dcql() && !read(&json!({"presentation_definition": definition})).is_dcql());
    for neither in [json!([]), json!({"id": "x"}), json!({"dcql_query": dcql, "presentation_definition": definition})] {
        assert_eq!((refusal(&neither).code(), refusal(&neither).party()), ("invalid_query", Party::User));
    }
}

#[test]
fn a_stored_query_answers_as_before() {
    fn is_shareable(_: &(impl Send + Sync)) {}
    let wallet = [person("p")];
    for (member, written) in [
        ("dcql_query", ask(json!({"claims": [{"path": ["name"]}]}))),
        ("presentation_definition", field(json!({"path": ["$.name"]}))),
    ] {
        let stored = serde_json::to_value(read(&written)).unwrap();
        assert_eq!(stored, json!({member: written}));
        let query: Query = serde_json::from_value(stored).unwrap();
        is_shareable(&query);
        assert_eq!(listed(&query.evaluate(&held(&wallet)).unwrap().items[0].candidates[0].claims), "name");
    }
}

#[test]
fn candidates_rank_by_disclosure_then_freshness_then_age() {
    let wallet = [
        person("leaky").plain(&["birth_date"]),
        person("used").with(|entry| entry.fresh = false),
        person("newer"),
        person("older"),
    ];
    for query in [ask(json!({"claims": [{"path": ["name"]}]})), field(json!({"path": ["$.name"]}))] {
        assert_eq!(candidates(&query, &wallet), "newer older used leaky");
    }
}

#[test]
fn an_unusable_credential_is_explained_and_never_chosen() {
    let expired = || person("p").with(|entry| entry.usable = Err("it has expired"));
    for query in [ask(json!({})), constrain(json!({}))] {
        assert_eq!(miss(&query, expired()).reason, "it has expired");
        assert_eq!(answer(&query, &[expired()]), "none");
    }
}

#[test]
fn near_misses_are_the_nearest_few_and_hold_no_claim_value() {
    let query = ask(json!({"claims": [{"path": ["name"], "values": ["Max"]}, {"path": ["birth_date"]}]}));
    let mut wallet = vec![mdoc("mdoc", "person", json!({})), sd_jwt("other", "car", json!({}))];
    assert_eq!(
        evaluate(&query, &wallet).items[0].near_misses.iter().map(|miss| &*miss.credential).collect::<Vec<_>>(),
        ["other"]
    );

    wallet.push(sd_jwt("empty", "person", json!({})));
    wallet.extend((0..20).map(|number| person(&format!("p{number}"))));
    let misses = evaluate(&query, &wallet).items.remove(0).near_misses;
    assert_eq!(misses.len(), evaluation::MAX_NEAR_MISSES);
    assert_eq!((&*misses[0].credential, &*misses[0].constraint), ("p0", "/credentials/0/claims/0/values"));
    assert!(!format!("{misses:?}").contains("Erika"));
}

#[test]
fn a_policy_gets_the_next_candidate_claim_set_or_option() {
    let query = ask(json!({
        "claims": [{"id": "b", "path": ["birth_date"]}, {"id": "a", "path": ["age_equal_or_over", "18"]}],
        "claim_sets": [["b"], ["a"]],
    }));
    let wallet = [person("first"), person("second")];
    assert_eq!(answer_if(&query, &wallet, &|pick, _| pick.credential != "first"), "q=second(birth_date)");
    assert_eq!(
        answer_if(&query, &wallet, &|pick, _| listed(&pick.claims) != "birth_date"),
        "q=first(age_equal_or_over.18)"
    );
    assert_eq!(answer_if(&query, &wallet, &|_, _| false), "none");

    let wallet = lettered(&[("a", 1), ("b", 2)]);
    let not_a = |_: &Pick, credential: &Credential| !credential.has_type("a");
    assert_eq!(answer_if(&sets(json!([{"options": [["a"], ["b"]]}])), &wallet, &not_a), "b=B(data)");
    let pick_one = grouped(&[("a", "X"), ("b", "X")], json!([{"rule": "pick", "count": 1, "from": "X"}]));
    assert_eq!(answer_if(&pick_one, &wallet, &not_a), "b=B(vct data)");
    assert_eq!(answer_if(&sets(json!([{"options": [["a", "b"]]}])), &wallet, &not_a), "none");
}

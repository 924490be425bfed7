use serde_json::{Value, json};

use super::generate::{FORMATS, Generator, OPTIONAL, PLACES, Person, RULE_CLAIMS, TYPES, above};
use super::holder::{ORIGIN, Seen, holding, request, seen};
use crate::crypto::{Algorithm, Signer, jws, sha256};
use crate::encoding::b64url;
use crate::format::{ClaimPath, Format};
use crate::query::steps_spent;
use crate::wallet::{Verdict, Wallet};
use crate::{Agent, Policy};

/// Pairs of wallets for each format, and queries for each pair.
const PAIRS: usize = 10;
const QUERIES: usize = 20;

struct Rule {
    claims: Vec<&'static str>,
    only_type: Option<&'static str>,
    ask: bool,
}

/// What a verifier could observe of a decision, and of the approval of a parked one.
#[derive(Debug, PartialEq)]
struct Observed {
    verdict: Verdict,
    error: Option<String>,
    response: Option<Seen>,
    steps: usize,
    after_approval: Option<Seen>,
}

impl Rule {
    fn generate(generator: &mut Generator, format: Format) -> Self {
        // A JWT goes whole, so only a rule that lists nearly everything is of interest.
        let left_out = if format == Format::JwtVcJson { 8 } else { 2 };
        Self {
            claims: RULE_CLAIMS.into_iter().filter(|_| !generator.one_in(left_out)).collect(),
            only_type: generator.one_in(3).then(|| generator.pick(&TYPES)),
            ask: generator.one_in(4),
        }
    }

    fn text(&self) -> String {
        let claims: Vec<Value> = self.claims.iter().map(|name| json!(name)).chain([json!(["id"])]).collect();
        let types = self.only_type.map(|kind| format!("types = ['{kind}']")).unwrap_or_default();
        let verifier = format!("verifier = 'origin:{ORIGIN}'\nunauthenticated = true");
        format!("[[present]]\n{verifier}\nclaims = {}\nask = {}\n{types}\n", json!(claims), self.ask)
    }

    fn lists(&self, kind: &str, place: &str) -> bool {
        let keys = || place.split('/').skip(1).filter(|step| step.parse::<usize>().is_err());
        let covers = |name: &&str| keys().take(name.split('.').count()).eq(name.split('.'));
        self.only_type.is_none_or(|only| only == kind) && self.claims.iter().any(covers)
    }
}

/// Other values wherever the rule does not reach. A claim that cannot be withheld stays present or absent,
/// since a rule that does not list it must refuse the one wallet and may answer for the other.
fn twin(generator: &mut Generator, format: Format, rule: &Rule, people: &[Person; 2]) -> [Person; 2] {
    let mut twins = *people;
    for (kind, person) in TYPES.into_iter().zip(&mut twins) {
        let other = generator.person();
        for (((place, _), value), other) in PLACES.iter().zip(person).zip(other) {
            let is_nested = place.rfind('/') != Some(0);
            let can_be_withheld = format != Format::JwtVcJson && !(format == Format::MsoMdoc && is_nested);
            if !rule.lists(kind, place) && (can_be_withheld || value.is_some() == other.is_some()) {
                *value = other;
            }
        }
    }
    twins
}

async fn observe(agent: &Agent, wallet: &Wallet, query: &Value, approves: bool) -> Observed {
    let before = steps_spent();
    let decision = agent.request(wallet, request(query).to_string().as_bytes(), Some(ORIGIN)).await;
    let mut observed = Observed {
        verdict: decision.entry.decision,
        error: decision.error.map(|error| error.code().to_owned()),
        response: seen(decision.presentation.and_then(|flow| flow.dc_api_response).as_ref()).await,
        steps: steps_spent() - before,
        after_approval: None,
    };
    if observed.verdict == Verdict::Ask && !approves {
        // The work for a person is on the claims of the rule that asks.
        observed.steps = 0;
    } else if observed.verdict == Verdict::Ask {
        let approved = agent.approve(wallet, &decision.entry.flow.unwrap(), None).await;
        observed.after_approval = seen(approved.ok().and_then(|flow| flow.dc_api_response).as_ref()).await;
    }
    observed
}

#[tokio::test]
async fn wallets_that_differ_outside_the_rule_answer_alike() {
    let mut generator = Generator::seeded();
    for format in FORMATS {
        let mut answers = 0;
        for _ in 0..PAIRS {
            let rule = Rule::generate(&mut generator, format);
            let people = [generator.person(), generator.person()];
            let twins = twin(&mut generator, format, &rule, &people);
            let wallets = [holding(format, &people).await, holding(format, &twins).await];
            // A rule that asks about everything, above or below it, must tell nothing until a person answers.
            let asking = Rule { claims: RULE_CLAIMS.to_vec(), only_type: None, ask: true };
            let beside = generator.below(4);
            let policy = match beside {
                0 => asking.text() + &rule.text(),
                1 => rule.text() + &asking.text(),
                _ => rule.text(),
            };
            let agent = Agent::new(Policy::parse(&policy, "policy.toml").unwrap());
            for _ in 0..QUERIES {
                let query = generator.query(format);
                let one = observe(&agent, &wallets[0], &query, beside > 1).await;
                let other = observe(&agent, &wallets[1], &query, beside > 1).await;
                assert_eq!(one, other, "{format}\n{policy}\n{query}\n{people:?}\n{twins:?}");
                assert!(!matches!(one.verdict, Verdict::Invalid | Verdict::Failed), "{query}: {one:?}");
                answers += usize::from(one.verdict == Verdict::Allow || one.after_approval.is_some());
            }
        }
        assert!(answers >= PAIRS, "{format}: only {answers} requests were answered");
    }
}

/// The consent view, and what the verifier sees once a person has approved it.
async fn consent_and_answer(wallet: &Wallet, query: &Value) -> (Value, Option<Seen>) {
    let flow = wallet.start_dc_api_presentation(&request(query), ORIGIN).await.unwrap();
    let approved = wallet.approve(&flow.id, None).await;
    (json!(flow.consent), seen(approved.ok().and_then(|flow| flow.dc_api_response).as_ref()).await)
}

/// Whether the view has the claim, or what encloses it, in this list of the credential's.
fn has(consent: &Value, credential: &str, list: &str, pointer: &str) -> bool {
    let entries = ["disclosures", "inferred_elsewhere"].into_iter().filter_map(|name| consent[name].as_array());
    let lists = entries.flatten().filter(|entry| entry["credential"] == credential).map(|entry| &entry[list]);
    let mut paths = lists.filter_map(Value::as_array).flatten().map(|path| path.get("path").unwrap_or(path));
    paths.any(|path| {
        let listed = serde_json::from_value::<ClaimPath>(path.clone()).unwrap().pointer();
        pointer == listed || pointer.starts_with(&format!("{listed}/"))
    })
}

#[tokio::test]
async fn a_claim_that_changes_the_answer_is_sent_or_inferred() {
    let mut generator = Generator::seeded();
    let mut inferences = 0;
    for format in FORMATS.into_iter().flat_map(|format| [format; PAIRS]) {
        let people = [generator.person(), generator.person()];
        let changed = generator.below(TYPES.len());
        let position = generator.below(PLACES.len());
        let (place, values) = PLACES[position];
        generator.favourite = Some((changed, position));
        let mut twins = people;
        twins[changed][position] = match people[changed][position] {
            Some(_) if OPTIONAL.contains(&place) && generator.one_in(3) => None,
            held => values.into_iter().find(|value| Some(*value) != held),
        };
        let both_have_it = people[changed][position].is_some() && twins[changed][position].is_some();
        let wallets = [holding(format, &people).await, holding(format, &twins).await];
        let kind = TYPES[changed];
        let pointer = above(format, kind).map(|name| format!("/{name}")).unwrap_or_default() + place;
        let mut pairs = Vec::new();
        for _ in 0..3 * QUERIES {
            let query = generator.query(format);
            let one = consent_and_answer(&wallets[0], &query).await;
            let other = consent_and_answer(&wallets[1], &query).await;
            pairs.push((query, [one, other]));
        }
        for (query, [one, other]) in pairs.iter().flat_map(|(query, [a, b])| [(query, [a, b]), (query, [b, a])]) {
            let (Some(answer), true) = (&one.1, one.1 != other.1) else { continue };
            let sends_the_same = other.1.as_ref().is_some_and(|other| other.claims == answer.claims);
            let is_sent = has(&one.0, kind, "claims", &pointer);
            // Where only a value differs, even a refusal or other claims count as another answer.
            if is_sent || !(sends_the_same || both_have_it) {
                continue;
            }
            let case = format!("{kind} {pointer}\n{query}\n{people:?}\n{answer:?}\n{:?}", other.1);
            // The wallet that lacks the claim need not name it, where it does not send the credential.
            let lists_it = |consent| has(consent, kind, "inferred", &pointer);
            assert!(lists_it(&one.0) || (!both_have_it && lists_it(&other.0)), "not inferred: {case}");
            assert!(!has(&one.0, kind, "withheld", &pointer), "called withheld: {case}");
            inferences += 1;
        }
    }
    assert!(inferences >= 4 * PAIRS, "only {inferences} answers told of a claim that they did not send");
}

#[tokio::test]
async fn what_a_weak_salt_hides_is_inferred_and_no_rule_passes_it_over() {
    let issuer = Signer::generate(Algorithm::ES256).unwrap();
    let (did, kid) = issuer.public().did_key().unwrap();
    let policy = format!("[[present]]\nverifier = 'origin:{ORIGIN}'\nunauthenticated = true\nclaims = ['adult']");
    let agent = Agent::new(Policy::parse(&policy, "policy.toml").unwrap());
    let asked = json!({"id": "q", "format": "dc+sd-jwt", "meta": {"vct_values": ["person"]}, "claims": [{"path": ["adult"]}],
        "require_cryptographic_holder_binding": false});
    let query = json!({"dcql_query": {"credentials": [asked]}});
    for (salts, is_weak) in
        [(["0", "1"], true), (["the same salt"; 2], true), (["one long salt", "and another"], false)]
    {
        let disclosures =
            [json!([salts[0], "adult", true]), json!([salts[1], "born", 1984])].map(|it| b64url(it.to_string()));
        let claims = json!({"iss": did, "vct": "person", "_sd": disclosures.each_ref().map(|it| b64url(sha256(it)))});
        let jwt = jws::sign(&issuer, json!({"typ": "dc+sd-jwt", "kid": kid}), &claims).await.unwrap();
        let wallet = super::batches::empty_wallet().await;
        let findings = wallet.import(format!("{jwt}~{}~", disclosures.join("~"))).await.unwrap().findings;
        assert_eq!(findings.iter().any(|finding| finding.code == "sd_jwt_weak_salt"), is_weak);

        let (consent, _) = consent_and_answer(&wallet, &query).await;
        assert_eq!(consent["disclosures"][0][if is_weak { "inferred" } else { "withheld" }], json!([["born"]]));
        let verdict = observe(&agent, &wallet, &query, false).await.verdict;
        assert_eq!(verdict, if is_weak { Verdict::Deny } else { Verdict::Allow });
    }
}

use futures_util::FutureExt;
use json_ld::syntax::Parse;
use json_ld::{JsonLdProcessor, RemoteDocument, rdf_types};
use serde_json::{Value, json};

use super::*;
use crate::context::Context;
use crate::encoding::Object;
use crate::error::Result;
use crate::format::ldp_vc::check_json_ld;
use crate::format::ldp_vc::rdfc::{SHA_256, canonicalize};
use crate::net::Response;

fn canonical(document: &Value) -> Result<String> {
    canonicalize(&expand(&Contexts::default(), document.as_object().unwrap())?.all(), SHA_256)
}

/// A credential with these further contexts and members.
fn credential(context: Value, members: Value) -> Value {
    let mut document = json!({
        "@context": [CREDENTIALS_V2, {"@vocab": "urn:v:"}, context],
        "id": "urn:credential", "type": "VerifiableCredential", "issuer": "urn:issuer",
    });
    document.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
    document
}

fn refusal(context: Value, members: Value) -> String {
    canonical(&credential(context, members)).map_or_else(|error| error.code().to_owned(), |_| "accepted".into())
}

/// The same, by the whole of the `json-ld` and `rdf-canon` crates.
fn reference(document: &Value) -> String {
    let remote = RemoteDocument::new(None, None, json_ld::syntax::Value::parse_str(&document.to_string()).unwrap().0);
    let mut generator = rdf_types::generator::Blank::new();
    let mut rdf = remote.to_rdf(&mut generator, &json_ld::NoLoader).now_or_never().unwrap().unwrap();
    let node = |id: &rdf_types::Id| match id {
        rdf_types::Id::Iri(iri) => oxrdf::NamedOrBlankNode::from(oxrdf::NamedNode::new_unchecked(iri.as_str())),
        rdf_types::Id::Blank(blank) => oxrdf::BlankNode::new_unchecked(blank.suffix()).into(),
    };
    let quads = rdf.cloned_quads().map(|rdf_types::Quad(subject, predicate, object, graph)| {
        let object: oxrdf::Term = match &object {
            rdf_types::Term::Id(id) => node(id).into(),
            rdf_types::Term::Literal(literal) => literal.to_string().parse().unwrap(),
        };
        let graph = graph.map_or(oxrdf::GraphName::DefaultGraph, |graph| node(&graph).into());
        oxrdf::Quad::new(node(&subject), oxrdf::NamedNode::new_unchecked(predicate.as_str()), object, graph)
    });
    rdf_canon::canonicalize_quads(&quads.collect::<Vec<_>>()).unwrap()
}

#[test]
fn statements_agree_with_the_libraries() {
    let context = json!({
        "@vocab": "urn:v:", "ex": "https://example.org/#", "id": "@id", "type": "@type",
        "link": {"@id": "ex:link", "@type": "@id"}, "kind": {"@type": "@vocab", "@context": {"Big": "ex:Large"}},
        "day": {"@type": "ex:date"}, "steps": {"@container": "@list"}, "names": {"@container": "@language"},
        "raw": {"@type": "@json"}, "sealed": {"@container": "@graph"}, "german": {"@language": "de"},
        "Near": {"@context": {"x": "ex:near", "in": {"@context": {"y": "ex:in"}}}},
        "Far": {"@context": {"@propagate": true, "x": "ex:far"}},
        "fresh": {"@context": [null, {"@vocab": "urn:fresh:"}]},
        "once": {"@context": {"@propagate": false, "x": "ex:once"}},
    });
    for mut document in [
        json!({"a": [1, -7, 2.5, 1e21, 1.0e-3, true, "tab\t \"q\" \\ é"], "ex:b": {}, "urn:c": {"id": "urn:d"}}),
        json!({"link": ["urn:a", {"x": 1}], "kind": ["Big", "Other"], "day": "2020-01-01", "german": "Hallo"}),
        json!({"steps": [1, 1, 1, {"x": 2}, [3]], "b": {"@list": []}, "names": {"en": ["a", "b"], "fr": "c"}}),
        json!({"raw": {"b": null, "a": [1.5, {}]}, "a": [{"@value": "x", "@language": "en"}, {"@value": "y", "type": "ex:t"}]}),
        json!({"sealed": [{"x": 1, "y": {"z": 2}}, {"x": 1, "y": {"z": 2}}, {"id": "urn:a", "type": "T"}]}),
        json!({"type": "Near", "x": {"x": 1}, "in": {"x": 2, "y": {"y": 3}}}),
        json!({"type": ["Near", "Far"], "x": 1, "z": {"type": "Far", "x": {"x": 2}}}),
        json!({"fresh": {"link": "a"}, "once": {"x": {"x": 1}}, "b": {"@context": {"@language": "fr"}, "c": "d"}}),
    ] {
        document["@context"] = context.clone();
        assert_eq!(canonical(&document).unwrap(), reference(&document));
    }
}

/// The hash is of what jsonld.js gives. `rdf-canon` gives something else.
#[test]
fn more_than_ten_look_alikes_are_labelled_in_order() {
    let text = canonical(&json!({"urn:a": {"@list": vec![0; 14]}})).unwrap();
    assert_eq!(
        hex::encode(SHA_256(text.as_bytes())),
        "7d56b6b816a46d222cf6a9979b20b7e3617c3a75c6e5465115168dbe459a981f"
    );
}

#[test]
fn directions_and_whole_doubles_are_written_as_specified() {
    let document =
        json!({"urn:a": [{"@value": "x", "@language": "ar-EG", "@direction": "rtl"}, 5.0, -0.0], "@id": "urn:s"});
    let text = canonical(&json!({"urn:p": document})).unwrap();
    for literal in ["\"x\"^^<https://www.w3.org/ns/i18n#ar-eg_rtl>", "\"5\"^^", "\"0\"^^"] {
        assert!(text.contains(literal), "{text}");
    }
}

#[test]
fn the_earlier_form_escapes_no_controls_but_line_ends() {
    let document = json!({"urn:a": "\t\u{8}\u{c}\u{1}\u{7f} \n\r\"\\t\\u0001é"});
    let expanded = expand(&Contexts::default(), document.as_object().unwrap()).unwrap();
    let text = canonicalize(&[&expanded.quads[0].0.with_raw_controls()], SHA_256).unwrap();
    assert_eq!(text, "_:c14n0 <urn:a> \"\t\u{8}\u{c}\u{1}\u{7f} \\n\\r\\\"\\\\t\\\\u0001é\" .\n");
}

#[test]
fn what_expansion_would_drop_is_refused() {
    for (context, claim) in [
        (json!({"@vocab": null}), json!(1)),
        (json!({"a": null}), json!(1)),
        (json!({"a": "_:blank"}), json!(1)),
        (json!({"a": {"@reverse": "urn:p"}}), json!({"b": 1})),
        (json!({"a": {"@type": "@id"}}), json!("relative")),
        (json!({"a": {"@container": "@graph"}}), json!({"id": "urn:alone"})),
        (json!({"a": {"@container": "@language"}}), json!({"en": null})),
        (json!({"@base": "https://base.example/"}), json!({"id": "relative", "b": 1})),
        (json!({}), json!({"id": "_:label", "b": 1})),
        (json!({}), json!({"id": "urn:a> <urn:b", "b": 1})),
        (json!({}), json!({"with space": 1})),
        (json!({}), json!({"@admin": true})),
        (json!({}), json!({"type": "@admin"})),
        (json!({}), json!({"type": []})),
        (json!({}), json!({"@value": "x", "@index": "i"})),
        (json!({}), json!({"@value": "x", "@language": "en .\n"})),
        (json!({}), json!({"@value": null})),
        (json!({}), json!([[1]])),
        (json!({}), json!(["dose", "dose"])),
        (json!({}), json!([{"id": "urn:one", "b": 1}, {"id": "urn:one", "c": 2}])),
    ] {
        assert_eq!(refusal(context, json!({"a": claim})), "unsigned_data", "{claim}");
    }
    for keyword in ["@index", "@included", "@reverse", "@nest", "@graph", "@set", "@language"] {
        assert_eq!(refusal(json!({}), json!({"a": {keyword: {}}})), "unsupported_json_ld");
        assert_eq!(refusal(json!({"alias": keyword}), json!({"a": {"alias": {}}})), "unsupported_json_ld");
    }
    assert_eq!(refusal(json!({"a": {"@container": "@index"}}), json!({"a": {"i": 1}})), "unsupported_json_ld");
}

#[test]
fn what_the_wallet_reads_cannot_be_hidden() {
    const UNTIL: &str = "https://www.w3.org/2018/credentials#validUntil";
    const TYPE: &str = "http://www.w3.org/1999/02/22-rdf-syntax-ns#type";
    for (context, members) in [
        (json!({}), json!({UNTIL: "2001"})),
        (json!({"note": UNTIL}), json!({"note": "2001"})),
        (json!({"note": "urn:v:status"}), json!({"note": {"status_list": {}}})),
        (json!({}), json!({"status": [{"status_list": {}}]})),
        (json!({}), json!({"status": {"urn:v:status_list": {}}})),
        (json!({}), json!({"https://www.iana.org/assignments/jwt#cnf": {}})),
        (json!({}), json!({"a": {"@context": {"validUntil": UNTIL}, "id": "urn:credential", "validUntil": "2001"}})),
        (json!({}), json!({"credentialSubject": {"@id": "did:example:holder"}})),
        (json!({}), json!({"credentialStatus": {TYPE: {"id": "urn:T"}}})),
        (
            json!({"Other": "https://w3id.org/vc/status-list#StatusList2021Entry"}),
            json!({"credentialStatus": {"type": "Other"}}),
        ),
        (json!({"did": "https://victim.example/#"}), json!({"credentialSubject": {"id": "did:key:thief"}})),
        (
            json!({"p": {"@type": "@vocab"}, "assertionMethod": "https://w3id.org/security#authenticationMethod"}),
            json!({"p": "assertionMethod"}),
        ),
    ] {
        assert_eq!(refusal(context, members.clone()), "ambiguous_json_ld", "{members}");
    }
    assert_eq!(
        refusal(json!({"me": "@id"}), json!({"credentialSubject": {"me": "did:example:a"}})),
        "unsupported_json_ld"
    );
    for definition in [json!("urn:other"), json!(null), json!("@ignored"), json!({"@reverse": "urn:other"})] {
        assert_eq!(refusal(json!({"name": definition}), json!({})), "invalid_context");
    }
}

#[test]
fn bundled_contexts_are_complete_and_combine() {
    let process = |context: Value| canonical(&json!({"@context": context, "urn:a": 1})).unwrap();
    for (url, _) in loader::BUNDLED {
        process(json!(url));
    }
    process(json!([CREDENTIALS_V2, DATA_INTEGRITY_V2, ED25519_2020]));
    process(json!([{"@import": CREDENTIALS_V2, "a": "urn:a"}]));
}

#[test]
fn depth_and_size_are_bounded_on_a_small_stack() {
    let nested = |depth, wrap: fn(Value) -> Value| (0..depth).fold(json!({}), |inner, _| wrap(inner));
    let numbered =
        |count, entry: fn(usize) -> (String, Value)| Value::Object((0..count).map(entry).collect::<Object>());
    let run = move || {
        assert_eq!(refusal(json!({}), nested(63, |inner| json!({"a": inner}))), "accepted");
        assert_eq!(refusal(json!({}), nested(65, |inner| json!({"a": inner}))), "json_ld_too_deep");
        assert_eq!(refusal(nested(10, |inner| json!({"a": {"@context": inner}})), json!({})), "accepted");
        assert_eq!(refusal(nested(11, |inner| json!({"a": {"@context": inner}})), json!({})), "context_too_deep");
        let chain = numbered(5000, |n| (format!("t{n}"), json!(format!("t{}", n + 1))));
        assert_eq!(refusal(chain, json!({})), "context_too_deep");
        let scopes = numbered(2000, |n| (format!("t{n}"), json!({"@context": {}})));
        assert_eq!(refusal(scopes, json!({})), "context_too_large");
        let mut long = numbered(2000, |n| (format!("t{n}"), json!("p:x")));
        long["p"] = json!(format!("urn:{}#", "x".repeat(100_000)));
        assert_eq!(refusal(long, json!({})), "context_too_large");
        let mut repeated = numbered(100, |n| (format!("t{n}"), json!(1)));
        repeated["id"] = json!(format!("urn:{}", "x".repeat(1 << 20)));
        assert_eq!(refusal(json!({}), json!({"a": repeated})), "json_ld_too_large");
        assert_eq!(refusal(json!({}), json!({"a": (0..50_000).collect::<Vec<_>>()})), "json_ld_too_large");
    };
    std::thread::Builder::new().stack_size(1 << 20).spawn(run).unwrap().join().unwrap();
}

#[test]
fn poison_graphs_are_refused_and_look_alikes_are_not() {
    let list = |length| json!({"a": {"@list": vec![0; length]}});
    assert_eq!(refusal(json!({}), list(50)), "accepted");
    assert_eq!(refusal(json!({}), list(5000)), "graph_too_complex");
    let crowd = json!({"b": vec![json!({}); 15]});
    assert_eq!(refusal(json!({}), json!({"a": [crowd, crowd]})), "graph_too_complex");
    let twin = json!({"b": (0..15).collect::<Vec<_>>()});
    assert_eq!(refusal(json!({"g": {"@container": "@graph"}}), json!({"g": {"a": [twin, twin]}})), "accepted");
}

#[tokio::test]
async fn remote_contexts_are_bounded() {
    let cx = Context::scripted(|request| {
        let context = match request.url.rsplit('/').next().unwrap() {
            "circle" => json!("circle"),
            "large" => json!({"a": "x".repeat(1 << 20)}),
            step => json!(format!("{step}x")),
        };
        Response::of_json(200, &json!({"@context": context}))
    });
    for (name, code) in [("circle", "context_too_deep"), ("large", "response_too_large"), ("x", "too_many_contexts")] {
        let document = json!({"@context": format!("https://contexts.example/{name}")});
        assert_eq!(check_json_ld(&cx, &document).await.unwrap_err().code(), code);
    }
}

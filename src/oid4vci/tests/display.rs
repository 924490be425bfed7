use super::*;

fn of(entry: Value, is_w3c: bool) -> DisplayMetadata {
    DisplayMetadata::of_configuration(entry.as_object().unwrap(), is_w3c)
}

fn labels(display: &DisplayMetadata, locale: &str) -> Value {
    display.choose(&[locale.to_owned()]).claims.iter().map(|claim| json!([claim.path, claim.label])).collect()
}

#[test]
fn the_closest_language_is_chosen_for_each_item() {
    let mut entries: Value =
        ["fr", "en-US", "de-AT", "de", "de-CH"].iter().map(|tag| json!({"locale": tag, "name": tag})).collect();
    entries[0]["logo"] = json!({"url": "https://issuer.example/logo.png", "alt_text": "Logo"});
    let display = of(json!({"display": entries}), false);
    for (wanted, name) in
        [("de_ch.UTF-8", "de-CH"), ("de-DE", "de"), ("it fr-CA de", "fr"), ("en-GB", "en-US"), ("ja", "en-US")]
    {
        let chosen = display.choose(&wanted.split(' ').map(str::to_owned).collect::<Vec<_>>());
        assert_eq!((chosen.name.unwrap().as_str(), chosen.logo.unwrap().alt_text.unwrap().as_str()), (name, "Logo"));
    }
}

#[test]
fn claim_labels_of_every_draft_start_at_the_claims_root() {
    let named = json!({"display": [{"name": "N"}], "mandatory": true});
    let listed =
        json!([{"path": ["a", null], "display": [{"name": "N"}]}, {"path": [{}], "display": [{"name": "bad"}]}]);
    for (entry, is_w3c, path) in [
        (json!({"credential_metadata": {"claims": listed}}), false, json!(["a", null])),
        (json!({"claims": listed}), false, json!(["a", null])),
        (json!({"claims": {"org.iso.18013.5.1": {"a": named}}}), false, json!(["org.iso.18013.5.1", "a"])),
        (json!({"claims": {"a": [{"display": named}]}}), false, json!(["a", null, "display"])),
        (
            json!({"credential_definition": {"credentialSubject": {"a": named}}}),
            true,
            json!(["credentialSubject", "a"]),
        ),
    ] {
        assert_eq!(labels(&of(entry, is_w3c), "en"), json!([[path, "N"]]));
    }
}

#[test]
fn type_metadata_wins_within_a_language() {
    let names = json!([{"name": "Issuer's", "locale": "en"}, {"name": "Deutsch", "locale": "de"}]);
    let mut display = of(json!({"display": names, "claims": [{"path": ["a"], "display": names}]}), false);
    display.merge_type_metadata(&json!({
        "display": [{"lang": "en", "name": "Type's", "rendering": {"simple": {"text_color": "#fff"}}}],
        "claims": [{"path": ["a"], "display": [{"locale": "en", "label": "Type's"}]}],
    }));
    let chosen = display.choose(&["en".to_owned()]);
    assert_eq!((chosen.name.as_deref(), chosen.text_color.as_deref()), (Some("Type's"), Some("#fff")));
    assert_eq!(
        [labels(&display, "en"), labels(&display, "de")],
        [json!([[["a"], "Type's"]]), json!([[["a"], "Deutsch"]])]
    );
}

#[test]
fn only_colours_and_image_addresses_get_through() {
    let shown = |name: &str, value: Value| of(json!({"display": [{name: value}]}), false).choose(&[]);
    for colour in ["#12107c", "#FFF", "rgb(1, 2, 3)", "hsla(120,50%,50%,0.3)", "White"] {
        assert_eq!(shown("background_color", colour.into()).background_color.as_deref(), Some(colour));
    }
    for colour in ["#12", "#ggg", "red;x:y", "url(https://a.example)", "rgb(1,2)", "rgb(1,2,nan)", "blurple"] {
        assert_eq!(shown("background_color", colour.into()).background_color, None);
    }
    assert!(shown("logo", json!({"uri": "data:image/png;base64,AA"})).logo.is_some());
    let huge = format!("data:image/png;base64,{}", "A".repeat(512 << 10));
    for uri in ["javascript:void(0)", "file:///a.png", "data:text/html,x", &huge] {
        assert_eq!(shown("logo", json!({"uri": uri})).logo, None);
    }
}

#[test]
fn labels_are_bounded_in_number_and_depth() {
    let named = json!({"display": [{"name": "N"}]});
    let wide: Value = (0..3000).map(|index| (index.to_string(), named.clone())).collect();
    assert_eq!(of(json!({"claims": wide}), false).choose(&[]).claims.len(), 2000);
    let deep = (0..17).fold(named, |inner, _| json!({"a": inner}));
    assert!(of(json!({"claims": deep}), false).choose(&[]).claims.is_empty());
}

#[tokio::test]
async fn a_claim_has_its_own_label_or_that_of_its_list() {
    let rig = Rig::new();
    let claim = |path: Value, name: &str| json!({"path": path, "display": [{"name": name}]});
    let claims = [claim(json!(["a"]), "A"), claim(json!(["a", null, "b"]), "B"), claim(json!(["a", 1]), "Second")];
    rig.pid(|pid| pid["credential_metadata"] = json!({"claims": claims}));
    rig.metadata(|metadata| metadata["display"] = json!([{"name": "Registry"}]));
    let display = rig.obtain().await.display.choose(&[]);
    let paths = [json!(["a", 0, "b"]), json!(["a", 0]), json!(["a", 1]), json!(["a", "0", "b"]), json!(["z"])];
    let found = paths.map(|path| display.label(&serde_json::from_value(path).unwrap()));
    assert_eq!(found, [Some("B"), Some("A"), Some("Second"), None, None]);
    assert_eq!(display.issuer_name.as_deref(), Some("Registry"));
}

//! Every way of saving an input gives what its clean form gives.

use serde_json::json;

use super::*;
use crate::encoding::{b64, b64url};
use crate::test_issuer::authority::Identity;

const LINK: &str = "openid4vp://?client_id=x509_san_dns%3Ashop.example&request_uri=https%3A%2F%2Fshop.example%2Fr%2F1";

fn wrapped(text: &str, width: usize, separator: &str) -> String {
    text.as_bytes().chunks(width).map(|line| str::from_utf8(line).unwrap()).collect::<Vec<_>>().join(separator)
}

/// The text as editors, shells and mail programs leave it.
fn saved(text: &str) -> Vec<Vec<u8>> {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    let mut forms = vec![
        utf16(&format!("\u{feff}{text}\r\n"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
    ];
    let texts = [
        format!("\u{feff}{text}"),
        format!("\n \t{}\r\n\r\n", text.replace('\n', "\r\n")),
        format!("\"{text}\"\n"),
        format!(" '{text}'"),
        format!("<{text}>"),
        format!("“{text}”"),
        format!("«{text}»"),
        format!("({text})"),
        format!("```\n{text}\n```\n"),
        format!("```JWT\n{text}\n```"),
        format!("\u{a0}{text}\u{200b}"),
        json!(text).to_string(),
    ];
    forms.extend(texts.map(String::into_bytes));
    forms
}

fn jwt(claims: serde_json::Value) -> String {
    format!("{}.{}.{}", b64url(r#"{"alg":"ES256"}"#), b64url(claims.to_string()), b64url([7; 64]))
}

fn mdoc() -> Vec<u8> {
    [b"\xa2\x6anameSpaces\xa0\x6aissuerAuth\x58\x80".as_slice(), &[0xfb; 128]].concat()
}

#[test]
fn a_link_survives_being_passed_around() {
    let more = [
        format!("<{}>", wrapped(LINK, 20, "\n")),
        format!("> {}", wrapped(LINK, 30, "\n> ")),
        format!("<URL:{LINK}>"),
        format!("[Open your wallet]({LINK})"),
        format!("\"{LINK}\","),
        LINK.replace('?', "\\?").replace('=', "\\=").replace('&', "\\&"),
    ];
    let breaks = ["\r\n  ", "\\\n", " ", "\u{2028}", "\n\n"].map(|separator| wrapped(LINK, 30, separator));
    let escapes = ["&amp;", "&AMP;", "&amp;amp;", "&#038;", "&#x26;", "\\u0026"].map(|form| LINK.replace('&', form));
    for form in saved(LINK).into_iter().chain(more.into_iter().chain(breaks).chain(escapes).map(String::into_bytes)) {
        assert_eq!(message(&form).unwrap(), LINK, "{}", form.escape_ascii());
    }
    for kept in ["x://?response_type=vp_token id_token&scope=openid email", r#"x://?q={"a": "b \\ c"}"#] {
        assert_eq!(message(kept.as_bytes()).unwrap(), kept);
    }
}

#[test]
fn what_follows_a_link_does_not_become_its_last_value() {
    for after in ["Thanks, Bob", LINK] {
        assert_eq!(message(format!("{LINK}\n{after}").as_bytes()).unwrap_err().code(), "text_after_link");
    }
}

#[test]
fn a_policy_or_a_key_keeps_its_lines() {
    let policy = "[[present]]\nname = \"Bücher\"";
    for form in saved(policy) {
        assert_eq!(text::trim_blank(&document(&form).unwrap()), policy);
    }
    assert_eq!(document(b"\r\n\r\nname = 1").unwrap(), "\n\nname = 1");
    let key = Identity::root("A").unwrap().private_key_pem();
    let utf16: Vec<u8> = [0xff, 0xfe].into_iter().chain(key.iter().flat_map(|byte| [*byte, 0])).collect();
    assert_eq!(pem(&utf16).trim_ascii(), key.trim_ascii());
    assert_eq!(*pem(b"\x30\x81\xff"), b"\x30\x81\xff");
}

#[test]
fn input_is_bounded_in_lines_and_values() {
    assert_eq!(text("\n".repeat(2_000_001).as_bytes()).unwrap_err().code(), "input_too_large");
    assert_eq!(credentials(format!("[{}0]", "0,".repeat(500_000)).as_bytes()).unwrap_err().code(), "input_too_large");
    assert_eq!(credentials("eyJ.a.b\n".repeat(100_001).as_bytes()).unwrap_err().code(), "too_many_credentials");
    for first in [b'a', 0xa2] {
        let long = vec![first; text::MAX_MESSAGE_BYTES + 1];
        assert_eq!(credentials(&long).unwrap_err().code(), "input_too_large");
    }
}

#[test]
fn json_keeps_its_content() {
    let document = json!({"name": "Müller &amp; Söhne", "lines": "a\"\u{a0}b"});
    let from_a_page = serde_json::to_string_pretty(&document).unwrap().replace("  ", "\u{a0}\u{a0}");
    assert_eq!(json(from_a_page.as_bytes(), "it").unwrap(), document);
    for form in saved(&serde_json::to_string_pretty(&document).unwrap()) {
        assert_eq!(json(&form, "it").unwrap(), document);
    }
}

#[test]
fn what_is_not_text_is_named() {
    assert!(text(b"a\nM\xfcller").unwrap_err().to_string().contains("legacy code page (line 2)"));
    assert_eq!(message(b" \r\n").unwrap_err().code(), "empty_input");
    assert_eq!(text(&vec![b' '; MAX_INPUT_BYTES + 1]).unwrap_err().code(), "input_too_large");
}

#[test]
fn credentials_are_told_apart_however_they_are_wrapped() {
    let nested = json!({"a": {"b": {"c": {"d": {"e": 1}}}}});
    let sd_jwt =
        format!("{}~{}~{}~", jwt(nested.clone()), b64url(json!(["s", "n", nested]).to_string()), b64url("[\"s\",1]"));
    let all = [sd_jwt.clone(), jwt(nested), b64url(mdoc()), b64url(mdoc()), sd_jwt];
    for form in saved(&all.join("\n")) {
        assert_eq!(credentials(&form).unwrap(), all);
    }
    for width in 32..200 {
        let file = all.iter().map(|token| wrapped(token, width, "\r\n")).collect::<Vec<_>>().join("\r\n");
        assert_eq!(credentials(file.as_bytes()).unwrap(), all, "width {width}");
    }
    assert_eq!(credentials(json!(all).to_string().as_bytes()).unwrap(), all);
    assert_eq!(credentials(json!({"credentials": [{"credential": all[0]}]}).to_string().as_bytes()).unwrap(), all[..1]);
}

#[test]
fn a_label_or_a_rule_is_not_glued_to_the_credential_above() {
    let signed = |bytes| format!("{}.{}.{}", b64url("{\"alg\":1}"), b64url("{\"a\":1}"), b64url(vec![7; bytes]));
    let long_mdoc = b64url([mdoc(), vec![0; 300]].concat());
    for token in [signed(64), signed(256), format!("{}~{}~", signed(64), b64url("[\"s\",1]")), long_mdoc] {
        let file = format!("PID\n{token}\n---\n{token}\nThanks\n");
        assert_eq!(credentials(file.as_bytes()).unwrap(), ["PID", &token, "---", &token, "Thanks"]);
    }
    for width in 8..400 {
        assert_eq!(credentials(wrapped(&signed(256), width, "\n").as_bytes()).unwrap(), [signed(256)], "{width}");
    }
}

#[test]
fn a_bad_line_does_not_spoil_its_neighbours() {
    let token = jwt(json!({}));
    let document = r#"{"@context": [], "credential": 1}"#;
    let found = credentials(format!("{token}\nnot a credential\n{document}\n\"{token}\"\n").as_bytes()).unwrap();
    assert_eq!((found.len(), &found[0], &found[2], &found[3]), (4, &token, &document.to_owned(), &token));
}

#[test]
fn an_mdoc_is_read_in_any_encoding() {
    let spaced = wrapped(&hex::encode_upper(mdoc()), 2, " ");
    let texts = [hex::encode(mdoc()), wrapped(&spaced, 48, "\n"), b64(mdoc()), wrapped(&b64(mdoc()), 64, "\n")];
    for form in texts.map(String::into_bytes).into_iter().chain([mdoc()]) {
        assert_eq!(credentials(&form).unwrap(), [b64url(mdoc())]);
    }
    let response =
        [b"\xa2\x67version\x631.0\x69documents\x81\xa2\x67docType\x61t\x6cissuerSigned", &mdoc()[..]].concat();
    for (bytes, width) in (8..100).flat_map(|width| [(mdoc(), width), (response.clone(), width)]) {
        for (text, separator) in [(hex::encode(&bytes), "\n"), (b64(&bytes), "\n> "), (b64url(&bytes), "\\\n")] {
            assert_eq!(credentials(wrapped(&text, width, separator).as_bytes()).unwrap(), [b64url(&bytes)], "{width}");
        }
    }
    // Padding may be signed, so it stays.
    let padded = format!("{}==", jwt(json!({"a": 1})).replace('.', "=."));
    assert_eq!(credentials(padded.as_bytes()).unwrap(), [padded]);
}

#[test]
fn certificates_are_read_in_any_form() {
    let a = Identity::root("A").unwrap();
    let b = Identity::root("B").unwrap();
    let both = [a.certificate.clone(), b.certificate.clone()];
    let key = String::from_utf8(a.private_key_pem()).unwrap();
    let bundle = format!("subject=A\n{}{key}{}", both[0].to_pem().unwrap(), both[1].to_pem().unwrap());
    let der = [both[0].der.as_slice(), &both[1].der].concat();
    let legacy = [b"# M\xfcller\n", bundle.as_bytes()].concat();
    let spelled = bundle.replace('\n', "\\n").into_bytes();
    for form in saved(&bundle).into_iter().chain([b64(&der).into_bytes(), der, legacy, spelled]) {
        assert_eq!(certificates(&form).unwrap(), both);
    }
    assert_eq!(certificates(key.as_bytes()).unwrap_err().code(), "invalid_certificate");
    assert_eq!(certificates(&bundle.as_bytes()[..300]).unwrap_err().code(), "invalid_certificate");
}

#[test]
fn the_wrong_kind_names_the_right_command() {
    for (input, command) in [
        (LINK.to_owned(), "present"),
        (jwt(json!({"response_type": "vp_token"})), "present"),
        (jwt(json!({"vc": {}})), "import"),
        (format!("0x{}", hex::encode(mdoc())), "import"),
        (json!([jwt(json!({}))]).to_string(), "import"),
        (json!({"credential": b64url(mdoc()), "nonce": "n"}).to_string(), "import"),
        (json!({"credentials": [{"credential": "ey"}]}).to_string(), "import"),
        (json!({"payload": "", "header": {"disclosures": []}}).to_string(), "import"),
        (b64(&Identity::root("A").unwrap().certificate.der), "trust add"),
        (json!({"credentials": [{"id": "a"}]}).to_string(), "match"),
        (Identity::root("A").unwrap().certificate.to_pem().unwrap(), "trust add"),
        ("http://127.0.0.1/callback?code=a&state=b".to_owned(), "resume"),
    ] {
        let error = InputKind::Offer.require(InputKind::of(&input)).unwrap_err();
        assert!(error.to_string().contains(&format!("`holdfast {command}`")), "{error}");
    }
    assert_eq!(InputKind::of("HAIP:?credential_offer_uri=x"), Some(InputKind::Offer));
    assert_eq!(InputKind::of(format!("[InternetShortcut]\r\nURL={LINK}")), Some(InputKind::Request));
    assert_eq!(InputKind::of("hello"), None);
}

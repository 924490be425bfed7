//! The credential that is baked into a PNG or SVG image (Open Badges 3.0 §5.3).

use std::borrow::Cow;
use std::io::Cursor;

use png::text_metadata::ITXtChunk;
use quick_xml::XmlVersion;
use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesStart, Event};

use super::text::{MAX_INPUT_BYTES, MAX_MESSAGE_BYTES, decode_text, too_large};
use crate::error::{Error, ErrorCode, Result};

const SPEC: &str = "Open Badges 3.0 §5.3";
/// The keyword of version 3.0, and the earlier one, which some issuers have kept.
const KEYWORDS: [&str; 2] = ["openbadgecredential", "openbadges"];

/// None for what is no such image. A PNG without a credential may still show a QR code.
pub(super) fn credential(bytes: &[u8]) -> Result<Option<String>> {
    if bytes.len() > MAX_INPUT_BYTES {
        return Err(too_large("the input", MAX_INPUT_BYTES, "bytes"));
    }
    let svg = svg_text(bytes);
    let mut baked = match (bytes, &svg) {
        ([0x89, b'P', b'N', b'G', ..], _) => in_png(bytes)?,
        (_, Some(text)) => in_svg(text)?,
        _ => return Ok(None),
    };
    if !baked.iter().all(|text| is_assertion(text)) {
        baked.retain(|text| !is_assertion(text));
    }
    match baked.as_slice() {
        [] if svg.is_some() => Err(invalid("has no `openbadges:credential` element")),
        [] => Ok(None),
        [text] if is_assertion(text) => {
            let message = "the image holds an Open Badges 1 or 2 assertion, which is no verifiable credential";
            Err(Error::unsupported(ErrorCode::UnsupportedFormat, message))
        }
        [text] if text.trim().is_empty() => Err(invalid("has an empty credential")),
        [text] => Ok(Some(text.trim().to_owned())),
        // Two readers could each take another one.
        _ => Err(invalid("holds more than one credential")),
    }
}

fn in_png(bytes: &[u8]) -> Result<Vec<String>> {
    let has = |keyword: &str| bytes.windows(keyword.len()).any(|window| window == keyword.as_bytes());
    if !KEYWORDS.into_iter().any(has) {
        return Ok(Vec::new());
    }
    let unreadable = |error: png::DecodingError| invalid(&format!("cannot be read: {error}"));
    let mut decoder = png::Decoder::new_with_limits(Cursor::new(bytes), png::Limits { bytes: MAX_INPUT_BYTES });
    decoder.set_ignore_iccp_chunk(true);
    let mut reader = decoder.read_info().map_err(unreadable)?;
    // A text chunk may follow the pixels, which are passed over.
    reader.finish().map_err(unreadable)?;
    let info = reader.info();
    let inflated = |chunk: &ITXtChunk| {
        let mut chunk = chunk.clone();
        chunk.decompress_text_with_limit(MAX_MESSAGE_BYTES).and_then(|()| chunk.get_text()).map_err(unreadable)
    };
    // A tEXt chunk is in Latin-1 by its definition, and in UTF-8 as bakers write it.
    let as_utf8 = |text: &str| String::from_utf8(text.chars().map(|it| it as u8).collect()).unwrap_or(text.to_owned());
    for keyword in KEYWORDS {
        let international = info.utf8_text.iter().filter(|chunk| chunk.keyword == keyword).map(inflated);
        let plain = info.uncompressed_latin1_text.iter().filter(|chunk| chunk.keyword == keyword);
        let found: Vec<String> =
            international.chain(plain.map(|it| Ok(as_utf8(&it.text)))).take(2).collect::<Result<_>>()?;
        if !found.is_empty() {
            return Ok(found);
        }
    }
    Ok(Vec::new())
}

/// An SVG in UTF-8, UTF-16 or Latin-1, as text.
fn svg_text(bytes: &[u8]) -> Option<Cow<'_, str>> {
    let is_before_markup = |byte: &&u8| byte.is_ascii_whitespace() || [0, 0xbb, 0xbf, 0xef, 0xfe, 0xff].contains(*byte);
    bytes.iter().find(|byte| !is_before_markup(byte)).filter(|first| **first == b'<')?;
    let text = decode_text(bytes).unwrap_or_else(|_| bytes.iter().copied().map(char::from).collect());
    text.contains("<svg").then_some(text)
}

/// A JWT is in the attribute `verify`, and JSON in the element. No entity of the document's own is expanded.
fn in_svg(text: &str) -> Result<Vec<String>> {
    let mut reader = quick_xml::Reader::from_str(text);
    let mut found: Vec<String> = Vec::new();
    // The `verify` and the text of the element that is being read.
    let mut open: Option<(Option<String>, String)> = None;
    while found.len() < 3 {
        match (reader.read_event().map_err(not_xml)?, &mut open) {
            (Event::Eof, _) => break,
            (Event::Empty(element), None) if is_badge(&element) => {
                found.push(verify_attribute(&element)?.unwrap_or_default())
            }
            (Event::Start(element), None) if is_badge(&element) => {
                open = Some((verify_attribute(&element)?, String::new()))
            }
            (Event::Text(part), Some((_, body))) => body.push_str(&part),
            (Event::CData(part), Some((_, body))) => body.push_str(&part),
            (Event::GeneralRef(name), Some((_, body))) => match name.resolve_char_ref().map_err(not_xml)? {
                Some(character) => body.push(character),
                None => {
                    body.push_str(resolve_predefined_entity(&name).ok_or_else(|| invalid("uses an unknown entity"))?)
                }
            },
            (Event::End(_), Some(_)) => {
                let (attribute, body) = open.take().unwrap_or_default();
                found.push(if body.trim().is_empty() { attribute.unwrap_or_default() } else { body });
            }
            _ => {}
        }
    }
    Ok(found)
}

/// Under any prefix, since an editor may give the namespace another, or under none with a namespace of its own.
fn is_badge(element: &BytesStart<'_>) -> bool {
    let is_foreign = element.name().prefix().is_some() || matches!(element.try_get_attribute("xmlns"), Ok(Some(_)));
    is_foreign && matches!(element.local_name().as_ref(), "credential" | "assertion")
}

fn verify_attribute(element: &BytesStart<'_>) -> Result<Option<String>> {
    let attribute = element.try_get_attribute("verify").map_err(not_xml)?;
    let value = attribute.map(|it| it.normalized_value(XmlVersion::Implicit1_0).map_err(not_xml));
    Ok(value.transpose()?.map(String::from))
}

/// The earlier versions bake the URL of a hosted assertion, or its JSON.
fn is_assertion(text: &str) -> bool {
    let text = text.trim_start();
    text.starts_with("http") || (text.starts_with('{') && !text.contains("VerifiableCredential"))
}

fn not_xml(_: impl std::error::Error) -> Error {
    invalid("is not well-formed XML")
}

fn invalid(fault: &str) -> Error {
    Error::invalid(ErrorCode::InvalidBadge, format!("the image {fault}")).with_spec(SPEC)
}

#[cfg(test)]
mod tests {
    use super::*;

    const JSON: &str = r#"{"type":["VerifiableCredential"],"name":"Zoë & <Co>"}"#;

    fn png(chunks: &[ITXtChunk], is_after_pixels: bool) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut writer = png::Encoder::new(&mut bytes, 1, 1).write_header().unwrap();
        for step in [is_after_pixels, !is_after_pixels] {
            match step {
                true => writer.write_image_data(&[0]).unwrap(),
                false => chunks.iter().for_each(|chunk| writer.write_text_chunk(chunk).unwrap()),
            }
        }
        writer.finish().unwrap();
        bytes
    }

    fn svg(inside: &str) -> Vec<u8> {
        let head = r#"<?xml version="1.0"?><!DOCTYPE svg [<!ENTITY a "b">]><svg xmlns:ob="https://purl.imsglobal.org/ob/v3p0">"#;
        format!("\u{feff}{head}{inside}<g/></svg>").into_bytes()
    }

    #[test]
    fn a_credential_is_found_wherever_it_is_baked() {
        let chunk = ITXtChunk::new(KEYWORDS[0], JSON);
        let mut compressed = chunk.clone();
        compressed.compressed = true;
        let escaped = JSON.replace('&', "&amp;").replace('<', "&#60;");
        for (image, expected) in [
            (png(std::slice::from_ref(&chunk), false), JSON),
            (png(&[ITXtChunk::new(KEYWORDS[1], "https://old.example"), chunk], true), JSON),
            (png(&[compressed], true), JSON),
            (svg(&format!("<ob:credential>\n<![CDATA[{JSON}]]>\n</ob:credential>")), JSON),
            (svg(&format!("<ob:credential>{escaped}</ob:credential>")), JSON),
            (svg(r#"<!-- <ob:credential verify="no"/> --><ob:credential verify="a.b.c"></ob:credential>"#), "a.b.c"),
            (svg(r#"<ob:assertion verify="https://old.example"/><credential xmlns="urn:x" verify="a.b.c"/>"#), "a.b.c"),
            (b"<svg><title>Zo\xeb</title><ob:credential verify='a.b.c'/></svg>".to_vec(), "a.b.c"),
        ] {
            assert_eq!(crate::input::credentials(&image).unwrap(), [expected]);
        }
        assert_eq!(credential(&png(&[], false)).unwrap(), None);
    }

    #[test]
    fn an_image_without_just_one_credential_is_refused() {
        let chunk = ITXtChunk::new(KEYWORDS[0], JSON);
        let mut bomb = ITXtChunk::new(KEYWORDS[0], " ".repeat(MAX_MESSAGE_BYTES + 1) + JSON);
        bomb.compressed = true;
        for (image, code) in [
            (png(&[chunk.clone(), chunk.clone()], false), "invalid_badge"),
            (png(&[chunk], false)[..60].to_vec(), "invalid_badge"),
            (png(&[bomb], false), "invalid_badge"),
            (png(&[ITXtChunk::new(KEYWORDS[1], r#"{"type":"Assertion"}"#)], false), "unsupported_format"),
            (svg(""), "invalid_badge"),
            (svg("<ob:credential>&a;</ob:credential>"), "invalid_badge"),
            (svg(r#"<ob:credential verify="a"/><ob:credential verify="b"/>"#), "invalid_badge"),
            (svg(r#"<ob:assertion verify="https://old.example/1"/>"#), "unsupported_format"),
        ] {
            assert_eq!(credential(&image).unwrap_err().code(), code);
        }
    }
}

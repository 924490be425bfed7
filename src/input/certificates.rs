//! Certificates as PEM, DER, bare base64 or a PKCS#7 bundle.

use openssl::pkcs7::Pkcs7;
use x509_parser::prelude::{FromDer, X509Certificate};

use super::pasted::strip_wrappers;
use super::text::decode_text;
use crate::crypto::Certificate;
use crate::encoding::from_any_b64;
use crate::error::{Blame, Error, ErrorCode, Party, Result, Step};

/// Every certificate in the input, and at least one. Other PEM blocks are passed over.
pub(crate) fn certificates(bytes: &[u8]) -> Result<Vec<Certificate>> {
    read(bytes).blame(Party::User, Step::Input)
}

fn read(bytes: &[u8]) -> Result<Vec<Certificate>> {
    if matches!(bytes, [0x30, 0x80..=0x84, ..]) {
        return from_der(bytes);
    }
    // A bundle's comments may be in any code page; its blocks are ASCII.
    let text = decode_text(bytes).or_else(|error| match error.known_code() {
        Some(ErrorCode::InvalidText) if bytes.windows(11).any(|text| text == b"-----BEGIN ") => {
            Ok(bytes.iter().filter(|byte| byte.is_ascii()).map(|byte| char::from(*byte)).collect())
        }
        _ => Err(error),
    })?;
    let text = strip_wrappers(&text);
    let decode = |body: &str| {
        // An environment variable or a JSON file has its line ends escaped.
        let lines = body.split_whitespace().flat_map(|line| line.split("\\n")).map(|line| line.trim_end_matches("\\r"));
        from_any_b64(&lines.collect::<String>(), "the certificate")
    };
    if !text.contains("-----BEGIN ") {
        if !text.starts_with('M') {
            return Err(none_found());
        }
        return from_der(&decode(&text).map_err(|_| none_found())?);
    }
    let mut found = Vec::new();
    for block in text.split("-----BEGIN ").skip(1) {
        if let Some(("CERTIFICATE" | "X509 CERTIFICATE" | "PKCS7", rest)) = block.split_once("-----") {
            let cut_short = || Error::invalid(ErrorCode::InvalidCertificate, "a PEM block has no END line");
            let (body, _) = rest.split_once("-----END ").ok_or_else(cut_short)?;
            found.extend(from_der(&decode(body)?)?);
        }
    }
    if found.is_empty() { Err(none_found()) } else { Ok(found) }
}

fn from_der(mut bytes: &[u8]) -> Result<Vec<Certificate>> {
    let mut found = Vec::new();
    if let Ok(bundle) = Pkcs7::from_der(bytes) {
        for certificate in bundle.signed().and_then(|signed| signed.certificates()).into_iter().flatten() {
            found.push(Certificate::from_der(&certificate.to_der()?)?);
        }
        bytes = &[];
    }
    while !bytes.trim_ascii().is_empty() {
        let (rest, _) = X509Certificate::from_der(bytes).map_err(|_| none_found())?;
        found.push(Certificate::from_der(bytes.strip_suffix(rest).unwrap_or(bytes))?);
        bytes = rest;
    }
    if found.is_empty() { Err(none_found()) } else { Ok(found) }
}

fn none_found() -> Error {
    Error::invalid(ErrorCode::InvalidCertificate, "the input is not an X.509 certificate in PEM, DER or PKCS#7")
}

//! Content codings (RFC 9110 §8.4). The wallet asks for none, but static hosts serve files as they were stored.

use std::io::Read;

use brotli_decompressor::Decompressor;
use bytes::Bytes;
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http::HeaderMap;

use super::message::too_large;
use crate::error::{Error, ErrorCode, Result, quoted};

/// The most codings of one response.
const MAX_CODINGS: usize = 2;
const BROTLI_BUFFER: usize = 4096;

/// The content, of at most `max_bytes` after each step.
pub(super) fn decode(headers: &HeaderMap, mut body: Bytes, max_bytes: usize) -> Result<Bytes> {
    let lines = headers.get_all("content-encoding").iter().filter_map(|line| line.to_str().ok());
    let codings: Vec<String> =
        lines.flat_map(|line| line.split(',')).map(|it| it.trim().to_ascii_lowercase()).collect();
    if codings.len() > MAX_CODINGS {
        return Err(Error::limit(
            ErrorCode::InvalidContentCoding,
            format!("the response has more than {MAX_CODINGS} codings"),
        ));
    }
    // The header lists the codings in the order in which they were applied.
    for coding in codings.iter().rev() {
        body = decode_one(coding, body, max_bytes)?;
    }
    Ok(body)
}

fn decode_one(coding: &str, body: Bytes, max_bytes: usize) -> Result<Bytes> {
    let decoder: Option<Box<dyn Read>> = match (coding, body.as_ref()) {
        ("gzip" | "x-gzip", coded @ [0x1f, 0x8b, ..]) => Some(Box::new(MultiGzDecoder::new(coded))),
        // RFC 1950 §2.2. Some servers leave the zlib wrapper out.
        ("deflate", coded @ [method, flags, ..])
            if method & 0x0f == 8 && u16::from_be_bytes([*method, *flags]) % 31 == 0 =>
        {
            Some(Box::new(ZlibDecoder::new(coded)))
        }
        ("deflate", coded) => Some(Box::new(DeflateDecoder::new(coded))),
        ("br", coded) => Some(Box::new(Decompressor::new(coded, BROTLI_BUFFER))),
        ("zstd" | "compress", _) => None,
        _ => return Ok(body),
    };
    let mut content = Vec::new();
    match decoder.map(|decoder| decoder.take(max_bytes as u64 + 1).read_to_end(&mut content)) {
        Some(Ok(length)) if length > max_bytes => Err(too_large(max_bytes)),
        Some(Ok(1..)) => Ok(content.into()),
        // A platform's client decodes by itself, and may leave the header in place.
        _ if str::from_utf8(&body).is_ok() => Ok(body),
        Some(Ok(0)) => Ok(Bytes::new()),
        _ => {
            let message = format!("the response has the content coding {}, and cannot be decoded", quoted(coding));
            Err(Error::invalid(ErrorCode::InvalidContentCoding, message).with_spec("RFC 9110 §8.4"))
        }
    }
}

#[cfg(test)]
mod tests {
    use flate2::Compression;
    use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};

    use super::*;

    fn packed(mut encoder: impl Read) -> Vec<u8> {
        let mut bytes = Vec::new();
        encoder.read_to_end(&mut bytes).unwrap();
        bytes
    }

    fn decoded(coding: &str, body: &[u8], max_bytes: usize) -> Result<Bytes> {
        let headers = HeaderMap::from_iter([(http::header::CONTENT_ENCODING, coding.parse().unwrap())]);
        decode(&headers, body.to_vec().into(), max_bytes)
    }

    #[test]
    fn each_coding_is_undone_up_to_the_limit() {
        let text = &[b'a'; 1000][..];
        let level = Compression::default();
        let gzip = packed(GzEncoder::new(text, level));
        for (coding, body) in [
            ("GZip", gzip.clone()),
            ("gzip, deflate", packed(ZlibEncoder::new(&gzip[..], level))),
            ("deflate", packed(DeflateEncoder::new(text, level))),
            ("br", hex::decode("1be703f825c2a2b1402034").unwrap()),
        ] {
            assert_eq!(decoded(coding, &body, 1000).unwrap(), text, "{coding}");
            assert_eq!(decoded(coding, &body, 999).unwrap_err().code(), "response_too_large", "{coding}");
        }
        for coding in ["gzip", "br", "deflate", "utf-8"] {
            assert_eq!(decoded(coding, br#"{"a": 1}"#, 1000).unwrap(), br#"{"a": 1}"#[..], "{coding}");
        }
        for (coding, body) in [("gzip", &gzip[..20]), ("zstd", &gzip[..]), ("gzip, gzip, gzip", &gzip[..])] {
            assert_eq!(decoded(coding, body, 1000).unwrap_err().code(), "invalid_content_coding");
        }
    }
}

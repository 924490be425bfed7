//! The compressed arrays of statuses.

use std::io::Read;

use flate2::read::{MultiGzDecoder, ZlibDecoder};

use super::invalid;
use crate::error::{Error, ErrorCode, Result};

/// The size of an inflated list: 134 million entries of one bit.
pub(super) const MAX_LIST_BYTES: usize = 16 << 20;

#[derive(Default)]
pub(super) struct Bits(pub(super) Vec<u8>);

impl Bits {
    /// The IETF list and RevocationList2020 use zlib, the later W3C lists gzip.
    pub(super) fn inflate(compressed: &[u8]) -> Result<Self> {
        let decoder: Box<dyn Read> = match compressed {
            [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(compressed)),
            _ => Box::new(ZlibDecoder::new(compressed)),
        };
        let mut bytes = Vec::new();
        let read = decoder.take(MAX_LIST_BYTES as u64 + 1).read_to_end(&mut bytes);
        if read.map_err(|_| invalid("the status list cannot be decompressed"))? > MAX_LIST_BYTES {
            let message = format!("the status list inflates to more than {MAX_LIST_BYTES} bytes");
            return Err(Error::limit(ErrorCode::StatusListTooLarge, message));
        }
        bytes.shrink_to_fit();
        Ok(Self(bytes))
    }

    pub(super) fn entries(&self, size: u64) -> u64 {
        (self.0.len() as u64 * 8).checked_div(size).unwrap_or(0)
    }

    /// Token Status List §4.1: bits count from the low end of each byte.
    pub(super) fn low_first(&self, index: u64, size: u64) -> Result<u64> {
        Ok(self.positions(index, size)?.rev().fold(0, |value, at| value << 1 | self.bit(at, at % 8)))
    }

    /// A W3C entry: bits count from the high end of each byte.
    pub(super) fn high_first(&self, index: u64, size: u64) -> Result<u64> {
        Ok(self.positions(index, size)?.fold(0, |value, at| value << 1 | self.bit(at, 7 - at % 8)))
    }

    fn positions(&self, index: u64, size: u64) -> Result<std::ops::Range<u64>> {
        // Token Status List §8.3: an index out of bounds allows no statement about the status.
        if index < self.entries(size) {
            Ok(index * size..(index + 1) * size)
        } else {
            Err(invalid("the status list is too short to hold the credential's entry"))
        }
    }

    fn bit(&self, position: u64, shift: u64) -> u64 {
        self.0.get((position / 8) as usize).map_or(0, |byte| u64::from(byte >> shift & 1))
    }
}

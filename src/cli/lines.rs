//! A stream of links, one on each line.

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use crate::error::{Error, ErrorCode, Result};
use crate::input::{self, MAX_INPUT_BYTES};

/// The most bytes in one line of standard input.
const MAX_LINE_BYTES: usize = 4 << 20;

/// The lines of a stream, without blank ones and comments.
pub(super) struct Lines<R> {
    reader: R,
    /// UTF-16 cannot be cut at a byte, so such input is decoded whole.
    decoded: Option<std::io::Cursor<Vec<u8>>>,
    has_begun: bool,
}

impl<R: AsyncBufRead + Unpin + Send> Lines<R> {
    pub(super) fn new(reader: R) -> Self {
        Self { reader, decoded: None, has_begun: false }
    }

    /// The inner error is that of one line, and the stream goes on after it.
    pub(super) async fn next(&mut self) -> std::io::Result<Option<Result<Vec<u8>>>> {
        let is_start = !self.has_begun;
        self.has_begun = true;
        if is_start && has_utf16_bom(self.reader.fill_buf().await?) {
            let mut all = Vec::new();
            (&mut self.reader).take(MAX_INPUT_BYTES as u64 + 1).read_to_end(&mut all).await?;
            let text = input::text(&all).map_err(std::io::Error::other)?;
            self.decoded = Some(std::io::Cursor::new(text.into_bytes()));
        }
        let reader: &mut (dyn AsyncBufRead + Unpin + Send) = match &mut self.decoded {
            Some(decoded) => decoded,
            None => &mut self.reader,
        };
        let mut is_too_long = false;
        loop {
            let mut line = Vec::new();
            let length = (&mut *reader).take(MAX_LINE_BYTES as u64 + 1).read_until(b'\n', &mut line).await?;
            let content = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
            if length > MAX_LINE_BYTES && !line.ends_with(b"\n") {
                is_too_long = true;
            } else if is_too_long {
                let message = format!("a line is longer than {MAX_LINE_BYTES} bytes");
                return Ok(Some(Err(Error::limit(ErrorCode::InputTooLarge, message))));
            } else if length == 0 {
                return Ok(None);
            } else if !content.is_empty() && !content.starts_with(b"#") {
                return Ok(Some(Ok(content.to_vec())));
            }
        }
    }
}

fn has_utf16_bom(bytes: &[u8]) -> bool {
    matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..])
}

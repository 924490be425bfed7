//! Arguments that are the input itself, a file, or `-`; and files that we write.

use std::io::{Read, Write};
use std::path::Path;

use crate::error::{Error, ErrorCode, ErrorKind, Party, Result, Step};
use crate::input::MAX_INPUT_BYTES;

/// The bytes that an OFFER, REQUEST or FILE argument stands for.
pub(super) fn read(argument: &str) -> Result<Vec<u8>> {
    if argument == "-" {
        return read_bounded(std::io::stdin().lock()).map_err(|error| unreadable("standard input", &error));
    }
    let path = Path::new(argument);
    let is_drive = argument.as_bytes().get(1) == Some(&b':');
    let is_literal =
        (argument.contains([':', '?', '{', '\n']) && !is_drive) || argument.starts_with("eyJ") || argument.len() > 255;
    if is_literal && !path.exists() { Ok(argument.as_bytes().to_vec()) } else { read_file(path) }
}

/// Reads one byte past the input limit, so that the reader can name that limit.
pub(super) fn read_file(path: &Path) -> Result<Vec<u8>> {
    std::fs::File::open(path).and_then(read_bounded).map_err(|error| unreadable(path.display(), &error))
}

/// Writes a file that only its owner can read. It appears whole or not at all.
pub(super) fn write_private(path: &Path, bytes: &[u8]) -> Result<()> {
    // A device or a pipe, such as /dev/stdout, must not be replaced by a file.
    if path.metadata().is_ok_and(|existing| !existing.is_file()) {
        return std::fs::write(path, bytes).map_err(|error| unwritable(path, &error));
    }
    let partial = path.with_added_extension(format!("{}.part", hex::encode(crate::crypto::random::<4>()?)));
    let write = || {
        let mut options = std::fs::File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let mut file = options.write(true).create_new(true).open(&partial)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        std::fs::rename(&partial, path)?;
        #[cfg(unix)]
        {
            // The rename is durable only once the folder is synced.
            let folder = path.parent().filter(|it| *it != Path::new("")).unwrap_or(Path::new("."));
            std::fs::File::open(folder)?.sync_all()?;
        }
        Ok(())
    };
    write().map_err(|error| {
        let _ = std::fs::remove_file(&partial);
        unwritable(path, &error)
    })
}

pub(super) fn unreadable(what: impl std::fmt::Display, error: &std::io::Error) -> Error {
    Error::invalid(ErrorCode::UnreadableFile, format!("cannot read {what}: {error}")).by(Party::User).at(Step::Input)
}

fn unwritable(path: &Path, error: &std::io::Error) -> Error {
    Error::of(ErrorKind::Storage, ErrorCode::UnwritableFile, format!("cannot write {}: {error}", path.display()))
        .at(Step::Store)
}

fn read_bounded(source: impl Read) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_INPUT_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

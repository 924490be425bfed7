//! Reading a store of format 1: one file, with a page for the marker and then a redb database.

use std::io::ErrorKind;
use std::path::Path;

use redb::backends::FileBackend;
use redb::{
    BackendError, Database, ReadableDatabase, ReadableTable, ReadableTableMetadata, StorageBackend, TableDefinition,
};

use super::marker::MarkerFile;
use crate::error::{Error, Result};
use crate::store::engine::catch_panic::catch_panic;
use crate::store::{damaged, failed};

const MARKER_PAGE_BYTES: u64 = 4096;
const CACHE_BYTES: usize = 4 << 20;

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
const COMMITS: TableDefinition<(), u64> = TableDefinition::new("commits");

/// `None` only while it is dropped.
pub(super) struct Format1(Option<Database>);

/// The file without its first page.
#[derive(Debug)]
struct AfterMarker(FileBackend);

impl Format1 {
    /// Verifies every page's checksum, and that no acknowledged commit is missing.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let mut file = MarkerFile::open(path)?;
        let marker = file.read()?;
        let backend = AfterMarker(FileBackend::new(file.into_file()));
        // redb would make a new database in an empty space.
        if backend.len().map_err(failed)? == 0 {
            return Err(damaged("its file is cut short"));
        }
        catch_panic(|| {
            let mut builder = Database::builder();
            builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
            let opened = Self(Some(builder.create_with_backend(backend).map_err(store_error)?));
            let table = opened.snapshot()?.open_table(COMMITS).map_err(store_error)?;
            marker.check_commits(table.get(()).map_err(store_error)?.map_or(0, |commits| commits.value()))?;
            Ok(opened)
        })
    }

    pub(super) fn count(&self) -> Result<u64> {
        catch_panic(|| self.snapshot()?.open_table(ROWS).map_err(store_error)?.len().map_err(store_error))
    }

    pub(super) fn for_each_row(&self, mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
        catch_panic(|| {
            let rows = self.snapshot()?.open_table(ROWS).map_err(store_error)?;
            rows.iter().map_err(store_error)?.try_for_each(|row| {
                let (key, value) = row.map_err(store_error)?;
                visit(key.value(), value.value())
            })
        })
    }

    fn snapshot(&self) -> Result<redb::ReadTransaction> {
        self.0.as_ref().ok_or_else(|| failed("its file is closed"))?.begin_read().map_err(store_error)
    }
}

impl Drop for Format1 {
    fn drop(&mut self) {
        let _ = catch_panic(|| {
            drop(self.0.take());
            Ok(())
        });
    }
}

impl StorageBackend for AfterMarker {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.len()?.saturating_sub(MARKER_PAGE_BYTES))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.0.read(offset.saturating_add(MARKER_PAGE_BYTES), out)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.0.set_len(len.saturating_add(MARKER_PAGE_BYTES))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.0.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.write(offset.saturating_add(MARKER_PAGE_BYTES), data)
    }
}

fn store_error(error: impl Into<redb::Error>) -> Error {
    use redb::Error::{Corrupted, Io, TableDoesNotExist, UpgradeRequired};
    match error.into() {
        Io(error) if !matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) => failed(error),
        Io(_) | Corrupted(_) | TableDoesNotExist(_) | UpgradeRequired(_) => damaged("its file is cut short or altered"),
        other => failed(other),
    }
}

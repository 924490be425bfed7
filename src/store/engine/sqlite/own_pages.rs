//! Values that are kept on pages of their own.
//!
//! `secure_delete` zeroes a row where it stands. But SQLite moves rows between the pages of a tree, and may leave a copy
//! behind in the unused part of one. It never moves an overflow page, and zeroes it whole. So a value is padded until all
//! of it lies in overflow pages (SQLite's Database File Format §1.6 and §1.7).

use rusqlite::Connection;

use super::connection::{altered, store_error};
use crate::error::Result;

/// A commit writes each page that it changes whole, and most changes are small.
pub(super) const PAGE_BYTES: usize = 1024;
/// What stays in the tree of a row whose last overflow page is nearly full: the format's M.
const IN_TREE_BYTES: usize = (PAGE_BYTES - 12) * 32 / 255 - 23;
/// An overflow page begins with the number of the next.
const OVERFLOW_BYTES: usize = PAGE_BYTES - 4;
/// At least what SQLite puts before the blob in its row.
const ROW_HEADER_BYTES: usize = 16;
const LENGTH_BYTES: usize = 4;

pub(super) fn read(connection: &Connection, id: i64) -> Result<Vec<u8>> {
    let mut select = connection.prepare_cached("SELECT padded FROM own_pages WHERE id = ?1").map_err(store_error)?;
    let value = select.query_row([id], |row| Ok(unpadded(row.get_ref(0)?.as_blob()?).map(<[u8]>::to_vec)));
    value.map_err(store_error)?.ok_or_else(altered)
}

/// Gives its id.
pub(super) fn insert(connection: &Connection, value: &[u8]) -> rusqlite::Result<i64> {
    connection.prepare_cached("INSERT INTO own_pages (padded) VALUES (?1)")?.insert([padded(value)])
}

pub(super) fn replace(connection: &Connection, id: i64, value: &[u8]) -> rusqlite::Result<()> {
    connection.prepare_cached("UPDATE own_pages SET padded = ?2 WHERE id = ?1")?.execute((id, padded(value))).map(drop)
}

pub(super) fn delete(connection: &Connection, id: i64) -> rusqlite::Result<()> {
    connection.prepare_cached("DELETE FROM own_pages WHERE id = ?1")?.execute([id]).map(drop)
}

fn padded(value: &[u8]) -> Vec<u8> {
    let overflow = (ROW_HEADER_BYTES + LENGTH_BYTES + value.len()).next_multiple_of(OVERFLOW_BYTES);
    let length = IN_TREE_BYTES + overflow - ROW_HEADER_BYTES;
    let mut padded = Vec::with_capacity(length);
    padded.resize(IN_TREE_BYTES, 0);
    // SQLite refuses a value long before its length is cut here.
    padded.extend((value.len() as u32).to_be_bytes());
    padded.extend_from_slice(value);
    padded.resize(length, 0);
    padded
}

fn unpadded(padded: &[u8]) -> Option<&[u8]> {
    let (length, rest) = padded.get(IN_TREE_BYTES..)?.split_first_chunk::<LENGTH_BYTES>()?;
    rest.get(..u32::from_be_bytes(*length) as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_byte_of_a_value_stays_in_the_tree() {
        let connection = Connection::open_in_memory().unwrap();
        connection.pragma_update(None, "page_size", PAGE_BYTES as u32).unwrap();
        super::super::rows::create_tables(&connection).unwrap();
        let lengths: Vec<usize> = (0..4200).chain([8_000, 70_000, 1_100_000]).collect();
        for length in &lengths {
            let id = insert(&connection, &vec![7; *length]).unwrap();
            assert_eq!(read(&connection, id).unwrap().len(), *length);
        }
        let sql = "SELECT sum(payload) FROM dbstat WHERE name = 'own_pages' AND pagetype = 'leaf'";
        let in_tree: i64 = connection.query_row(sql, [], |row| row.get(0)).unwrap();
        assert_eq!(in_tree as usize, lengths.len() * IN_TREE_BYTES);
    }
}

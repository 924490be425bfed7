//! An engine for throwaway wallets.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use async_trait::async_trait;

use super::{Change, Engine};
use crate::error::Result;
use crate::sync::lock;

#[derive(Default)]
pub(super) struct Memory(Mutex<BTreeMap<Vec<u8>, Vec<u8>>>);

#[async_trait]
impl Engine for Memory {
    async fn get(&self, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        let map = lock(&self.0);
        Ok(keys.iter().map(|key| map.get(key).cloned()).collect())
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let map = lock(&self.0);
        let rows = map.range(range.start..).take_while(|(key, _)| **key < range.end);
        Ok(rows.take(limit).map(|(key, value)| (key.clone(), value.clone())).collect())
    }

    async fn commit(&self, change: Change) -> Result<bool> {
        let mut map = lock(&self.0);
        if change.expect.iter().any(|(key, value)| map.get(key) != value.as_ref()) {
            return Ok(false);
        }
        for range in change.clear {
            map.extract_if(range, |_, _| true).for_each(drop);
        }
        for (key, value) in change.writes {
            match value {
                Some(value) => map.insert(key, value),
                None => map.remove(&key),
            };
        }
        Ok(true)
    }
}

//! In-memory sharing between tasks.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks a mutex whose data is valid after any partial update, so poisoning is ignored.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A cache that a peer cannot grow: it starts afresh when its entries outweigh its capacity.
#[derive(Debug)]
pub(crate) struct Memo<K, V> {
    capacity: usize,
    state: Mutex<(usize, HashMap<K, V>)>,
}

impl<K: Eq + Hash, V: Clone> Memo<K, V> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { capacity, state: Mutex::new((0, HashMap::new())) }
    }

    pub(crate) fn get<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        lock(&self.state).1.get(key).cloned()
    }

    pub(crate) fn clear(&self) {
        *lock(&self.state) = (0, HashMap::new());
    }

    /// `weight` is in the unit of the capacity: 1 to count entries, or a size in bytes.
    pub(crate) fn put(&self, key: K, value: V, weight: usize) {
        let (held, entries) = &mut *lock(&self.state);
        if *held + weight > self.capacity {
            entries.clear();
            *held = 0;
        }
        if weight <= self.capacity {
            *held += weight;
            entries.insert(key, value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_capacity_holds() {
        let memo = Memo::new(10);
        memo.put("a", 1, 6);
        memo.put("b", 2, 6);
        assert_eq!((memo.get("a"), memo.get("b")), (None, Some(2)));
        memo.put("c", 3, 11);
        assert_eq!(memo.get("c"), None);
    }
}

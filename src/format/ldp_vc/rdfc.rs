//! RDF Dataset Canonicalization (RDFC-1.0).
//!
//! The `rdf-canon` crate counts only its recursive calls, so two equal nodes with n properties in a
//! named graph cost it n! steps, and it labels more than ten look-alike nodes in the wrong order.
//! Here every step is counted. The tests compare the two where the crate is right.

use std::collections::{BTreeMap, HashMap};

use super::budget::Budget;
use super::rdf::{Labels, Quad, lines};
use crate::error::{Error, ErrorCode, Result};

/// The most work in telling apart blank nodes that look alike. A unit is about one short hash.
const MAX_WORK: usize = 200_000;
/// The longest chain of blank nodes that look alike, such as equal items of one list.
const MAX_CHAIN: usize = 200;

pub(super) type Hash = fn(&[u8]) -> Vec<u8>;
pub(super) const SHA_256: Hash = |bytes| crate::crypto::sha256(bytes).to_vec();
pub(super) const SHA_384: Hash = |bytes| crate::crypto::sha384(bytes).to_vec();

/// The canonical N-Quads.
pub(super) fn canonicalize(quads: &[&Quad], hash: Hash) -> Result<String> {
    let order = canonical_order(quads, hash)?.into_iter().enumerate();
    Ok(lines(quads, &order.map(|(number, blank)| (blank, format!("c14n{number}"))).collect()).concat())
}

/// The blank nodes, in the order of their canonical labels (§4.4.3).
pub(super) fn canonical_order(quads: &[&Quad], hash: Hash) -> Result<Vec<usize>> {
    let work = Budget::new(MAX_WORK, ErrorCode::GraphTooComplex, "the blank nodes take too much work to tell apart");
    let mut quads: Vec<&Quad> = quads.iter().copied().filter(|quad| quad.blanks().next().is_some()).collect();
    quads.sort_unstable();
    quads.dedup();
    let mut mentions = BTreeMap::<usize, Vec<&Quad>>::new();
    for quad in quads {
        for (_, blank) in quad.blanks() {
            let about = mentions.entry(blank).or_default();
            if !about.last().is_some_and(|last| std::ptr::eq(*last, quad)) {
                about.push(quad);
            }
        }
    }
    let first_degree: Labels =
        mentions.iter().map(|(blank, about)| (*blank, first_degree(*blank, about, hash))).collect();
    let mut alike = BTreeMap::<&str, Vec<usize>>::new();
    for blank in mentions.keys() {
        alike.entry(first_degree.get(blank).map_or("", String::as_str)).or_default().push(*blank);
    }

    let mut state = State { hash, mentions: &mentions, first_degree: &first_degree, issued: HashMap::new(), work };
    let (unique, shared): (Vec<_>, Vec<_>) = alike.into_values().partition(|blanks| blanks.len() == 1);
    state.issue(unique.concat());
    for blanks in shared {
        let mut results = Vec::new();
        for blank in blanks {
            if !state.issued.contains_key(&blank) {
                results.push(state.n_degree(blank, vec![blank], 0)?);
            }
        }
        results.sort_by(|(one, _), (other, _)| one.cmp(other));
        state.issue(results.into_iter().flat_map(|(_, temporary)| temporary));
    }
    let mut order: Vec<(usize, usize)> = state.issued.into_iter().collect();
    order.sort_unstable_by_key(|(_, number)| *number);
    Ok(order.into_iter().map(|(blank, _)| blank).collect())
}

/// Hash First Degree Quads (RDFC-1.0 §4.6.3).
fn first_degree(blank: usize, quads: &[&Quad], hash: Hash) -> String {
    let line = |quad: &&Quad| quad.line_with(|other| if other == blank { "a" } else { "z" });
    let mut lines: Vec<String> = quads.iter().map(line).collect();
    lines.sort_unstable();
    hex::encode(hash(lines.concat().as_bytes()))
}

/// Blank nodes in the order in which they got a temporary label.
type Temporary = Vec<usize>;

struct State<'a> {
    hash: Hash,
    mentions: &'a BTreeMap<usize, Vec<&'a Quad>>,
    first_degree: &'a Labels,
    /// The number in each canonical label.
    issued: HashMap<usize, usize>,
    work: Budget,
}

impl State<'_> {
    fn issue(&mut self, blanks: impl IntoIterator<Item = usize>) {
        for blank in blanks {
            let number = self.issued.len();
            self.issued.entry(blank).or_insert(number);
        }
    }

    fn label(&mut self, blank: usize, temporary: &Temporary) -> Result<Option<String>> {
        self.work.spend(1 + temporary.len() / 32)?;
        Ok(match self.issued.get(&blank) {
            Some(number) => Some(format!("_:c14n{number}")),
            None => temporary.iter().position(|other| *other == blank).map(|number| format!("_:b{number}")),
        })
    }

    /// Hash N-Degree Quads (RDFC-1.0 §4.8.3), with Hash Related Blank Node (§4.7.3).
    fn n_degree(&mut self, blank: usize, mut temporary: Temporary, depth: usize) -> Result<(String, Temporary)> {
        if depth == MAX_CHAIN {
            let message = format!("more than {MAX_CHAIN} blank nodes in a row look alike");
            return Err(Error::limit(ErrorCode::GraphTooComplex, message));
        }
        let mut related = BTreeMap::<String, Vec<usize>>::new();
        for quad in self.mentions.get(&blank).into_iter().flatten() {
            self.work.spend(1 + quad.predicate.text().len() / 128)?;
            for (position, other) in quad.blanks().filter(|(_, other)| *other != blank) {
                let predicate = if position == 'g' { "" } else { quad.predicate.text() };
                let label = self.label(other, &temporary)?.or_else(|| self.first_degree.get(&other).cloned());
                let input = format!("{position}{predicate}{}", label.unwrap_or_default());
                related.entry(hex::encode((self.hash)(input.as_bytes()))).or_default().push(other);
            }
        }
        let mut data = String::new();
        for (hash, mut blanks) in related {
            blanks.sort_unstable();
            let mut chosen = self.path(&blanks, temporary.clone(), None, depth)?;
            while next_permutation(&mut blanks) {
                let best = chosen.as_ref().map(|(path, _)| path.as_str());
                chosen = self.path(&blanks, temporary.clone(), best, depth)?.or(chosen);
            }
            let (path, chosen_labels) = chosen.unwrap_or_default();
            temporary = chosen_labels;
            data.extend([hash, path]);
        }
        Ok((hex::encode((self.hash)(data.as_bytes())), temporary))
    }

    /// The path through `blanks` in this order, if it comes before `best` (§4.8.3, step 5.4).
    fn path(
        &mut self,
        blanks: &[usize],
        mut temporary: Temporary,
        best: Option<&str>,
        depth: usize,
    ) -> Result<Option<(String, Temporary)>> {
        let is_beaten = |path: &str| best.is_some_and(|best| path.len() >= best.len() && path > best);
        let mut path = String::new();
        let mut unvisited = Vec::new();
        for &blank in blanks {
            if let Some(label) = self.label(blank, &temporary)? {
                path += &label;
                continue;
            }
            let label = format!("_:b{}", temporary.len());
            path += &label;
            temporary.push(blank);
            unvisited.push((blank, label));
        }
        for (blank, label) in unvisited {
            if is_beaten(&path) {
                return Ok(None);
            }
            let (hash, extended) = self.n_degree(blank, temporary, depth + 1)?;
            temporary = extended;
            path.extend([label.as_str(), "<", &hash, ">"]);
        }
        Ok(best.is_none_or(|best| path.as_str() < best).then_some((path, temporary)))
    }
}

/// Steps to the next order, lexicographically, so that equal items are never swapped.
fn next_permutation(items: &mut [usize]) -> bool {
    let Some(pivot) = items.windows(2).rposition(|pair| pair.first() < pair.last()) else { return false };
    let Some((head, tail)) = items.get_mut(pivot..).and_then(<[usize]>::split_first_mut) else { return false };
    tail.reverse();
    if let Some(larger) = tail.iter_mut().find(|item| **item > *head) {
        std::mem::swap(head, larger);
    }
    true
}

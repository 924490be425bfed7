//! Each target on its samples, and on the same few hundred mutations of them every time.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

use super::Fuzzer;

const CASES: usize = 300;

/// Changes a byte, or cuts, drops or repeats a stretch.
fn mutate(bytes: &mut Vec<u8>, (kind, at, other, byte): (u8, Index, Index, u8)) {
    if bytes.is_empty() {
        return;
    }
    let at = at.index(bytes.len());
    let stretch = at..bytes.len().min(at + 1 + usize::from(byte % 32));
    match kind {
        0 => bytes[at] = byte,
        1 => bytes[at] ^= 1 << (byte % 8),
        2 => bytes[at] = *other.get(bytes),
        3 => bytes.truncate(at),
        4 => drop(bytes.drain(stretch)),
        _ => {
            let copy = bytes[stretch].to_vec();
            let to = other.index(bytes.len());
            bytes.splice(to..to, copy);
        }
    }
}

fn survives(target: &str) {
    let fuzzer = Fuzzer::new(target).unwrap();
    let seeds = fuzzer.seeds().unwrap();
    for seed in &seeds {
        assert!(fuzzer.run(seed), "a sample is refused: {}", seed.escape_ascii());
    }
    let edits = prop::collection::vec((0..6_u8, any::<Index>(), any::<Index>(), any::<u8>()), 1..3);
    let mut runner = TestRunner::deterministic();
    let mut accepted = 0;
    for seed in seeds.iter().cycle().take(CASES) {
        let mut bytes = seed.clone();
        edits.new_tree(&mut runner).unwrap().current().into_iter().for_each(|edit| mutate(&mut bytes, edit));
        // The samples have fresh keys, so a failure is replayed from its bytes.
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| fuzzer.run(&bytes)));
        accepted += usize::from(outcome.unwrap_or_else(|_| panic!("on {}", bytes.escape_ascii())));
    }
    assert!(0 < accepted && accepted < CASES, "{accepted} of {CASES} mutations were read");
}

#[test]
fn links() {
    survives("link");
}

#[test]
fn sd_jwts() {
    survives("sd-jwt");
}

#[test]
fn mdocs() {
    survives("mdoc");
}

#[test]
fn queries() {
    survives("query");
}

#[test]
fn backups() {
    survives("backup");
}

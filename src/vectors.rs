//! Access to the public test vectors, for the ignored tests that `conformance/run` runs.

use std::path::{Path, PathBuf};

use serde_json::Value;

/// A file or folder under `HOLDFAST_VECTORS`, or else where `conformance/lib/vectors-folder` looks.
pub(crate) fn path(relative: impl AsRef<Path>) -> PathBuf {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let beside = Some(root.join("../shared/vectors")).filter(|folder| folder.is_dir());
    let folder = std::env::var_os("HOLDFAST_VECTORS").map(PathBuf::from).or(beside);
    folder.unwrap_or_else(|| root.join("target/vectors")).join(relative)
}

pub(crate) fn text(relative: impl AsRef<Path>) -> String {
    let path = path(relative);
    std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

pub(crate) fn json(relative: impl AsRef<Path>) -> Value {
    serde_json::from_str(&text(&relative)).unwrap_or_else(|error| panic!("{}: {error}", relative.as_ref().display()))
}

/// Every file below a folder, sorted, as paths that the functions above take.
pub(crate) fn files(relative: &str) -> Vec<String> {
    let mut found = Vec::new();
    for entry in std::fs::read_dir(path(relative)).unwrap_or_else(|error| panic!("{relative}: {error}")) {
        let entry = entry.unwrap();
        let name = format!("{relative}/{}", entry.file_name().to_string_lossy());
        if entry.path().is_dir() { found.extend(files(&name)) } else { found.push(name) }
    }
    found.sort();
    found
}

/// Counts the cases of one set.
pub(crate) struct Tally {
    set: &'static str,
    passed: usize,
    failed: Vec<String>,
    excluded: Vec<String>,
}

impl Tally {
    pub(crate) fn new(set: &'static str) -> Self {
        Self { set, passed: 0, failed: Vec::new(), excluded: Vec::new() }
    }

    pub(crate) fn case<T>(&mut self, name: &str, result: Result<T, impl std::fmt::Display>) {
        match result {
            Ok(_) => self.passed += 1,
            Err(why) => self.failed.push(format!("{name}: {why}")),
        }
    }

    pub(crate) fn expect(&mut self, name: &str, holds: bool) {
        self.case(name, if holds { Ok(()) } else { Err("not the expected result") });
    }

    pub(crate) fn exclude(&mut self, name: &str, reason: &str) {
        self.excluded.push(format!("\nvectors   excluded {name}: {reason}"));
    }

    /// Prints the counts, and fails unless some case ran and none failed.
    pub(crate) fn finish(self) {
        let Self { set, passed, failed, excluded } = self;
        println!(
            "\nvectors {set}: {passed} passed, {} failed, {} excluded{}",
            failed.len(),
            excluded.len(),
            excluded.concat()
        );
        assert!(passed > 0 && failed.is_empty(), "{set}:\n{}", failed.join("\n"));
    }
}

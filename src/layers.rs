//! Keeps the imports between top-level modules pointing downward, as docs/architecture.md draws them.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use regex::Regex;

/// A module may use only those after it.
const LAYERS: [&str; 23] = [
    "fuzzing",
    "cli",
    "daemon",
    "probe",
    "agent",
    "sandbox",
    "wallet",
    "store",
    "policy",
    "oid4vci",
    "oid4vp",
    "query",
    "test_issuer",
    "format",
    "trust",
    "context",
    "net",
    "input",
    "crypto",
    "finding",
    "clock",
    "encoding",
    "error",
];
/// These do no I/O, so they do not use the network either.
const WITHOUT_IO: [&str; 2] = ["policy", "query"];
/// It uses no other.
const BOTTOM: &str = "sync";
/// The crate's roots, and what only tests use.
const OUTSIDE: [&str; 4] = ["lib", "main", "layers", "vectors"];

fn files_in(path: &Path) -> Vec<PathBuf> {
    if !path.is_dir() {
        return vec![path.to_owned()];
    }
    fs::read_dir(path).unwrap().flat_map(|entry| files_in(&entry.unwrap().path())).collect()
}

/// Tests may use any module.
fn is_product_code(file: &Path) -> bool {
    let is_for_tests = |part: &str| ["tests", "vectors", "fixture", "fixtures"].contains(&part.trim_end_matches(".rs"));
    file.extension().is_some_and(|it| it == "rs") && !file.iter().any(|part| is_for_tests(part.to_str().unwrap()))
}

/// The first name of each `crate::` path in the code, outside comments and the file's own tests.
fn names_used(source: &str) -> BTreeSet<String> {
    let product = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let code: Vec<&str> = product.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let path = Regex::new(r"\bcrate::(\w+|\{[^;]*\})").unwrap();
    let rest_of_path = Regex::new(r"::(\w+|\{[^{}]*\})").unwrap();
    let mut names = BTreeSet::new();
    for found in path.captures_iter(&code.join("\n")) {
        let heads = rest_of_path.replace_all(&found[1], "");
        names.extend(heads.split(['{', '}', ',']).map(str::trim).filter(|it| !it.is_empty()).map(str::to_owned));
    }
    names
}

/// Those of `names` that `module` may not use. A name that `lib.rs` exports hides its module, so it is one of them.
fn upward(module: &str, names: BTreeSet<String>) -> Vec<String> {
    let position = |name: &str| LAYERS.iter().chain([&BOTTOM]).position(|layer| *layer == name);
    let own = position(module).unwrap_or_else(|| panic!("`{module}` has no place among the layers"));
    let is_barred_io = |name: &str| WITHOUT_IO.contains(&module) && ["net", "context"].contains(&name);
    names.into_iter().filter(|name| position(name).is_none_or(|other| other < own) || is_barred_io(name)).collect()
}

#[test]
fn imports_point_downward() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut breaches = Vec::new();
    for file in files_in(&root) {
        let relative = file.strip_prefix(&root).unwrap();
        let module = relative.iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs");
        if is_product_code(relative) && !OUTSIDE.contains(&module) {
            let names = upward(module, names_used(&fs::read_to_string(&file).unwrap()));
            breaches.extend(names.iter().map(|name| format!("{} uses crate::{name}", relative.display())));
        }
    }
    assert!(breaches.is_empty(), "{}", breaches.join("\n"));
}

#[test]
fn an_upward_import_is_noticed_however_it_is_written() {
    let source = "use crate::{error::{Error, Result}, wallet};\n// crate::cli\nfn f() { crate::Agent::new(); }";
    assert_eq!(upward("policy", names_used(source)), ["Agent", "wallet"]);
    assert_eq!(upward("query", names_used("use crate::{net::Net, store};")), ["net", "store"]);
}

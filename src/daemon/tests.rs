//! The daemon has no import cycle.

use std::path::Path;

use regex::Regex;

/// A file imports only files that are listed after it.
const ORDER: &[&str] = &[
    "mod",
    "routes/mod",
    "routes/admin",
    "routes/audit",
    "routes/credentials",
    "routes/events",
    "routes/flows",
    "routes/start",
    "routes/wallet",
    "server/mod",
    "server/listen",
    "server/front",
    "server/api",
    "server/bodies",
    "server/openapi",
    "server/access",
    "state/mod",
    "state/app",
    "state/outside",
    "state/runs",
    "state/tokens",
    "state/work",
    "state/metrics",
    "model/mod",
    "model/flow",
    "model/task",
    "model/options",
    "model/problem",
];

/// The source files under `folder`, named as in [`ORDER`], with their text.
fn sources(folder: &Path, prefix: &str) -> Vec<(String, String)> {
    let mut found = Vec::new();
    for entry in std::fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = format!("{prefix}{}", path.file_stem().unwrap().to_str().unwrap());
        if path.is_dir() {
            found.extend(sources(&path, &format!("{name}/")));
        } else if path.extension().is_some_and(|extension| extension == "rs") && name != "tests" {
            found.push((name, std::fs::read_to_string(&path).unwrap()));
        }
    }
    found
}

/// The listed file that a path such as `super::api::Api` names, as seen from `file`. None for a path that ends in
/// a `mod.rs`, or that hides its file in braces.
fn file_named(file: &str, path: &str) -> Option<String> {
    let mut module: Vec<&str> = file.split('/').filter(|segment| *segment != "mod").collect();
    for segment in path.split("::") {
        match segment {
            "crate" | "daemon" => module.clear(),
            "self" => {}
            "super" => module.truncate(module.len().checked_sub(1)?),
            _ => module.push(segment),
        }
    }
    let named = module.get(..2)?.join("/");
    ORDER.contains(&named.as_str()).then_some(named)
}

/// The paths in a file's code, apart from its unit tests, that break the order.
fn misplaced_imports(file: &str, source: &str) -> Vec<String> {
    // `crate::Daemon` and its like are the public names, which come through the daemon's `mod.rs`.
    let paths = Regex::new(r"\b(?:crate::(?:daemon|Daemon\w*|Listen|Tls)\b|super::|self::)[\w:]*").unwrap();
    let position = |name: &str| ORDER.iter().position(|listed| *listed == name);
    let is_later = |path: &str| file_named(file, path).is_some_and(|named| position(&named) > position(file));
    let code = source.lines().take_while(|line| *line != "mod tests {");
    let code = code.filter(|line| !line.trim_start().starts_with("//"));
    let code = code.collect::<Vec<_>>().join("\n").replace("pub(in crate::daemon)", "");
    paths.find_iter(&code).map(|path| path.as_str().to_owned()).filter(|path| !is_later(path)).collect()
}

#[test]
fn a_file_imports_only_files_that_are_listed_after_it() {
    let sources = sources(Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/src/daemon")), "");
    for (file, source) in &sources {
        assert!(ORDER.contains(&file.as_str()), "daemon/{file}.rs needs a place in ORDER");
        let misplaced = misplaced_imports(file, source);
        assert!(misplaced.is_empty(), "daemon/{file}.rs must name a later file in each import: {misplaced:?}");
    }
    assert_eq!(sources.len(), ORDER.len(), "ORDER lists a file that does not exist");
}

#[test]
fn an_import_of_an_earlier_file_or_through_a_mod_is_found() {
    for allowed in ["use super::work::Work;", "use crate::daemon::model::task::{Task, TaskType};", "// super::app"] {
        assert!(misplaced_imports("state/runs", allowed).is_empty(), "{allowed}");
    }
    for refused in [
        "use super::app::App;",
        "use super::{app, work};",
        "use super::*;",
        "use super::super::server::api;",
        "use crate::daemon::DaemonOptions;",
        "use crate::daemon::model::Task;",
        "use crate::DaemonOptions;",
        "let router = crate::daemon::routes::all();",
    ] {
        assert_eq!(misplaced_imports("state/runs", refused).len(), 1, "{refused}");
    }
}

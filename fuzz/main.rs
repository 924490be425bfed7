//! The libFuzzer driver for the target that `HOLDFAST_FUZZ` names. `fuzz/run` builds and starts it.
#![no_main]

use std::error::Error;
use std::path::Path;
use std::sync::LazyLock;

use holdfast::fuzzing::Fuzzer;

static FUZZER: LazyLock<Fuzzer> = LazyLock::new(|| {
    start().unwrap_or_else(|error| {
        eprintln!("{error}");
        std::process::exit(2)
    })
});

libfuzzer_sys::fuzz_target!(init: LazyLock::force(&FUZZER), |bytes: &[u8]| {
    FUZZER.run(bytes);
});

/// libFuzzer reads the corpus after this has put the samples into it.
fn start() -> Result<Fuzzer, Box<dyn Error>> {
    let fuzzer = Fuzzer::new(&std::env::var("HOLDFAST_FUZZ").unwrap_or_default())?;
    if let Some(corpus) = std::env::var_os("HOLDFAST_FUZZ_CORPUS") {
        for (number, seed) in fuzzer.seeds()?.iter().enumerate() {
            std::fs::write(Path::new(&corpus).join(format!("sample-{number}")), seed)?;
        }
    }
    Ok(fuzzer)
}

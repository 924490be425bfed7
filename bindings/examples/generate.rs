//! Writes the Kotlin and Swift sources for a built library. `bindings/generate` runs it.

use uniffi_bindgen::bindings::{GenerateOptions, TargetLanguage, generate};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [library, config, out] = arguments.as_slice() else { return Err("usage: generate LIBRARY CONFIG OUT".into()) };
    for (language, folder) in [(TargetLanguage::Kotlin, "kotlin"), (TargetLanguage::Swift, "swift")] {
        generate(GenerateOptions {
            languages: vec![language],
            source: library.into(),
            config_override: Some(config.into()),
            out_dir: format!("{out}/{folder}").into(),
            ..GenerateOptions::default()
        })?;
    }
    Ok(())
}

//! The real binary, with a home folder of its own.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::Value;

pub struct Home {
    folder: tempfile::TempDir,
}

pub struct Run {
    pub status: i32,
    pub out: String,
    pub err: String,
}

impl Home {
    /// Unlocked by a key file that holds [`KEY`](super::KEY).
    pub fn new() -> Self {
        let home = Self { folder: tempfile::tempdir().unwrap() };
        home.write("key", super::KEY);
        home
    }

    pub fn trusting(sandbox: &super::Sandbox) -> Self {
        let home = Self::new();
        home.ok(&["trust", "add", &home.write("anchor.pem", &sandbox.anchor)]);
        home
    }

    /// The store's folder.
    pub fn store(&self) -> PathBuf {
        self.folder.path().join("store")
    }

    /// The path of a file beside the store.
    pub fn path(&self, name: &str) -> String {
        self.folder.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    /// With no terminal, and nothing of the caller's environment.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_holdfast"));
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("HOLDFAST_")) {
            command.env_remove(name);
        }
        command.env("HOLDFAST_HOME", self.store()).env("HOLDFAST_KEY_FILE", self.path("key")).env("LC_ALL", "C");
        command.args(arguments).stdin(Stdio::null());
        command
    }

    /// Runs with `--json --allow-http`.
    pub fn run(&self, arguments: &[&str]) -> Run {
        Run::of(self.command(arguments).args(["--json", "--allow-http"]))
    }

    pub fn ok(&self, arguments: &[&str]) -> Value {
        let run = self.run(arguments);
        assert_eq!(run.status, 0, "{arguments:?}: {}{}", run.out, run.err);
        run.json()
    }
}

impl Run {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { status: output.status.code().unwrap(), out: text(output.stdout), err: text(output.stderr) }
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {}{}", self.out, self.err))
    }

    /// The exit status and the error code.
    pub fn failure(&self) -> (i32, String) {
        (self.status, self.json()["error"]["code"].as_str().unwrap_or_default().to_owned())
    }
}

//! How a command fails: what is printed, and the exit status.

use std::process::ExitCode;

use serde::Serialize;
use serde_json::{Value, json};

use super::output::{Output, safe};
use crate::error::{Error, ErrorCode, ErrorKind, Party, Step};

const EXIT_USAGE: u8 = 2;
const EXIT_INPUT_NEEDED: u8 = 3;

pub(super) type Outcome = Result<(), Failure>;

pub(super) enum Failure {
    /// With further members for the JSON document, such as what was done before the failure.
    Error(Error, Value),
    /// The result has been printed, and only the exit status is left to report the failure.
    AlreadyPrinted,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error, Value::Null)
    }
}

impl Failure {
    pub(super) fn with(error: Error, more: &impl Serialize) -> Self {
        Self::Error(error, serde_json::to_value(more).unwrap_or_default())
    }

    pub(super) fn report(self, out: Output) -> ExitCode {
        let Self::Error(error, more) = self else { return ExitCode::FAILURE };
        if out.is_json() {
            let mut document = more.as_object().cloned().unwrap_or_default();
            document.insert("error".to_owned(), json!(error));
            // Standard output is all that could fail here, and there is nowhere else to say so.
            let _ = out.result(&document, String::new);
        } else {
            out.notice(&describe(&error));
        }
        if error.kind() == ErrorKind::InputNeeded { ExitCode::from(EXIT_INPUT_NEEDED) } else { ExitCode::FAILURE }
    }
}

/// The message, then whose fault it is and by which rule.
pub(super) fn describe(error: &Error) -> String {
    let mut facts =
        vec![error.code().to_owned(), format!("step: {}", error.step()), format!("party: {}", error.party())];
    facts.extend(error.pointer().map(|pointer| format!("at {pointer}")));
    facts.extend(error.spec().map(str::to_owned));
    format!("error: {}\n       [{}]", safe(&error.to_string()), safe(&facts.join("; ")))
}

pub(super) fn input_needed(code: ErrorCode, message: impl Into<String>, step: Step) -> Error {
    Error::of(ErrorKind::InputNeeded, code, message).by(Party::User).at(step)
}

pub(super) fn usage(error: &clap::Error) -> ExitCode {
    if error.use_stderr() && std::env::args_os().any(|argument| argument == "--json") {
        let text = error.render().to_string();
        let message = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
        Failure::from(Error::invalid(ErrorCode::Usage, message).by(Party::User).at(Step::Input))
            .report(Output::new(true));
    }
    let _ = error.print();
    if error.use_stderr() { ExitCode::from(EXIT_USAGE) } else { ExitCode::SUCCESS }
}

//! The record of a verification: a line per check.

use serde::Serialize;

use crate::error::{Error, ErrorCode, Party, Result, Step};

/// One thing that was checked.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Check {
    /// A stable name, such as `signature`. In a presentation, `credential[0].signature`.
    pub name: String,
    /// How it came out.
    pub outcome: Outcome,
    /// What was found.
    pub detail: String,
    /// The failure, or why the answer is unknown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
}

/// How a check came out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum Outcome {
    /// It ran, and holds.
    Passed,
    /// It ran, and does not hold.
    Failed,
    /// It needed something that could not be had, such as the network.
    Unknown,
    /// It does not apply, or an earlier failure kept it from running.
    Skipped,
}

/// Checks go on past a failure wherever they can, so that one run shows every fault.
#[derive(Debug, Default)]
pub(crate) struct Checks(pub(crate) Vec<Check>);

impl Checks {
    /// Records a result, and gives its value when it passed. `detail` describes a pass.
    /// Being offline makes the outcome unknown rather than failed.
    pub(crate) fn record<T>(&mut self, name: &str, detail: impl Into<String>, result: Result<T>) -> Option<T> {
        match result {
            Ok(value) => {
                self.push(name, Outcome::Passed, detail.into(), None);
                return Some(value);
            }
            Err(error) if error.is(ErrorCode::Offline) => self.unknown(name, error),
            Err(error) => self.push(name, Outcome::Failed, error.to_string(), Some(error)),
        }
        None
    }

    pub(crate) fn unknown(&mut self, name: &str, why: Error) {
        self.push(name, Outcome::Unknown, why.to_string(), Some(why));
    }

    pub(crate) fn skip(&mut self, name: &str, why: impl Into<String>) {
        self.push(name, Outcome::Skipped, why.into(), None);
    }

    pub(crate) fn outcome(&self, name: &str) -> Option<Outcome> {
        self.0.iter().find(|check| check.name == name).map(|check| check.outcome)
    }

    /// The first failure; or else why a check among `required` did not pass.
    pub(crate) fn verdict(&self, required: &[&str]) -> Result<()> {
        let failed = self.0.iter().find(|check| check.outcome == Outcome::Failed);
        if let Some(error) = failed.and_then(|check| check.error.clone()) {
            return Err(error);
        }
        for name in required {
            match self.0.iter().find(|check| check.name == *name) {
                Some(check) if check.outcome == Outcome::Passed => {}
                Some(Check { error: Some(error), .. }) => return Err(error.clone()),
                _ => return Err(Error::verification(ErrorCode::NotVerified, format!("the {name} was not checked"))),
            }
        }
        Ok(())
    }

    fn push(&mut self, name: &str, outcome: Outcome, detail: String, error: Option<Error>) {
        let party = if name.starts_with("holder_") || name == "presentation" { Party::Wallet } else { Party::Issuer };
        let error = error.map(|error| error.by(party).at(Step::Verification));
        self.0.push(Check { name: name.to_owned(), outcome, detail, error });
    }
}

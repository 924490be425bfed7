//! Deviations that the wallet puts up with, and says so.

use std::borrow::Cow;
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind, Party, Remedy, Result, Step};
use crate::sync::lock;

/// A peer cannot make one operation hold more findings than this.
const MAX_FINDINGS: usize = 1000;

/// One deviation from a specification that did not stop the flow.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Finding {
    /// A stable `snake_case` name.
    pub code: Cow<'static, str>,
    /// How strong the broken rule is.
    pub severity: Severity,
    /// Who deviated.
    pub party: Party,
    /// Where it was seen.
    pub step: Step,
    /// What was seen. It may quote a peer, and never holds a secret or a claim value.
    pub message: String,
    /// A JSON pointer to the member, in the message of that step.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pointer: Option<String>,
    /// The specification and section.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub spec: Option<Cow<'static, str>>,
}

/// How strong a broken rule is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub enum Severity {
    /// A MUST was broken, in a way that is safe to tolerate.
    Must,
    /// A SHOULD was broken.
    Should,
    /// No rule was broken. Strict mode does not stop on these.
    Info,
}

impl Finding {
    pub(crate) fn new(
        severity: Severity,
        code: &'static str,
        party: Party,
        step: Step,
        message: impl Into<String>,
    ) -> Self {
        Self { code: code.into(), severity, party, step, message: message.into(), pointer: None, spec: None }
    }

    /// An error that was survived.
    pub(crate) fn from_error(severity: Severity, error: &Error) -> Self {
        Self {
            code: error.code().to_owned().into(),
            severity,
            party: error.party(),
            step: error.step(),
            message: error.to_string(),
            pointer: error.pointer().map(str::to_owned),
            spec: error.spec().map(|spec| spec.to_owned().into()),
        }
    }

    pub(crate) fn with_pointer(mut self, pointer: impl Into<String>) -> Self {
        self.pointer = Some(pointer.into());
        self
    }

    pub(crate) fn with_spec(mut self, spec: impl Into<Cow<'static, str>>) -> Self {
        self.spec = Some(spec.into());
        self
    }

    fn into_error(self) -> Error {
        let message = format!("{} (refused in strict mode)", self.message);
        let mut error = Error::with_code(ErrorKind::Invalid, self.code, message)
            .by(self.party)
            .at(self.step)
            .with_remedy(Remedy::Leniency);
        if let Some(pointer) = self.pointer {
            error = error.with_pointer(pointer);
        }
        match self.spec {
            Some(spec) => error.with_spec(spec),
            None => error,
        }
    }
}

/// The findings of one operation. Clones add to the same list.
#[derive(Debug, Clone, Default)]
pub(crate) struct Findings {
    strict: bool,
    list: Arc<Mutex<Vec<Finding>>>,
}

impl Findings {
    pub(crate) fn new(strict: bool) -> Self {
        Self { strict, list: Arc::default() }
    }

    /// Records a finding once. In strict mode, any but an informative one is the error.
    pub(crate) fn note(&self, finding: Finding) -> Result<()> {
        if self.strict && finding.severity != Severity::Info {
            return Err(finding.into_error());
        }
        self.keep(finding);
        Ok(())
    }

    /// Records a finding where stopping would lose something, even in strict mode.
    pub(crate) fn keep(&self, finding: Finding) {
        let mut list = lock(&self.list);
        if list.len() < MAX_FINDINGS && !list.contains(&finding) {
            list.push(finding);
        }
    }

    pub(crate) fn is_strict(&self) -> bool {
        self.strict
    }

    pub(crate) fn all(&self) -> Vec<Finding> {
        lock(&self.list).clone()
    }

    #[cfg(test)]
    pub(crate) fn codes(&self) -> Vec<String> {
        self.all().into_iter().map(|finding| finding.code.into_owned()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn finding(severity: Severity) -> Finding {
        Finding::new(severity, "quoted_uri", Party::Issuer, Step::Offer, "in quotes").with_pointer("/a")
    }

    #[test]
    fn a_finding_is_kept_once() {
        let findings = Findings::new(false);
        findings.note(finding(Severity::Must)).unwrap();
        findings.clone().note(finding(Severity::Must)).unwrap();
        assert_eq!(findings.codes(), ["quoted_uri"]);
    }

    #[test]
    fn strict_mode_stops_on_all_but_information() {
        let findings = Findings::new(true);
        findings.note(finding(Severity::Info)).unwrap();
        let error = findings.note(finding(Severity::Should)).unwrap_err();
        assert_eq!((error.code(), error.party(), error.pointer()), ("quoted_uri", Party::Issuer, Some("/a")));
    }
}

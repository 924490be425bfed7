//! The credentials that the issuer sent, each verified anew.

use serde_json::Value;

use super::Evidence;
use crate::context::Context;
use crate::format::status::{self, StatusReport};
use crate::format::{self, Credential, Examination, Format, Outcome};

/// The most credentials, copies included, that are examined.
const MAX_SAMPLES: usize = 200;

/// One credential that the issuer sent, whether or not the wallet kept it.
pub(in crate::probe) struct Sample {
    /// The id of what it was issued as, where that can be told.
    pub(in crate::probe) configuration: Option<String>,
    pub(in crate::probe) examination: Examination,
    /// Looked up once its signature has verified.
    pub(in crate::probe) status: Option<StatusReport>,
}

impl Evidence {
    /// The credentials as they came; from encrypted responses, only those that the wallet kept.
    pub(super) async fn examine(&self, cx: &Context) -> Vec<Sample> {
        let credential_responses = self.calls.iter().filter(|call| call.is_credential_response());
        let mut received: Vec<(String, Option<&Value>)> = Vec::new();
        for call in credential_responses {
            let raw = |one: &Value| one.as_str().map_or_else(|| one.to_string(), |text| text.trim().to_owned());
            received.extend(
                call.credentials().into_iter().map(|one| (raw(one), call.sent.get("credential_configuration_id"))),
            );
        }
        if received.is_empty() {
            received.extend(self.run.stored.iter().map(|raw| (raw.clone(), None)));
        }
        let mut samples = Vec::new();
        for (raw, asked) in received.into_iter().take(MAX_SAMPLES) {
            let examination = format::examine(cx, &raw).await;
            let configuration =
                asked.and_then(Value::as_str).or_else(|| self.configuration_of(examination.credentials.first()));
            samples.push(Sample { configuration: configuration.map(str::to_owned), examination, status: None });
        }
        let has_valid_signature =
            |sample: &Sample| sample.examination.checks.outcome("signature") == Some(Outcome::Passed);
        let signed: Vec<&Credential> =
            samples.iter().filter(|sample| has_valid_signature(sample)).filter_map(Sample::credential).collect();
        let reports = status::check_all(cx, &signed).await;
        for (sample, report) in samples.iter_mut().filter(|sample| has_valid_signature(sample)).zip(reports) {
            sample.status = Some(report);
        }
        samples
    }

    /// The only configuration on offer, or the only one that fits.
    fn configuration_of(&self, credential: Option<&Credential>) -> Option<&str> {
        let offered = &self.run.preview.as_ref()?.configurations;
        let mut fitting = offered.iter().filter(|one| {
            offered.len() == 1
                || credential.is_some_and(|credential| {
                    Format::from_name(&one.format) == Some(credential.format)
                        && one.types.iter().all(|name| credential.has_type(name))
                })
        });
        let first = fitting.next()?;
        let is_only_one = fitting.next().is_none();
        is_only_one.then_some(first.id.as_str())
    }
}

impl Sample {
    pub(in crate::probe) fn credential(&self) -> Option<&Credential> {
        self.examination.credentials.first()
    }
}

//! Writing the `presentation_submission` (Presentation Exchange 2.1, "Presentation Submission").

use serde_json::{Value, json};

use super::formats::{Formats, Layer};
use crate::crypto::random_token;
use crate::error::{Error, Result};
use crate::format::{Credential, Format};
use crate::query::{Criteria, Query, QueryItem, Source};

/// Where in the `vp_token` the answer to one descriptor is.
#[derive(Debug, Clone, Copy)]
pub(crate) struct DescriptorLocation<'a> {
    pub(crate) query_id: &'a str,
    pub(crate) credential: &'a Credential,
    /// Several mdocs can share one. A W3C credential is alone in its presentation.
    pub(crate) presentation: usize,
}

impl Query {
    /// Describes a `vp_token` of so many presentations. One is sent bare, and several as an array.
    pub(crate) fn submission(&self, locations: &[DescriptorLocation<'_>], presentations: usize) -> Result<Value> {
        let Source::PresentationDefinition(definition) = &self.0.source else {
            return Err(Error::internal("a DCQL query has no presentation submission"));
        };
        let entry = |location: &DescriptorLocation<'_>| match self.item(location.query_id) {
            Some(QueryItem { criteria: Criteria::Pex(descriptor), .. }) if location.presentation < presentations => {
                let path = if presentations == 1 { "$".to_owned() } else { format!("$[{}]", location.presentation) };
                Ok(map_entry(location, &path, &descriptor.formats))
            }
            _ => Err(Error::internal("a presentation answers no descriptor, or is not in the token")),
        };
        Ok(json!({
            "id": random_token()?,
            "definition_id": definition.get("id").and_then(Value::as_str).unwrap_or_default(),
            "descriptor_map": locations.iter().map(entry).collect::<Result<Vec<_>>>()?,
        }))
    }
}

fn map_entry(location: &DescriptorLocation<'_>, path: &str, formats: &Formats) -> Value {
    let DescriptorLocation { query_id: id, credential, .. } = *location;
    let format = credential.format;
    let named =
        |layer: Layer| formats.of(credential).find(|accepted| accepted.layer == layer).map(|accepted| accepted.name);
    let in_envelope = |securing: &str| {
        let nested = json!({"id": id, "format": format!("vc+{securing}"), "path": "$.verifiableCredential[0]"});
        json!({"id": id, "format": format!("vp+{securing}"), "path": path, "path_nested": nested})
    };
    let is_enveloped = credential.is_presented_in_envelope(formats.wants_envelope(credential));
    let nested = match format {
        Format::VcCose => return in_envelope("cose"),
        Format::JwtVcJson if is_enveloped => return in_envelope("jwt"),
        Format::DcSdJwt | Format::VcSdJwt if is_enveloped => return in_envelope("sd-jwt"),
        Format::JwtVcJson => "$.vp.verifiableCredential[0]",
        Format::LdpVc => "$.verifiableCredential[0]",
        Format::DcSdJwt | Format::VcSdJwt | Format::MsoMdoc => {
            let own = formats.of(credential).any(|accepted| accepted.format == format);
            let name = named(Layer::Credential).filter(|_| !own).unwrap_or(format.name());
            return json!({"id": id, "format": name, "path": path});
        }
    };
    // A name that the verifier left out follows the one that it gave.
    let outer = named(Layer::Presentation);
    let inner = (named(Layer::Credential).map(str::to_owned))
        .or_else(|| outer.map(|name| name.replace("_vp", "_vc")))
        .or_else(|| named(Layer::Both).map(|name| format!("{name}_vc")))
        .unwrap_or_else(|| format.name().to_owned());
    let outer = outer.map_or_else(|| inner.replace("_vc", "_vp"), str::to_owned);
    json!({"id": id, "format": outer, "path": path, "path_nested": {"id": id, "format": inner, "path": nested}})
}

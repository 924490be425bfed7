//! Whether a document is written as it is read.

use serde_json::Value;

use crate::encoding::{Object, one_or_many};
use crate::format::ldp_vc::json_ld::literal::lexical_form;
use crate::format::{ClaimPath, Segment};

/// The members of a credential that the data model has as "one or more", so that an array of one is that one.
const ONE_OR_MORE: [&str; 10] = [
    "confidenceMethod",
    "credentialSchema",
    "credentialStatus",
    "description",
    "evidence",
    "name",
    "refreshService",
    "relatedResource",
    "renderMethod",
    "termsOfUse",
];

/// With the path in the document as it is written.
#[derive(Debug, PartialEq)]
pub(crate) enum Difference {
    /// A claim, a type or a value goes by another name.
    Name(ClaimPath),
    /// A value has another shape, or is in another place.
    Form(ClaimPath),
    /// A member is `null` or `[]`.
    Blank(ClaimPath),
}

pub(crate) fn first_difference(written: &Object, read: &Object) -> Option<Difference> {
    Comparison { path: ClaimPath::default(), is_derived: false }.objects(written, read)
}

/// For a document with a derived proof. Withholding values leaves nodes with only an `id`, and arrays of one (ECDSA
/// Cryptosuites 1.0, selectJsonLd). An array of one boolean is still a difference: a careless reader takes it for true.
pub(crate) fn first_difference_of_derived(written: &Object, read: &Object) -> Option<Difference> {
    Comparison { path: ClaimPath::default(), is_derived: true }.objects(written, read)
}

struct Comparison {
    path: ClaimPath,
    is_derived: bool,
}

impl Comparison {
    fn objects(&mut self, written: &Object, read: &Object) -> Option<Difference> {
        let is_root = self.path.0.is_empty();
        let in_member = |(name, value): (&String, &Value)| {
            self.within(name.as_str(), |it| match read.get(name) {
                // An embedded credential lists its contexts, and their names are judged like any other.
                None if name == "@context" && one_or_many(Some(value)).iter().all(Value::is_string) => None,
                None if name.starts_with('@') => Some(Difference::Form(it.path.clone())),
                // That a presentation holds no credentials claims nothing.
                None if name == "verifiableCredential" && one_or_many(Some(value)).is_empty() => None,
                None if one_or_many(Some(value)).iter().all(Value::is_null) => Some(Difference::Blank(it.path.clone())),
                None => Some(Difference::Name(it.path.clone())),
                Some(other) if name == "type" || (is_root && ONE_OR_MORE.contains(&name.as_str())) => {
                    it.arrays(one_or_many(Some(value)), one_or_many(Some(other)))
                }
                // The data model has a party as a URL, or as an object with that `id`.
                Some(other)
                    if is_root && matches!(name.as_str(), "issuer" | "holder") && is_reference(value, other) =>
                {
                    None
                }
                Some(other) => it.values(value, other),
            })
        };
        let difference = written.iter().find_map(in_member);
        difference.or_else(|| {
            read.keys().any(|name| !written.contains_key(name)).then(|| Difference::Form(self.path.clone()))
        })
    }

    fn arrays(&mut self, written: &[Value], read: &[Value]) -> Option<Difference> {
        if written.len() != read.len() {
            return Some(Difference::Form(self.path.clone()));
        }
        let mut pairs = written.iter().zip(read).enumerate();
        pairs.find_map(|(index, (written, read))| self.within(index, |it| it.values(written, read)))
    }

    fn values(&mut self, written: &Value, read: &Value) -> Option<Difference> {
        match (written, read) {
            (Value::Object(written), Value::Object(read)) => self.objects(written, read),
            (Value::Array(written), Value::Array(read)) => self.arrays(written, read),
            (Value::Array(written), _) if self.is_derived && !read.is_boolean() => {
                self.arrays(written, std::slice::from_ref(read))
            }
            _ if self.is_derived && is_reference(written, read) => None,
            // No statement has more than 16 digits of a fraction.
            (Value::Number(written), Value::Number(read))
                if lexical_form(written, false) == lexical_form(read, false) =>
            {
                None
            }
            _ if written == read => None,
            (Value::String(_), Value::String(_)) => Some(Difference::Name(self.path.clone())),
            _ => Some(Difference::Form(self.path.clone())),
        }
    }

    fn within<T>(&mut self, step: impl Into<Segment>, visit: impl FnOnce(&mut Self) -> T) -> T {
        self.path.0.push(step.into());
        let visited = visit(self);
        self.path.0.pop();
        visited
    }
}

fn is_reference(written: &Value, id: &Value) -> bool {
    written.as_object().is_some_and(|node| node.len() == 1 && node.get("id") == Some(id))
}

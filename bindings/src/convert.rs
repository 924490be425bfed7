//! From the library's types to those that cross the boundary.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::Value;

use crate::error::{Result, invalid};

/// Declares the exported counterpart of one of the library's enums. `Other` stands for what the library adds later.
macro_rules! mirror {
    ($(#[doc = $doc:tt])* $name:ident from $source:ident { $($(#[doc = $about:tt])* $variant:ident,)* }) => {
        $(#[doc = $doc])*
        #[derive(Debug, Clone, Copy, uniffi::Enum)]
        pub enum $name {
            $($(#[doc = $about])* $variant,)*
            /// One that this binding has no name for.
            Other,
        }

        impl From<holdfast::$source> for $name {
            fn from(value: holdfast::$source) -> Self {
                match value {
                    $(holdfast::$source::$variant => Self::$variant,)*
                    _ => Self::Other,
                }
            }
        }
    };
}
pub(crate) use mirror;

/// Where a claim is within a credential.
#[derive(uniffi::Record)]
pub struct ClaimPath {
    pub segments: Vec<PathSegment>,
}

/// One step of a path.
#[derive(uniffi::Enum)]
pub enum PathSegment {
    /// A member of an object.
    Key { name: String },
    /// An element of an array.
    Index { position: u64 },
    /// Every element of an array. Only labels have it.
    Every,
}

impl ClaimPath {
    pub(crate) fn of(segments: &[Value]) -> Self {
        let segment = |value: &Value| match (value.as_str(), value.as_u64()) {
            (Some(name), _) => PathSegment::Key { name: name.to_owned() },
            (_, Some(position)) => PathSegment::Index { position },
            _ => PathSegment::Every,
        };
        Self { segments: segments.iter().map(segment).collect() }
    }

    pub(crate) fn exact(self) -> Result<holdfast::ClaimPath> {
        let segments = self.segments.into_iter().map(|segment| match segment {
            PathSegment::Key { name } => Value::from(name),
            PathSegment::Index { position } => Value::from(position),
            PathSegment::Every => Value::Null,
        });
        serde_json::from_value(segments.collect())
            .map_err(|_| invalid("invalid_selection", "a chosen claim's path must hold only keys and positions"))
    }
}

impl From<holdfast::ClaimPath> for ClaimPath {
    fn from(path: holdfast::ClaimPath) -> Self {
        Self::of(serde_json::to_value(path).unwrap_or_default().as_array().map(Vec::as_slice).unwrap_or_default())
    }
}

pub(crate) fn all<S, T: From<S>>(items: Vec<S>) -> Vec<T> {
    items.into_iter().map(T::from).collect()
}

pub(crate) fn count(number: usize) -> u32 {
    u32::try_from(number).unwrap_or(u32::MAX)
}

pub(crate) fn time(at: holdfast::Timestamp) -> SystemTime {
    let distance = Duration::from_secs(at.unix().unsigned_abs());
    let time = if at.unix() < 0 { UNIX_EPOCH.checked_sub(distance) } else { UNIX_EPOCH.checked_add(distance) };
    time.unwrap_or(UNIX_EPOCH)
}

pub(crate) fn json(text: &str, what: &str) -> Result<Value> {
    Ok(holdfast::parse_callers_json(text, what)?)
}

//! Names, logos, colours and claim labels from every draft and from SD-JWT VC type metadata.

use std::collections::HashMap;

use crate::format::{ClaimPath, Segment};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::encoding::{Object, one_or_many};

// Display is decoration: what passes these bounds is left out, and refuses no credential.
/// The most languages kept for one name.
const MAX_LOCALES: usize = 100;
/// The most labelled claims of one credential.
const MAX_CLAIMS: usize = 2000;
/// The most steps in a claim's path.
const MAX_DEPTH: usize = 16;
/// The characters kept of one text, and the most bytes in a step of a path.
const MAX_TEXT: usize = 1000;
/// The most bytes in all image URIs of an issuer or of a credential.
const MAX_IMAGE_BYTES: usize = 512 << 10;

const COLOUR_NAMES: &str =
    "aqua black blue fuchsia gray green lime maroon navy olive purple red silver teal transparent white yellow";

/// How an issuer wants itself and a credential shown, in all its languages.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct DisplayMetadata {
    issuer: Vec<Localized>,
    credential: Vec<Localized>,
    claims: Vec<Labels>,
}

/// How to show a credential in one language. All of it is the issuer's own, unverified, text.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Display {
    /// The credential's name.
    pub name: Option<String>,
    /// What it is for.
    pub description: Option<String>,
    /// The issuer's name.
    pub issuer_name: Option<String>,
    /// The credential's logo.
    pub logo: Option<Image>,
    /// The issuer's logo.
    pub issuer_logo: Option<Image>,
    /// A CSS colour.
    pub background_color: Option<String>,
    /// A CSS colour.
    pub text_color: Option<String>,
    /// The card's background.
    pub background_image: Option<Image>,
    /// Labels for claims, in the issuer's order.
    pub claims: Vec<ClaimLabel>,
}

/// An image that the wallet has not fetched.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Image {
    /// An `https:` or a `data:image/` URI.
    pub uri: String,
    /// Text in its place.
    pub alt_text: Option<String>,
}

/// The name of a claim for people.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct ClaimLabel {
    /// Keys and indices from the root of the claims; `null` stands for every element of an array.
    pub path: Vec<Value>,
    /// The name.
    pub label: String,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Localized {
    #[serde(skip_serializing_if = "Option::is_none")]
    locale: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    description: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    logo: Option<Image>,
    #[serde(skip_serializing_if = "Option::is_none")]
    background_image: Option<Image>,
    #[serde(skip_serializing_if = "Option::is_none")]
    background_color: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    text_color: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Labels {
    path: Vec<Value>,
    /// Each with its locale.
    names: Vec<(Option<String>, String)>,
}

impl Display {
    /// The label of a claim. An element of a list has that of the list.
    pub(crate) fn label(&self, path: &ClaimPath) -> Option<&str> {
        let fits = |labelled: &&ClaimLabel| {
            let same = |(step, segment): (&Value, &Segment)| match segment {
                Segment::Key(key) => step == key,
                Segment::Index(index) => step.is_null() || step == index,
            };
            let rest = path.0.get(labelled.path.len()..);
            rest.is_some_and(|rest| rest.iter().all(|segment| matches!(segment, Segment::Index(_))))
                && labelled.path.iter().zip(&path.0).all(same)
        };
        self.claims.iter().filter(fits).max_by_key(|labelled| labelled.path.len()).map(|it| it.label.as_str())
    }
}

impl DisplayMetadata {
    /// Takes each item from the language that best fits `locales`: BCP 47 tags, the preferred one first.
    pub(crate) fn choose(&self, locales: &[String]) -> Display {
        let wanted: Vec<String> = locales.iter().map(|tag| normalise_locale(tag)).collect();
        let label = |labels: &Labels| {
            let (_, label) =
                labels.names.iter().min_by_key(|(locale, _)| locale_distance(locale.as_deref(), &wanted))?;
            Some(ClaimLabel { path: labels.path.clone(), label: label.clone() })
        };
        Display {
            name: best(&self.credential, &wanted, |entry| &entry.name),
            description: best(&self.credential, &wanted, |entry| &entry.description),
            issuer_name: best(&self.issuer, &wanted, |entry| &entry.name),
            logo: best(&self.credential, &wanted, |entry| &entry.logo),
            issuer_logo: best(&self.issuer, &wanted, |entry| &entry.logo),
            background_color: best(&self.credential, &wanted, |entry| &entry.background_color),
            text_color: best(&self.credential, &wanted, |entry| &entry.text_color),
            background_image: best(&self.credential, &wanted, |entry| &entry.background_image),
            claims: self.claims.iter().filter_map(label).collect(),
        }
    }

    /// Adds SD-JWT VC type metadata, which wins over the issuer's metadata in the same language (OpenID4VCI 1.0
    /// §12.2.4).
    pub(crate) fn merge_type_metadata(&mut self, metadata: &Value) {
        self.credential.splice(..0, localized(metadata.get("display")));
        self.credential.truncate(MAX_LOCALES);
        let earlier = std::mem::replace(&mut self.claims, listed_claims(metadata.get("claims")));
        let key = |labels: &Labels| Value::from(labels.path.clone()).to_string();
        let places: HashMap<String, usize> = self.claims.iter().map(key).zip(0..).collect();
        for labels in earlier {
            match places.get(&key(&labels)).and_then(|place| self.claims.get_mut(*place)) {
                Some(held) => {
                    held.names.extend(labels.names.into_iter().take(MAX_LOCALES.saturating_sub(held.names.len())))
                }
                None => self.claims.push(labels),
            }
        }
        self.claims.truncate(MAX_CLAIMS);
    }

    pub(super) fn of_issuer(display: Option<&Value>) -> Self {
        Self { issuer: localized(display), ..Self::default() }
    }

    pub(super) fn of_configuration(entry: &Object, is_w3c: bool) -> Self {
        // OpenID4VCI 1.0 §12.2.4 has these under `credential_metadata`, and the drafts in the entry itself.
        let member = |name: &str| entry.get("credential_metadata").and_then(|all| all.get(name)).or(entry.get(name));
        let subject = entry.get("credential_definition").and_then(|definition| definition.get("credentialSubject"));
        let mut claims = listed_claims(member("claims"));
        if claims.is_empty()
            && let Some(tree) = subject.or(entry.get("credentialSubject")).or(member("claims"))
        {
            let mut root = if is_w3c { vec!["credentialSubject".into()] } else { Vec::new() };
            nested_claims(tree, &mut root, &mut claims);
        }
        Self { issuer: Vec::new(), credential: localized(member("display")), claims }
    }

    pub(super) fn with_issuer(&self, issuer: &Self) -> Self {
        Self { issuer: issuer.issuer.clone(), ..self.clone() }
    }
}

fn best<T: Clone>(entries: &[Localized], wanted: &[String], item: fn(&Localized) -> &Option<T>) -> Option<T> {
    let having = entries.iter().filter(|entry| item(entry).is_some());
    item(having.min_by_key(|entry| locale_distance(entry.locale.as_deref(), wanted))?).clone()
}

/// By the user's order: the same tag, a broader one, or one of the same language. After those,
/// an entry for no language, then English.
fn locale_distance(locale: Option<&str>, wanted: &[String]) -> (usize, usize) {
    let Some(locale) = locale else { return (wanted.len(), 0) };
    let fit = |tag: &String| {
        let shared = tag.split('-').zip(locale.split('-')).take_while(|(ours, theirs)| ours == theirs).count();
        let surplus = usize::from(locale.split('-').count() > shared);
        (shared > 0).then(|| 2 * (tag.split('-').count() - shared) + surplus)
    };
    let matched = wanted.iter().enumerate().find_map(|(place, tag)| Some((place, fit(tag)?)));
    matched.unwrap_or((wanted.len(), if locale.split('-').next() == Some("en") { 1 } else { 2 }))
}

/// Also reads a POSIX locale such as `de_CH.UTF-8`.
fn normalise_locale(tag: &str) -> String {
    tag.split('.').next().unwrap_or_default().trim().replace('_', "-").to_ascii_lowercase()
}

fn bounded_text(value: &Value, names: &[&str]) -> Option<String> {
    let text = names.iter().find_map(|name| value.get(name)?.as_str().filter(|text| !text.trim().is_empty()))?;
    Some(text.chars().take(MAX_TEXT).collect())
}

fn locale(entry: &Value) -> Option<String> {
    bounded_text(entry, &["locale", "lang"]).map(|tag| normalise_locale(&tag))
}

fn localized(display: Option<&Value>) -> Vec<Localized> {
    let mut budget = MAX_IMAGE_BYTES;
    let mut image = |value: Option<&Value>| {
        let value = value?;
        let uri = value.get("uri").or(value.get("url")).unwrap_or(value).as_str()?;
        if !(uri.starts_with("https://") || uri.starts_with("data:image/")) || uri.contains(char::is_control) {
            return None;
        }
        budget = budget.checked_sub(uri.len())?;
        Some(Image { uri: uri.to_owned(), alt_text: bounded_text(value, &["alt_text"]) })
    };
    let read = |entry: &Value| {
        let style = entry.pointer("/rendering/simple").unwrap_or(entry);
        let colour = |name: &str| bounded_text(style, &[name]).filter(|text| is_colour(text));
        Localized {
            locale: locale(entry),
            name: bounded_text(entry, &["name"]),
            description: bounded_text(entry, &["description"]),
            logo: image(style.get("logo")),
            background_image: image(style.get("background_image")),
            background_color: colour("background_color"),
            text_color: colour("text_color"),
        }
    };
    one_or_many(display).iter().take(MAX_LOCALES).map(read).collect()
}

/// Hexadecimal, `rgb()`, `hsl()` or a basic name: nothing that could leave a style sheet's value.
fn is_colour(text: &str) -> bool {
    if let Some(digits) = text.strip_prefix('#') {
        return matches!(digits.len(), 3 | 4 | 6 | 8) && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
    }
    let text = text.to_ascii_lowercase();
    let Some((function, arguments)) = text.strip_suffix(')').and_then(|text| text.split_once('(')) else {
        return COLOUR_NAMES.split(' ').any(|name| name == text);
    };
    let is_number = |part: &str| {
        let part = part.trim_matches(' ');
        part.strip_suffix('%').unwrap_or(part).parse::<f32>().is_ok_and(f32::is_finite)
    };
    matches!((function, arguments.split(',').count()), ("rgb" | "hsl", 3) | ("rgba" | "hsla", 4))
        && arguments.split(',').all(is_number)
}

fn labels(path: &[Value], claim: &Value) -> Option<Labels> {
    let entries = one_or_many(claim.get("display")).iter().take(MAX_LOCALES);
    let names: Vec<_> =
        entries.filter_map(|entry| Some((locale(entry), bounded_text(entry, &["label", "name"])?))).collect();
    let is_step =
        |step: &Value| step.is_null() || step.is_u64() || step.as_str().is_some_and(|key| key.len() <= MAX_TEXT);
    let is_usable = !names.is_empty() && (1..=MAX_DEPTH).contains(&path.len()) && path.iter().all(is_step);
    is_usable.then(|| Labels { path: path.to_vec(), names })
}

/// Since draft 15 (OpenID4VCI 1.0 §B.2), and in type metadata: a list of claims, each with its path.
fn listed_claims(claims: Option<&Value>) -> Vec<Labels> {
    let claims = claims.and_then(Value::as_array).into_iter().flatten();
    claims.filter_map(|claim| labels(claim.get("path")?.as_array()?, claim)).take(MAX_CLAIMS).collect()
}

/// Drafts 13 and 14: a tree in the shape of the credential.
fn nested_claims(tree: &Value, path: &mut Vec<Value>, found: &mut Vec<Labels>) {
    let children: Vec<(Value, &Value)> = match tree {
        _ if path.len() >= MAX_DEPTH => return,
        Value::Array(items) => items.iter().map(|item| (Value::Null, item)).collect(),
        Value::Object(members) => members
            .iter()
            .filter(|(name, value)| !(*name == "display" && value.is_array()))
            .map(|(name, value)| (name.as_str().into(), value))
            .collect(),
        _ => return,
    };
    for (step, child) in children {
        if found.len() == MAX_CLAIMS {
            return;
        }
        path.push(step);
        found.extend(labels(path, child));
        nested_claims(child, path, found);
        path.pop();
    }
}

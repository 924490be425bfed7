//! Reading TOML so that every mistake is reported with its file and line.

use std::fmt::Display;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::clock::Timestamp;
use crate::error::{Error, ErrorCode, Result, quoted};
use crate::format::{ClaimPath, Segment};

#[derive(Clone, Copy)]
struct Source<'a> {
    file: &'a str,
    text: &'a str,
}

pub(super) struct Table<'a> {
    source: Source<'a>,
    start: usize,
    members: &'a DeTable<'a>,
}

/// The value of `key`, or one item of it.
pub(super) struct Entry<'a> {
    source: Source<'a>,
    key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl Source<'_> {
    fn error(self, offset: usize, message: impl Display) -> Error {
        let line = 1 + self.text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
        Error::invalid(ErrorCode::InvalidPolicy, format!("{}, line {line}: {message}", self.file))
    }
}

impl<'a> Table<'a> {
    pub(super) fn with_document<T>(text: &str, file: &str, read: impl FnOnce(&Table<'_>) -> Result<T>) -> Result<T> {
        let source = Source { file, text };
        let document = DeTable::parse(text).map_err(|error| {
            source.error(error.span().map_or(0, |span| span.start), format_args!("not valid TOML: {}", error.message()))
        })?;
        read(&Table { source, start: 0, members: document.get_ref() })
    }

    pub(super) fn error(&self, message: impl Display) -> Error {
        self.source.error(self.start, message)
    }

    /// Refuses any other key.
    pub(super) fn only(&self, known: &[&str]) -> Result<()> {
        let unknown = self.members.keys().filter(|key| !known.contains(&key.get_ref().as_ref()));
        unknown.min_by_key(|key| key.span().start).map_or(Ok(()), |key| {
            let name = key.get_ref();
            let start = key.span().start;
            Err(self.source.error(start, format_args!("unknown key {}; {}", quoted(name), suggestion(name, known))))
        })
    }

    pub(super) fn tables(&self, key: &'a str) -> Result<Vec<Self>> {
        let Some(entry) = self.entry(key) else { return Ok(Vec::new()) };
        let wrong = || entry.error(format_args!("is a list of rules: start each with [[{key}]]"));
        let table = |item: Entry<'a>| match item.value.get_ref() {
            DeValue::Table(members) => Ok(Self { source: self.source, start: item.value.span().start, members }),
            _ => Err(wrong()),
        };
        entry.items().ok_or_else(wrong)?.into_iter().map(table).collect()
    }

    pub(super) fn optional<T>(&self, key: &'a str, read: impl Fn(&Entry<'a>) -> Result<T>) -> Result<Option<T>> {
        self.entry(key).as_ref().map(read).transpose()
    }

    pub(super) fn flag(&self, key: &'a str) -> Result<bool> {
        let read =
            |entry: &Entry<'a>| entry.value.get_ref().as_bool().ok_or_else(|| entry.error("must be true or false"));
        Ok(self.optional(key, read)?.unwrap_or(false))
    }

    pub(super) fn list<T>(&self, key: &'a str, read: impl Fn(&Entry<'a>) -> Result<T>) -> Result<Vec<T>> {
        let Some(entry) = self.entry(key) else { return Ok(Vec::new()) };
        entry.items().ok_or_else(|| entry.error("must be a list, in [ ]"))?.iter().map(read).collect()
    }

    /// A list that allows anything when it is left out. An empty one must not be taken for that.
    pub(super) fn filter<T>(&self, key: &'a str, read: impl Fn(&Entry<'a>) -> Result<T>) -> Result<Vec<T>> {
        match (self.list(key, read)?, self.entry(key)) {
            (list, Some(entry)) if list.is_empty() => Err(entry.error("is empty; to allow any, leave it out")),
            (list, _) => Ok(list),
        }
    }

    fn entry(&self, key: &'a str) -> Option<Entry<'a>> {
        let (_, value) = self.members.iter().find(|(name, _)| name.get_ref() == key)?;
        Some(Entry { source: self.source, key, value })
    }
}

impl<'a> Entry<'a> {
    pub(super) fn error(&self, complaint: impl Display) -> Error {
        self.source.error(self.value.span().start, format_args!("`{}` {complaint}", self.key))
    }

    pub(super) fn none_of(&self, known: &[&str]) -> Error {
        let text = self.text().unwrap_or_default();
        self.error(format_args!("does not take {}; {}", quoted(text), suggestion(text, known)))
    }

    pub(super) fn text(&self) -> Result<&'a str> {
        let text = self.value.get_ref().as_str().map(str::trim).filter(|text| !text.is_empty());
        text.ok_or_else(|| self.error("takes text in quotes, which is not empty"))
    }

    pub(super) fn owned(&self) -> Result<String> {
        self.text().map(str::to_owned)
    }

    /// With or without quotes. A date stands for its start in UTC.
    pub(super) fn time(&self) -> Result<Timestamp> {
        let text = match self.value.get_ref() {
            DeValue::Datetime(time) => time.to_string(),
            other => other.as_str().unwrap_or_default().to_owned(),
        };
        let time = text.parse().or_else(|_: Error| format!("{text}T00:00:00Z").parse());
        time.map_err(|_: Error| self.error("must be like 2030-01-31, or 2030-01-31T12:00:00Z with its time zone"))
    }

    /// None when it is no array.
    pub(super) fn path(&self) -> Result<Option<ClaimPath>> {
        let Some(items) = self.items() else { return Ok(None) };
        let segment = |item: &Self| match item.value.get_ref() {
            DeValue::Integer(index) => usize::from_str_radix(index.as_str(), index.radix()).ok().map(Segment::Index),
            other => other.as_str().map(Segment::from),
        };
        let segments = items.iter().map(segment).collect::<Option<Vec<_>>>().filter(|path| !path.is_empty());
        let wrong = || self.error("has a path that is not one or more keys and array positions");
        segments.map(|segments| Some(ClaimPath(segments))).ok_or_else(wrong)
    }

    fn items(&self) -> Option<Vec<Self>> {
        let DeValue::Array(items) = self.value.get_ref() else { return None };
        Some(items.iter().map(|value| Self { source: self.source, key: self.key, value }).collect())
    }
}

fn suggestion(given: &str, known: &[&str]) -> String {
    let given: String = given.to_lowercase().chars().take(64).collect();
    let is_near =
        |name: &&&str| distance(&given, name) <= 1 + name.len() / 4 || (given.len() > 3 && name.contains(&given));
    match known.iter().filter(is_near).min_by_key(|name| distance(&given, name)) {
        Some(name) => format!("did you mean `{name}`?"),
        None => format!("expected one of {}", known.join(", ")),
    }
}

/// Levenshtein's.
fn distance(one: &str, other: &str) -> usize {
    let mut row: Vec<usize> = (1..=other.chars().count()).collect();
    for (index, a) in one.chars().enumerate() {
        let mut diagonal = index;
        let mut left = index + 1;
        for (cell, b) in row.iter_mut().zip(other.chars()) {
            left = (diagonal + usize::from(a != b)).min(left + 1).min(*cell + 1);
            diagonal = std::mem::replace(cell, left);
        }
    }
    row.last().copied().unwrap_or_default()
}

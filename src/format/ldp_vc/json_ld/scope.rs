//! Active contexts (JSON-LD 1.1 API §4.1), each processed once and then shared.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::{Arc, LazyLock, OnceLock};

use futures_util::FutureExt;
use json_ld::context::{BindingRef, NormalTermDefinition};
use json_ld::context_processing::Options;
use json_ld::syntax::{self, IntoJson, Parse, TryFromJson, is_keyword, is_keyword_like};
use json_ld::{NoLoader, Process};
use serde_json::Value;

use super::inline::{Inlined, inline};
use super::{Contexts, invalid_context};
use crate::crypto::sha256;
use crate::encoding::parse_json;
use crate::error::{Error, ErrorCode, Result};
use crate::format::ldp_vc::budget::Budget;
use crate::sync::Memo;

/// The most weight in one active context. A term weighs 1, and 1 more per 128 bytes of the longest IRI.
const MAX_WEIGHT: usize = 50_000;
/// The most weight that processing may copy for one document.
const MAX_WORK: usize = 1_000_000;
/// What any processing costs, however small the context.
const BASE_WORK: usize = 500;
const CACHE_WEIGHT: usize = 100_000;
const STACK_BYTES: usize = 16 << 20;

static PROCESSED: LazyLock<Memo<[u8; 32], Arc<Scope>>> = LazyLock::new(|| Memo::new(CACHE_WEIGHT));

/// The terms in force at one place in a document.
#[derive(Default)]
pub(super) struct Scope {
    /// A hash of all that went into it.
    key: [u8; 32],
    pub(super) terms: json_ld::Context,
    /// What nested nodes go back to, when this scope does not propagate.
    pub(super) previous: Option<Arc<Scope>>,
    weight: usize,
    longest_iri: usize,
    terms_by_iri: OnceLock<HashMap<String, Vec<String>>>,
}

impl Scope {
    pub(super) fn term(&self, term: &str) -> Option<&NormalTermDefinition> {
        self.terms.get_normal(term)
    }

    /// The terms that stand for an IRI.
    pub(super) fn terms_for(&self, iri: &str) -> &[String] {
        let by_iri = self.terms_by_iri.get_or_init(|| {
            let mut by_iri: HashMap<String, Vec<String>> = HashMap::new();
            for binding in self.terms.definitions() {
                if let BindingRef::Normal(term, NormalTermDefinition { value: Some(iri), .. }) = binding {
                    by_iri.entry(iri.as_str().to_owned()).or_default().push(term.as_str().to_owned());
                }
            }
            by_iri
        });
        by_iri.get(iri).map_or(&[], Vec::as_slice)
    }

    /// Expands a key, a type or a vocabulary value to an IRI or a keyword (JSON-LD 1.1 API §5.2).
    pub(super) fn expand<'a>(&'a self, text: &'a str) -> Option<Cow<'a, str>> {
        if is_keyword_like(text) {
            return is_keyword(text).then_some(text.into());
        }
        if let Some(definition) = self.term(text) {
            return definition.value.as_ref().map(|iri| iri.as_str().into());
        }
        match self.unprefixed(text) {
            Some(iri) => Some(iri.into()),
            None if text.starts_with("_:") || super::names::is_absolute(text) => Some(text.into()),
            None => Some(format!("{}{text}", self.terms.vocabulary()?.as_str()).into()),
        }
    }

    /// The IRI that `text` stands for, if it is a compact IRI.
    pub(super) fn unprefixed(&self, text: &str) -> Option<String> {
        let (prefix, suffix) = text.split_once(':').filter(|(_, suffix)| !suffix.starts_with("//"))?;
        let iri = self.term(prefix).filter(|definition| definition.prefix)?.value.as_ref()?;
        Some(format!("{}{suffix}", iri.as_str()))
    }
}

/// Where a context comes from, which decides its reach.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    Document,
    Property,
    Type,
}

/// Derives the scopes of one document.
pub(super) struct Scopes<'a> {
    contexts: &'a Contexts,
    work: Budget,
    /// A later context may redefine a protected term.
    overrides: bool,
}

impl<'a> Scopes<'a> {
    pub(super) fn new(contexts: &'a Contexts) -> Self {
        let work =
            Budget::new(MAX_WORK, ErrorCode::ContextTooLarge, "the JSON-LD contexts take too much work to process");
        Self { contexts, work, overrides: false }
    }

    /// For contexts that the wallet puts together itself, and that need not fit one another.
    pub(super) fn overriding(contexts: &'a Contexts) -> Self {
        Self { overrides: true, ..Self::new(contexts) }
    }

    pub(super) fn empty(&self) -> Arc<Scope> {
        let key = if self.overrides { sha256(self.contexts.digest) } else { self.contexts.digest };
        Arc::new(Scope { key, ..Scope::default() })
    }

    /// Applies the value of an `@context` member.
    pub(super) fn local(&mut self, base: &Arc<Scope>, context: &Value) -> Result<Arc<Scope>> {
        let key = sha256([&base.key[..], &[Origin::Document as u8], context.to_string().as_bytes()].concat());
        PROCESSED.get(&key).map_or_else(|| self.process(key, base, context, Origin::Document), Ok)
    }

    /// Applies the context that `definer` attaches to `term`, if there is one.
    pub(super) fn scoped(
        &mut self,
        base: &Arc<Scope>,
        definer: &Scope,
        term: &str,
        origin: Origin,
    ) -> Result<Arc<Scope>> {
        let Some(context) = definer.term(term).and_then(|definition| definition.context.as_deref()) else {
            return Ok(base.clone());
        };
        let key = sha256([&base.key[..], &[origin as u8], &definer.key, term.as_bytes()].concat());
        if let Some(scope) = PROCESSED.get(&key) {
            return Ok(scope);
        }
        let context = parse_json(context.clone().into_json().to_string().as_bytes(), "a scoped context")?;
        self.process(key, base, &context, origin)
    }

    fn process(&mut self, key: [u8; 32], base: &Arc<Scope>, context: &Value, origin: Origin) -> Result<Arc<Scope>> {
        let Inlined { mut context, size } = inline(self.contexts, context)?;
        let longest_iri = base.longest_iri.max(size.longest_text) + size.stacked_text;
        let weight = size.terms.saturating_mul(1 + longest_iri / 128).saturating_add(base.weight + 1);
        if weight > MAX_WEIGHT {
            return Err(Error::limit(
                ErrorCode::ContextTooLarge,
                "the JSON-LD contexts define too many or too long terms",
            ));
        }
        self.work.spend(weight.saturating_mul(size.scopes + 2).saturating_add(BASE_WORK))?;

        let propagates = match context.as_object_mut().and_then(|members| members.shift_remove("@propagate")) {
            Some(Value::Bool(stated)) => stated,
            Some(_) => return Err(invalid_context("`@propagate` is not a boolean")),
            None => origin != Origin::Type,
        };
        let resets = context.is_null() || context.as_array().is_some_and(|entries| entries.contains(&Value::Null));
        let previous = if propagates {
            base.previous.clone().filter(|_| !resets)
        } else {
            Some(base.previous.as_ref().unwrap_or(base).clone())
        };
        let options =
            Options { override_protected: self.overrides || origin == Origin::Property, ..Options::default() };
        // The library's recursion takes more stack than a caller's thread can be assumed to have.
        let terms = std::thread::scope(|threads| {
            let builder = std::thread::Builder::new().stack_size(STACK_BYTES);
            let worker = builder.spawn_scoped(threads, || define(&base.terms, &context, options));
            worker.map_err(Error::internal)?.join().map_err(|_| invalid_context("it could not be processed"))?
        })?;
        let scope = Arc::new(Scope { key, terms, previous, weight, longest_iri, terms_by_iri: OnceLock::new() });
        PROCESSED.put(key, scope.clone(), weight);
        Ok(scope)
    }
}

fn define(base: &json_ld::Context, context: &Value, options: Options) -> Result<json_ld::Context> {
    let (json, _) = syntax::Value::parse_str(&context.to_string()).map_err(|_| invalid_context("it is not JSON"))?;
    let context = syntax::Context::try_from_json(json).map_err(|error| invalid_context(error.code()))?;
    let mut vocabulary = ();
    // With nothing to load, the future is ready at once.
    let processed = context.process_full(&mut vocabulary, base, &NoLoader, None, options, ()).now_or_never();
    let processed = processed.ok_or_else(|| Error::internal("context processing waited for input"))?;
    Ok(processed.map_err(invalid_context)?.into_processed())
}

//! Matching one credential against one credential query.

use serde_json::Value;

use super::{Claim, Component, CredentialQuery};
use crate::error::Result;
use crate::format::{ClaimPath, Format};
use crate::query::Candidate;
use crate::query::evaluation::{Nearness, Rank, Stop};
use crate::query::reads::{Read, Reads};
use crate::query::view::{Hop, View, distinct, is_among, is_withheld_element};

/// The claims that a claims query selects, or why there are none.
type Found = Result<Vec<ClaimPath>, Lack>;

#[derive(Clone, Copy)]
enum Lack {
    Claim,
    Value,
}

impl CredentialQuery {
    pub(in crate::query) fn matches(&self, view: &View<'_>) -> Result<Candidate, Stop<'_>> {
        let credential = view.credential;
        if !self.takes(credential) {
            return Err(Nearness::OtherFormat.miss(&self.pointer, "/format", &self.other_format));
        }
        if let Some(types) = &self.types {
            view.spend(types.steps * (1 + (credential.types.len() + credential.type_aliases.len()) / 4) / 2)?;
            if !types.alternatives.iter().any(|all| all.iter().all(|name| credential.has_type(name))) {
                return Err(Nearness::OtherType.miss(&self.pointer, &types.member, "it is of another type"));
            }
        }

        view.spend(self.claims.len())?;
        let mut found: Vec<Option<Found>> = self.claims.iter().map(|_| None).collect();
        let mut sets = self.claim_sets.iter().enumerate();
        // OpenID4VP 1.0 §6.4.1: the first set that the credential satisfies is the one to return.
        let (rank, claims) = loop {
            let Some((position, set)) = sets.next() else { return Err(self.lacking(&found)) };
            self.look_up(set, &mut found, |claim| claim.find(view))?;
            if let Some(way) = self.way(view, position, set, &found)? {
                break way;
            }
        };
        let mut fallbacks = Vec::new();
        for (position, set) in sets {
            let find = |claim: &Claim| Ok(view.find_aside(|| claim.find(view).ok()?.ok()).ok_or(Lack::Claim));
            self.look_up(set, &mut found, find)?;
            let Some(way) = view.work_aside(|| self.way(view, position, set, &found)) else { break };
            fallbacks.extend(way);
        }

        if let Some(authorities) = &self.authorities
            && !(rank.is_trusted() && credential.authority_key_ids.iter().any(|id| authorities.key_ids.contains(id)))
        {
            return Err(Nearness::AllClaims.miss(&self.pointer, "/trusted_authorities", &authorities.unmatched));
        }
        if self.holder_binding && !view.can_prove() {
            return Err(Nearness::AllClaims.miss(
                &self.pointer,
                "/require_cryptographic_holder_binding",
                view.why_unproven(),
            ));
        }
        let retained = self.claims.iter().zip(found).filter(|(claim, _)| claim.retained);
        Ok(Candidate {
            credential: view.position,
            claims,
            optional: Vec::new(),
            retained: distinct(retained.filter_map(|(_, paths)| paths?.ok()).flatten().collect()),
            // HAIP 1.0 §6.1.1.1: a bound SD-JWT VC always goes with its key-binding JWT.
            holder_binding: self.holder_binding || (credential.is_sd_jwt_vc() && view.can_prove()),
            rank,
            fallbacks,
            reads: Reads::default(),
        })
    }

    /// Fills in `found` for the claims of a set that no earlier set had.
    fn look_up(
        &self,
        set: &[usize],
        found: &mut [Option<Found>],
        find: impl Fn(&Claim) -> Result<Found>,
    ) -> Result<()> {
        for position in set {
            if let (Some(claim), Some(unknown @ None)) = (self.claims.get(*position), found.get_mut(*position)) {
                *unknown = Some(find(claim)?);
            }
        }
        Ok(())
    }

    /// The claims that answer with the claim set at `position`, if all of them were found.
    fn way(
        &self,
        view: &View<'_>,
        position: usize,
        set: &[usize],
        found: &[Option<Found>],
    ) -> Result<Option<(Rank, Vec<ClaimPath>)>> {
        view.spend(1 + set.len())?;
        let lists = set.iter().map(|claim| found.get(*claim)?.as_ref()?.as_ref().ok()).collect::<Option<Vec<_>>>();
        let Some(lists) = lists else { return Ok(None) };
        let mut claims = Vec::new();
        lists.into_iter().try_for_each(|paths| view.work.copy(paths, &mut claims))?;
        if self.types.is_some() && view.credential.is_w3c() {
            view.keep_visible(&["type"], &mut claims)?;
        }
        let claims = distinct(claims);
        let mut rank = Rank::new(view, &claims, position, 0)?;
        if let Some(types) = self.types.as_ref().filter(|_| view.credential.has_other_types()) {
            view.spend(types.steps * view.credential.type_aliases.len() / 4)?;
            rank = rank.as_one_of(view.credential, types.alternatives.iter());
        }
        Ok(Some((rank, claims)))
    }

    /// The first claim that is missing from the verifier's first choice.
    fn lacking(&self, found: &[Option<Found>]) -> Stop<'_> {
        let nearness = Nearness::Claims(found.iter().flatten().flatten().count());
        let mut preferred = self.claim_sets.iter().flatten();
        match preferred
            .find_map(|claim| Some((self.claims.get(*claim)?, *found.get(*claim)?.as_ref()?.as_ref().err()?)))
        {
            Some((claim, Lack::Claim)) => nearness.miss(&claim.pointer, "/path", &claim.absent),
            Some((claim, Lack::Value)) => {
                nearness.miss(&claim.pointer, "/values", "the claim has none of the values asked for")
            }
            None => nearness.miss(&self.pointer, "/claim_sets", "it satisfies none of the claim sets"),
        }
    }
}

impl Claim {
    fn find(&self, view: &View<'_>) -> Result<Found> {
        if view.credential.format == Format::MsoMdoc && !matches!(*self.path, [Component::Key(_), Component::Key(_)]) {
            return Ok(Err(Lack::Claim));
        }
        let mut walk = Walk { claim: self, view, hops: Vec::new(), selected: Vec::new(), lack: Lack::Claim };
        Ok(match walk.visit(&view.credential.claims, &self.path)? {
            false => Err(Lack::Claim),
            true if walk.selected.is_empty() => Err(walk.lack),
            true => Ok(walk.selected),
        })
    }
}

/// Processes a claims path pointer (OpenID4VP 1.0, section 7.1.1).
struct Walk<'a> {
    claim: &'a Claim,
    view: &'a View<'a>,
    hops: Vec<Hop<'a>>,
    selected: Vec<ClaimPath>,
    lack: Lack,
}

impl<'a> Walk<'a> {
    /// False if a component meets the wrong kind of value, which voids the whole selection.
    fn visit(&mut self, value: &'a Value, path: &'a [Component]) -> Result<bool> {
        let Some((component, rest)) = path.split_first() else {
            match self.claim.values {
                Some(_) => self.view.note(&self.hops, Read::Compared)?,
                None => self.view.note_selected(&self.hops, value)?,
            }
            match &self.claim.values {
                Some((allowed, steps)) if !is_among(value, allowed, *steps, &self.view.work.budget)? => {
                    self.lack = Lack::Value
                }
                _ => self.selected.push(self.view.work.claim_path(&self.hops)?),
            }
            return Ok(true);
        };
        self.view.spend(component.steps())?;
        match (component, value) {
            (Component::Key(key), Value::Object(members)) => self.enter(Hop::Key(key), members.get(key), rest),
            (Component::Index(index), Value::Array(items)) => self.enter(Hop::Index(*index), items.get(*index), rest),
            (Component::Every, Value::Array(items)) => {
                if items.is_empty() {
                    self.view.note(&self.hops, Read::Selected)?;
                }
                for (index, item) in items.iter().enumerate() {
                    if !self.enter(Hop::Index(index), Some(item), rest)? {
                        return Ok(false);
                    }
                }
                Ok(true)
            }
            _ => self.view.note(&self.hops, Read::Selected).map(|()| false),
        }
    }

    fn enter(&mut self, hop: Hop<'a>, value: Option<&'a Value>, rest: &'a [Component]) -> Result<bool> {
        self.hops.push(hop);
        let fits = match value {
            None => self.view.note(&self.hops, Read::Absent).map(|()| true),
            Some(value) if is_withheld_element(value) => Ok(true),
            Some(value) => self.visit(value, rest),
        };
        self.hops.pop();
        fits
    }
}

//! The stored count of each rule's uses.

use crate::error::Result;
use crate::policy::{MatchedRule, PolicyRule, RuleMatch, Uses};
use crate::store::{Version, WriteBatch};
use crate::wallet::enforcement::Enforcement;
use crate::wallet::records::USES;

impl Enforcement<'_> {
    /// The same rules, with those barred that have expired or are used up.
    pub(super) async fn within_limits<'a>(self, rules: &[MatchedRule<'a>]) -> Result<Vec<MatchedRule<'a>>> {
        let mut rules = rules.to_vec();
        for (rule, matched) in rules.iter_mut().filter(|(_, matched)| *matched == RuleMatch::Admits) {
            let (uses, _) = self.uses(rule).await?;
            if let Err(objection) = rule.check_limits(&uses, self.wallet.now()) {
                *matched = RuleMatch::Refuses(objection);
            }
        }
        Ok(rules)
    }

    /// Counts one use of the rule. The commit fails if another use is counted first.
    pub(in crate::wallet) async fn count_use(self, batch: &mut WriteBatch, rule: &PolicyRule) -> Result<()> {
        let (uses, version) = self.uses(rule).await?;
        rule.check_limits(&uses, self.wallet.now()).map_err(|objection| rule.refuses(&objection))?;
        let Some(limit) = rule.limit else { return Ok(()) };
        batch.expect(USES, &rule.name, version);
        batch.put(USES, &rule.name, &uses.with_one_more(limit, self.wallet.now()), &[]).map(drop)
    }

    async fn uses(self, rule: &PolicyRule) -> Result<(Uses, Option<Version>)> {
        if rule.limit.is_none() {
            return Ok(Default::default());
        }
        let stored = self.wallet.vault.get::<Uses>(USES, &rule.name).await?;
        Ok(stored.map(|stored| (stored.value, Some(stored.version))).unwrap_or_default())
    }
}

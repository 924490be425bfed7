//! A policy in a file that may change while the agent runs.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Agent;
use crate::error::{Error, ErrorCode, Party, Result, Step};
use crate::policy::{MAX_POLICY_BYTES, Policy};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// How long a changed file must stay the same. Half of a rule can allow more than all of it.
const SETTLING: Duration = Duration::from_millis(200);

pub(crate) struct PolicyFile {
    path: PathBuf,
    agent: Agent,
    /// What was last read, so that a bad file is reported once.
    seen: tokio::sync::Mutex<Result<Vec<u8>>>,
    /// A pipe can be read only once.
    is_regular: bool,
}

impl PolicyFile {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let bytes = read(path)?;
        let agent = Agent::new(Policy::parse(&bytes, &path.display().to_string())?);
        Ok(Self { path: path.to_owned(), agent, seen: Ok(bytes).into(), is_regular: path.is_file() })
    }

    pub(crate) fn agent(&self) -> &Agent {
        &self.agent
    }

    /// Takes up a change. A file that cannot be read, or has a mistake, leaves the policy as it is.
    pub(crate) async fn refresh(&self) {
        self.reload(false).await;
    }

    /// Reloads on a change and on SIGHUP, for as long as it is polled. The signal is caught from this call on.
    pub(crate) fn watch(&self) -> impl Future<Output = std::convert::Infallible> + Send + '_ {
        #[cfg(unix)]
        let mut hangups = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup()).ok();
        async move {
            loop {
                let hangup = async {
                    #[cfg(unix)]
                    if let Some(hangups) = &mut hangups
                        && hangups.recv().await.is_some()
                    {
                        return;
                    }
                    std::future::pending::<()>().await;
                };
                let was_asked = tokio::time::timeout(LOOK_EVERY, hangup).await.is_ok();
                self.reload(was_asked).await;
            }
        }
    }

    async fn reload(&self, was_asked: bool) {
        let mut seen = self.seen.lock().await;
        let mut current = if self.is_regular { read(&self.path) } else { seen.clone() };
        if current == *seen && !was_asked {
            return;
        }
        while current != *seen {
            *seen = current;
            tokio::time::sleep(SETTLING).await;
            current = read(&self.path);
        }
        let file = self.path.display().to_string();
        match current.and_then(|bytes| Policy::parse(bytes, &file)) {
            Ok(policy) => {
                let rules = policy.rule_count();
                self.agent.set_policy(policy);
                tracing::info!(file, rules, "the policy was reloaded");
            }
            Err(error) => tracing::error!(%error, "the policy was not reloaded, and the old one stays in force"),
        }
    }
}

/// Reads one byte past the limit, so that the parser can name that limit.
fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let outcome =
        std::fs::File::open(path).and_then(|file| file.take(MAX_POLICY_BYTES as u64 + 1).read_to_end(&mut bytes));
    outcome.map(|_| bytes).map_err(|error| {
        let message = format!("cannot read {}: {error}", path.display());
        Error::invalid(ErrorCode::UnreadableFile, message).by(Party::User).at(Step::Policy)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const RULE: &str = "[[present]]\nverifier = 'x509_san_dns:shop.example'\n";

    #[tokio::test]
    async fn a_bad_reload_keeps_the_old_policy() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("policy.toml");
        std::fs::write(&path, RULE).unwrap();
        let file = PolicyFile::open(&path).unwrap();
        for (contents, rules) in [(Some("[[presnt]]".to_owned()), 1), (None, 1), (Some(RULE.repeat(2)), 2)] {
            contents.map_or_else(|| std::fs::remove_file(&path), |text| std::fs::write(&path, text)).unwrap();
            file.refresh().await;
            assert_eq!(file.agent().policy().rule_count(), rules);
        }
    }
}

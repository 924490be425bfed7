//! PostgreSQL, for several nodes on one store.

use std::collections::HashMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use deadpool_postgres::{Hook, HookError, Manager, Object, Pool, PoolError};
use tokio::time::{sleep, timeout};
use tokio_postgres::Row;
use tokio_postgres::types::{FromSql, ToSql};

use super::{Change, Engine, postgres_url};
use crate::crypto::sha256;
use crate::error::{Error, ErrorCode, Result};
use crate::store::{failed, too_new};

/// Each takes the schema one version further. A released one is never edited.
const MIGRATIONS: [&str; 1] = [include_str!("postgres.sql")];
const MIGRATION_LOCK: i64 = i64::from_be_bytes(*b"HOLDFAST");

const MAX_CONNECTIONS: usize = 16;
/// How long a call waits for a database that is restarting.
const RETRY_WINDOW: Duration = Duration::from_secs(10);
/// How long one attempt may take, so that a silent server holds no flow for ever.
const MAX_ATTEMPT: Duration = Duration::from_secs(60);

/// Commits rely on this isolation level. Every statement goes by the primary key, and a plan kept
/// from when the table was small must do so too.
const SESSION: &str = "SET default_transaction_isolation = 'read committed'; SET enable_seqscan = off; SET jit = off";

pub(super) struct Postgres(Pool);

struct Failure {
    error: Error,
    /// The connection broke or was refused, so another may do better.
    is_transient: bool,
}

impl Postgres {
    pub(super) async fn open(url: &str) -> Result<Self> {
        let (config, tls) = postgres_url::read(url)?;
        let prepare = Hook::async_fn(|client: &mut deadpool_postgres::ClientWrapper, _| {
            Box::pin(async move { client.batch_execute(SESSION).await.map_err(HookError::Backend) })
        });
        let pool = Pool::builder(Manager::new(config, tls)).max_size(MAX_CONNECTIONS).post_create(prepare).build();
        let engine = Self(pool.map_err(Error::internal)?);
        let mut client = engine.connect().await.map_err(|failure| failure.error)?;
        let migrated = timeout(MAX_ATTEMPT, migrate(&mut client)).await.map_err(|_| timed_out().error)?;
        let version = migrated.map_err(store_error)?;
        if version > MIGRATIONS.len() {
            return Err(too_new(ErrorCode::StoreTooNew, "database schema", version));
        }
        Ok(engine)
    }

    async fn connect(&self) -> Result<Object, Failure> {
        timeout(RETRY_WINDOW, self.0.get()).await.map_err(|_| timed_out())?.map_err(|error| match error {
            PoolError::Backend(error) | PoolError::PostCreateHook(HookError::Backend(error)) => error.into(),
            other => Failure { error: failed(other), is_transient: false },
        })
    }

    /// Also says whether an earlier attempt was sent and may have taken effect.
    async fn query(&self, sql: &str, parameters: &[&(dyn ToSql + Sync)]) -> Result<(Vec<Row>, bool)> {
        let start = Instant::now();
        let mut sent = false;
        loop {
            let failure = match self.connect().await {
                Err(failure) => failure,
                Ok(client) => {
                    let run = async { client.query(&client.prepare_cached(sql).await?, parameters).await };
                    let failure = match timeout(MAX_ATTEMPT, run).await {
                        Ok(Ok(rows)) => return Ok((rows, sent)),
                        Ok(Err(error)) => error.into(),
                        Err(_) => timed_out(),
                    };
                    drop(Object::take(client));
                    sent = true;
                    failure
                }
            };
            if !failure.is_transient || start.elapsed() > RETRY_WINDOW {
                return Err(failure.error);
            }
            sleep(Duration::from_millis(100)).await;
        }
    }
}

#[async_trait]
impl Engine for Postgres {
    async fn get(&self, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        let (rows, _) = self.query("SELECT key, value FROM holdfast_rows WHERE key = ANY ($1)", &[&keys]).await?;
        let found = rows.iter().map(pair::<&[u8]>).collect::<Result<HashMap<_, _>>>()?;
        Ok(keys.iter().map(|key| found.get(key.as_slice()).map(|value| value.to_vec())).collect())
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let sql = "SELECT key, value FROM holdfast_rows WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3";
        let (rows, _) = self.query(sql, &[&range.start, &range.end, &i64::try_from(limit).ok()]).await?;
        rows.iter().map(pair).collect()
    }

    async fn commit(&self, change: Change) -> Result<bool> {
        let (expected_keys, expected): (Vec<_>, Vec<_>) = change.expect.into_iter().unzip();
        // In one order on every node, so that no two commits wait for each other.
        let mut locks: Vec<_> = expected_keys.iter().map(|key| lock_number(key)).collect();
        locks.sort_unstable();
        let (starts, ends): (Vec<_>, Vec<_>) = change.clear.iter().map(|range| (&range.start, &range.end)).unzip();
        let (keys, values): (Vec<_>, Vec<_>) = change.writes.iter().unzip();
        let sql = "SELECT holdfast_commit($1, $2, $3, $4, $5, $6, $7)";
        let (rows, repeated) =
            self.query(sql, &[&locks, &expected_keys, &expected, &starts, &ends, &keys, &values]).await?;
        let applied =
            rows.first().ok_or_else(|| failed("PostgreSQL gave no answer"))?.try_get(0).map_err(store_error)?;
        if applied || !repeated {
            return Ok(applied);
        }
        // The expectations may have failed on our own first attempt. Sealed values never repeat, so
        // finding ours proves that. Anything else is unknown, and must not pass for a conflict.
        let now = self.get(&expected_keys).await?;
        if expected_keys.iter().zip(&now).any(|(key, now)| now.is_some() && change.writes.get(key) == Some(now)) {
            return Ok(true);
        }
        Err(failed("the connection to PostgreSQL broke during a write, which may or may not have been applied"))
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        let broken = std::error::Error::source(&error).is_some_and(|cause| cause.is::<std::io::Error>());
        // Class 08 is a connection fault, and 57P a server that is stopping or starting.
        let stopping =
            error.code().is_some_and(|state| ["08", "57P"].iter().any(|class| state.code().starts_with(class)));
        Self { is_transient: error.is_closed() || broken || stopping, error: store_error(error) }
    }
}

/// Gives the version that the schema had. A newer one is left as it is.
async fn migrate(client: &mut Object) -> Result<usize, tokio_postgres::Error> {
    let transaction = client.transaction().await?;
    transaction.execute("SELECT pg_advisory_xact_lock($1)", &[&MIGRATION_LOCK]).await?;
    // Asked first, so that a role without the right to create can use a finished schema.
    if transaction.query_one("SELECT to_regclass('holdfast_schema') IS NULL", &[]).await?.try_get(0)? {
        transaction.batch_execute("CREATE TABLE holdfast_schema (version integer PRIMARY KEY)").await?;
    }
    let version: i32 =
        transaction.query_one("SELECT coalesce(max(version), 0) FROM holdfast_schema", &[]).await?.try_get(0)?;
    for (next, migration) in (1i32..).zip(MIGRATIONS).filter(|(next, _)| *next > version) {
        transaction.batch_execute(migration).await?;
        transaction.execute("INSERT INTO holdfast_schema VALUES ($1)", &[&next]).await?;
    }
    transaction.commit().await?;
    Ok(usize::try_from(version).unwrap_or(usize::MAX))
}

fn lock_number(key: &[u8]) -> i64 {
    i64::from_be_bytes(sha256(key).first_chunk().copied().unwrap_or_default())
}

fn pair<'a, T: FromSql<'a>>(row: &'a Row) -> Result<(T, T)> {
    Ok((row.try_get(0).map_err(store_error)?, row.try_get(1).map_err(store_error)?))
}

fn timed_out() -> Failure {
    Failure { error: failed("PostgreSQL did not answer in time"), is_transient: false }
}

fn store_error(error: tokio_postgres::Error) -> Error {
    match (error.as_db_error(), std::error::Error::source(&error)) {
        (Some(refusal), _) => failed(format_args!("PostgreSQL: {}", refusal.message())),
        (None, Some(cause)) => failed(format_args!("PostgreSQL: {error}: {cause}")),
        (None, None) => failed(format_args!("PostgreSQL: {error}")),
    }
}

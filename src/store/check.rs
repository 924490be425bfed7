//! Reads a whole wallet, or a whole store, and proves that nothing in it is altered or missing.

use std::collections::BTreeMap;

use serde::Serialize;

use super::cipher::BlindedName;
use super::commit::WalletState;
use super::engine::{PAGE, get_array};
use super::envelope::Envelope;
use super::jobs::Job;
use super::layout::{HEADER, Part};
use super::record::{Record, bad_index, index_entries, toggle_tally};
use super::sealed::no_header;
use super::{Store, Vault, damaged};
use crate::error::{ErrorCode, Result, quoted};

/// What a check of the store read and found sound.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "daemon", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct StoreReport {
    /// The number of wallets.
    pub wallets: u64,
    /// The number of records.
    pub records: u64,
    /// The number of history and audit entries.
    pub log_entries: u64,
    /// The number of scheduled jobs.
    pub jobs: u64,
}

/// A wallet as of one moment, but for its log entries, which never change.
pub(super) struct Snapshot {
    pub(super) state: WalletState,
    pub(super) records: Vec<Record>,
    pub(super) jobs: Vec<Job>,
}

impl Store {
    /// The first damage found is the error, and names its wallet.
    pub(crate) async fn check(&self) -> Result<StoreReport> {
        let [header] = get_array(&*self.shared.engine, [HEADER.to_vec()]).await?;
        Envelope::Header.inspect(&header.ok_or_else(no_header)?)?;
        let mut report = StoreReport::default();
        self.shared.system().await?.check(&mut report).await?;
        let mut pages = self.directory();
        while let Some(rows) = pages.next(PAGE).await? {
            for (key, sealed) in rows {
                let vault = self.shared.read_entry(&key, &sealed)?;
                match vault.check(&mut report).await {
                    Ok(()) => report.wallets += 1,
                    Err(error) if error.is(ErrorCode::WalletNotFound) => {}
                    Err(error) => return Err(error.about(format_args!("wallet {}", quoted(vault.name())))),
                }
            }
        }
        self.shared.engine.check().await?;
        Ok(report)
    }
}

impl Vault {
    /// Adds this wallet's counts to the report.
    pub(crate) async fn check(&self, report: &mut StoreReport) -> Result<()> {
        let Snapshot { state, records, jobs } = self.snapshot().await?;
        report.records += records.len() as u64;
        report.jobs += jobs.len() as u64;
        for (log, head) in &state.logs {
            self.verify_entries(&state, log, 1..head.entries + 1, |_, _, _| Ok(())).await?;
            report.log_entries += head.entries;
        }
        for job in jobs {
            let layout = self.layout();
            let blind = self.layout().job(&job.name);
            let key = layout.at(Part::Job, &blind, &[]);
            // Read again with its index entry, since the job may have moved.
            if let [Some(sealed), index_entry] =
                get_array(self.engine(), [key.clone(), layout.due(job.at, &blind)]).await?
                && Job::open(layout, &key, &sealed)?.at == job.at
                && index_entry.as_ref() != Some(&self.0.entry)
            {
                return Err(damaged("a job is missing from the job index"));
            }
        }
        Ok(())
    }

    pub(super) async fn snapshot(&self) -> Result<Snapshot> {
        let layout = self.layout();
        let mut rows = self.engine().scan(layout.state()..layout.start(Part::Log), usize::MAX).await?.into_iter();
        let Some((_, sealed)) = rows.next().filter(|(key, _)| *key == layout.state()) else {
            return Err(self.missing_state_error().await);
        };
        let mut snapshot =
            Snapshot { state: WalletState::open(layout, &sealed)?, records: Vec::new(), jobs: Vec::new() };
        let first_index_entry = layout.start(Part::Index);
        let first_record = layout.start(Part::Record);
        let mut index = BTreeMap::new();
        let mut rebuilt = BTreeMap::new();
        let mut tally = BlindedName::default();
        for (key, value) in rows {
            if key < first_index_entry {
                let job = Job::open(layout, &key, &value)?;
                toggle_tally(&mut tally, layout, &layout.job(&job.name), &job.at.unix().to_be_bytes());
                snapshot.jobs.push(job);
            } else if key < first_record {
                index.insert(key, value);
            } else {
                let record = Record::open(layout, &key, &value)?;
                let address = layout.address(&record.header.table, &record.header.id);
                rebuilt.extend(index_entries(layout, address, &record.table_index_entry(layout))?);
                toggle_tally(&mut tally, layout, &address.id, &record.version.0);
                snapshot.records.push(record);
            }
        }
        if tally != snapshot.state.tally {
            return Err(damaged("a record or job was removed, or put back from an earlier time"));
        }
        if index == rebuilt { Ok(snapshot) } else { Err(bad_index()) }
    }
}

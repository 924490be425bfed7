//! Asking a credential's status list.

use super::records::CredentialRecord;
use super::{Wallet, until_settled};
use crate::error::Result;
use crate::format::status::{self, Status, StatusReport};

impl Wallet {
    /// Looks every copy of the credential up in its status list now, and remembers the answers. Gives that of
    /// the copy that is presented next, which is revoked or suspended only if all are. A list that
    /// cannot be read gives [`Status::Unknown`], unless it had said revoked or suspended before.
    pub async fn check_status(&self, id: &str) -> Result<StatusReport> {
        let read = || async {
            let record = self.record(id).await?.value;
            Ok((self.copies_of(&record).await?, record))
        };
        let (copies, mut record) = until_settled(read).await?;
        // Used copies too, or the lists that are asked would tell the issuer how many have been used.
        let reports = status::check_all(&self.context().await?, &copies.iter().collect::<Vec<_>>()).await;
        if reports.iter().any(|report| report.state != Status::NotListed) {
            self.update(id, |current| {
                current.set_status(&reports);
                // A refresh in the meantime has brought other copies, with entries of their own.
                current.batch == record.batch
            })
            .await?;
        }
        record.set_status(&reports);
        Ok(record.status)
    }
}

impl CredentialRecord {
    /// `reports` has one for each copy.
    fn set_status(&mut self, reports: &[StatusReport]) {
        let settled = |(number, report): (usize, &StatusReport)| {
            let before = self.copy_status.get(number).unwrap_or(&self.status).state;
            match report.state == Status::Unknown && before.is_withdrawn() {
                true => {
                    StatusReport { state: before, detail: format!("as last seen; now {}", report.detail), ..*report }
                }
                false => report.clone(),
            }
        };
        self.copy_status = reports.iter().enumerate().map(settled).collect();
        if let Some(current) = self.copy_status.get(self.current()) {
            self.status = current.clone();
        }
        if self.copies < 2 {
            self.copy_status.clear();
        }
    }
}

//! Asking a credential's status list.

use super::Wallet;
use crate::error::Result;
use crate::format::status::{self, Status, StatusReport};

impl Wallet {
    /// Looks the credential up in its status list now, and remembers the answer. A list that
    /// cannot be read gives [`Status::Unknown`], unless it had said revoked or suspended before.
    pub async fn check_status(&self, id: &str) -> Result<StatusReport> {
        let record = self.record(id).await?.value;
        let mut report = status::check(&self.context().await?, &record.credential).await;
        if report.state == Status::Unknown && matches!(record.status.state, Status::Revoked | Status::Suspended) {
            report.detail = format!("as last seen; now {}", report.detail);
            report.state = record.status.state;
        }
        self.update(id, |current| {
            // A refresh in the meantime has brought other copies, with entries of their own.
            let applies = current.batch == record.batch && report.state != Status::NotListed;
            current.status = report.clone();
            applies
        })
        .await?;
        Ok(report)
    }
}

//! Which snapshot of the issuer's state may replace the current one.

use std::sync::Arc;

use super::batch::{Batch, Change};
use crate::VerifiedSnapshot;
use crate::ledger::error::Result;

impl Batch<'_> {
    pub(crate) fn install(
        &mut self,
        VerifiedSnapshot(signed): &VerifiedSnapshot,
    ) -> Result<Result<(), String>> {
        let next = signed.snapshot.clone();
        if next.issuer != self.context.options.issuer_id {
            return Ok(Err(format!(
                "it is from issuer {:?}, which this gate does not follow",
                next.issuer
            )));
        }
        if let Some(current) = &self.status.snapshot {
            if **current == next {
                return Ok(Ok(()));
            }
            if next.sequence <= current.sequence {
                return Ok(Err(format!(
                    "it is number {}, and this ledger has seen {}",
                    next.sequence, current.sequence
                )));
            }
            if !next.descends_from(current) {
                let (offered, seen) = (next.revision, current.revision);
                return Ok(Err(format!(
                    "the issuer's state has gone back: its revision {offered} lacks the change of revision {seen}"
                )));
            }
            if current.revoked.keys.contains(&signed.key_id) {
                return Ok(Err(format!("its key {} is withdrawn", signed.key_id)));
            }
        }
        self.change(Change::Snapshot {
            sequence: next.sequence,
            body: serde_json::to_string(&next)?,
        });
        self.status.snapshot = Some(Arc::new(next));
        Ok(Ok(()))
    }
}

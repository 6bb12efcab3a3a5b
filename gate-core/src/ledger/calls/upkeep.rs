//! Keeping a ledger current and sound: snapshots, the witness, new domains, sweeping and pruning.

use crate::ledger::Ledger;
use crate::ledger::error::{LedgerError, Result};
use crate::record::Link;
use crate::{Timestamp, VerifiedSnapshot};

/// What a prune takes from the reserve on a full disk.
const RESERVE_WANTED: u64 = 3 << 20;

impl Ledger {
    /// Makes `snapshot` current. Returns why not, if it is older or its key is withdrawn.
    pub async fn install(&self, snapshot: VerifiedSnapshot) -> Result<Result<(), String>> {
        self.writer.decide(Vec::new(), move |batch| batch.install(&snapshot)).await
    }

    /// Fences the ledger unless its chain holds `witnessed`, a head that `domain` once reported.
    pub async fn check_witness(&self, domain: &str, witnessed: Link) -> Result<()> {
        let domain = domain.to_owned();
        self.writer
            .upkeep(move |txn| {
                if txn.batch.status.domain == domain {
                    txn.check_witness(witnessed)
                } else {
                    Ok(())
                }
            })
            .await
    }

    /// Starts a new consumption domain, in which no earlier pass is valid. That makes it safe to
    /// lift a fence, and to forget a clock that once ran ahead.
    pub async fn new_domain_by(&self, operator: &str) -> Result<String> {
        let operator = operator_name(operator)?;
        self.writer.upkeep(move |txn| txn.new_domain(Some(&operator))).await
    }

    /// As [`new_domain_by`](Self::new_domain_by), with nobody named in the record.
    pub async fn new_domain(&self) -> Result<String> {
        self.writer.upkeep(|txn| txn.new_domain(None)).await
    }

    /// Marks admissions that nobody is delivering as pending, and lets go of what has expired.
    pub async fn sweep(&self) -> Result<()> {
        self.writer.upkeep(|txn| txn.sweep()).await
    }

    /// Removes the records written before `cutoff`, up to the first that is still open. Each
    /// transaction records what it removed, and for whom. Returns how many records went.
    pub async fn prune_by(&self, operator: &str, cutoff: Timestamp) -> Result<u64> {
        let operator = operator_name(operator)?;
        self.options.location.draw_on_reserve(RESERVE_WANTED);
        // The records that this prune writes are not for it to remove, whatever the cutoff.
        let head = self
            .writer
            .upkeep(|txn| txn.trim_old_parts().map(|()| txn.batch.status.head.seq))
            .await?;
        let mut total = 0;
        loop {
            let operator = operator.clone();
            match self.writer.upkeep(move |txn| txn.prune_records(&operator, cutoff, head)).await? {
                0 => break,
                removed => total += removed,
            }
        }
        while self.writer.upkeep(|txn| txn.prune_nonces()).await? > 0 {}
        Ok(total)
    }

    /// A [prune by](Self::prune_by) `retention`.
    pub async fn prune(&self, cutoff: Timestamp) -> Result<u64> {
        self.prune_by("retention", cutoff).await
    }
}

fn operator_name(name: &str) -> Result<String> {
    let refused = || {
        LedgerError::Refused(
            "an operator's name is 1 to 256 bytes with no control character".into(),
        )
    };
    crate::is_identifier(name).then(|| name.to_owned()).ok_or_else(refused)
}

//! Removing what is old: records behind a checkpoint, and nonces that no pass can need.

use super::Ledger;
use super::db::{Result, params};
use super::txn::Txn;
use super::upkeep::operator_name;
use crate::record::{self, Checkpoint, Kind, Link, NONCE_GRACE, NoteKind, PruneRecord};
use crate::{Digest, Purpose, Timestamp};

/// Rows removed in one transaction, so that admissions never wait long.
const BATCH: u64 = 2000;
/// What fits in the reserve.
const MIN_BATCH: u64 = 100;
const RESERVE_WANTED: u64 = 3 << 20;

impl Ledger {
    /// Removes the records written before `cutoff`, up to the first that is still open. Each
    /// transaction records what it removed, and for whom. Returns how many records went.
    pub async fn prune_by(&self, operator: &str, cutoff: Timestamp) -> Result<u64> {
        let operator = operator_name(operator)?;
        self.options.location.draw_on_reserve(RESERVE_WANTED);
        // The records that this prune writes are not for it to remove, whatever the cutoff.
        let head =
            self.writer.run(|txn| txn.trim_old_parts().map(|()| txn.status.head.seq)).await?;
        let mut total = 0;
        loop {
            let operator = operator.clone();
            match self.writer.run(move |txn| txn.prune_records(&operator, cutoff, head)).await? {
                0 => break,
                removed => total += removed,
            }
        }
        while self.writer.run(|txn| txn.prune_nonces()).await? > 0 {}
        Ok(total)
    }

    /// A [prune by](Self::prune_by) `retention`.
    pub async fn prune(&self, cutoff: Timestamp) -> Result<u64> {
        self.prune_by("retention", cutoff).await
    }
}

impl Txn<'_> {
    /// How many rows one transaction may remove.
    pub(super) fn batch(&self) -> u64 {
        // Each page that a removal touches goes through the log, and a row can fill one.
        (self.status.room / 8192).clamp(MIN_BATCH, BATCH)
    }

    fn prune_records(&mut self, operator: &str, cutoff: Timestamp, head: u64) -> Result<u64> {
        // An idempotency key must outlast its pass, or a retry would be a second write.
        let oldest = self.query(
            "SELECT seq, at, hash,
                    CASE WHEN idempotency IS NOT NULL AND expires_at >= ?2 THEN 1 ELSE coalesce(watched, 0) END
             FROM records LEFT JOIN effects ON receipt = seq ORDER BY seq LIMIT ?1",
            params![self.batch(), self.status.now],
        )?;
        let (mut last, mut records) = (None, 0);
        for mut row in oldest {
            let (seq, at, hash, open) = (row.count()?, row.time()?, row.parse()?, row.flag()?);
            if at >= cutoff || open || seq > head {
                break;
            }
            (last, records) = (Some((Link { seq, hash }, at)), records + 1);
        }
        let Some((through, pruned_until)) = last else { return Ok(0) };
        let (at, (seq, prev), options) = (self.status.now, self.next(), &self.context.options);
        self.append(serde_json::to_string(&PruneRecord {
            at,
            before: cutoff,
            kind: NoteKind::Prune,
            mode: options.mode,
            operator: operator.to_owned(),
            prev,
            records,
            seq,
            through,
        })?)?;
        let body = serde_json::to_string(&Checkpoint {
            at,
            kind: Kind::Checkpoint,
            pruned_until,
            through,
        })?;
        let hash = Digest::of(&body);
        let line = record::sealed(&body, hash, Some(&options.key.sign(Purpose::Checkpoint, hash)));
        self.execute("UPDATE ledger SET checkpoint = ?1", params![&line])?;
        self.execute("DELETE FROM records WHERE seq <= ?1", params![through.seq])?;
        Ok(records)
    }

    /// Removes one batch of the nonces whose passes ended long ago. Returns how many went.
    pub(super) fn prune_nonces(&mut self) -> Result<usize> {
        let dead = self.query(
            "SELECT nonce, issuer, workspace FROM spent WHERE expires_at < ?1 ORDER BY expires_at LIMIT ?2",
            params![self.clock - NONCE_GRACE, self.batch()],
        )?;
        let count = dead.len();
        for mut row in dead {
            let sql = "DELETE FROM spent WHERE nonce = ?1 AND issuer = ?2 AND workspace = ?3";
            self.execute(sql, params![&row.text()?, &row.text()?, &row.text()?])?;
        }
        Ok(count)
    }
}

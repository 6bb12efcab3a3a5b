//! Keeping a ledger current and sound: snapshots, the witness, new domains and retention.

use std::sync::Arc;
use std::time::Duration;

use super::Ledger;
use super::db::{Result, params, present};
use super::txn::Txn;
use crate::record::{self, Checkpoint, DomainRecord, Kind, Link};
use crate::{Digest, Purpose, Timestamp, VerifiedSnapshot};

/// Records or nonces removed in one transaction, so that admissions never wait long.
const PRUNE_BATCH: u64 = 2000;
/// A nonce is kept this long past its pass's expiry. It covers the longest life of an approval,
/// whose passes all have one nonce and end when it does.
const NONCE_GRACE: Duration = Duration::from_secs(24 * 3600);

impl Ledger {
    /// Makes `snapshot` current. Returns why not, if it is older or its key is withdrawn.
    pub async fn install(&self, snapshot: VerifiedSnapshot) -> Result<Result<(), String>> {
        self.writer.run(move |txn| txn.install(&snapshot)).await
    }

    /// Fences the ledger unless its chain holds `witnessed`, a head that `domain` once reported.
    pub async fn check_witness(&self, domain: &str, witnessed: Link) -> Result<()> {
        let domain = domain.to_owned();
        self.writer
            .run(
                move |txn| {
                    if txn.status.domain == domain { txn.check_witness(witnessed) } else { Ok(()) }
                },
            )
            .await
    }

    /// Starts a new consumption domain, in which no earlier pass is valid. That makes it safe to
    /// lift a fence, and to forget a clock that once ran ahead.
    pub async fn new_domain(&self) -> Result<String> {
        self.writer.run(|txn| txn.new_domain()).await
    }

    /// Removes the records written before `cutoff`, up to the first that is still open, and the
    /// nonces that no pass can need. Returns how many records went.
    pub async fn prune(&self, cutoff: Timestamp) -> Result<u64> {
        let mut total = 0;
        while let removed @ 1.. = self.writer.run(move |txn| txn.prune_records(cutoff)).await? {
            total += removed;
        }
        let mut after = Some(Default::default());
        while let Some(key) = after {
            after = self.writer.run(move |txn| txn.prune_nonces(cutoff, &key)).await?;
        }
        Ok(total)
    }
}

impl Txn<'_> {
    fn install(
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
        self.execute(
            "INSERT INTO snapshots (issuer, sequence, body) VALUES (?1, ?2, ?3)
             ON CONFLICT (issuer) DO UPDATE SET sequence = excluded.sequence, body = excluded.body",
            params![&next.issuer, next.sequence, &serde_json::to_string(&next)?],
        )?;
        self.status.snapshot = Some(Arc::new(next));
        Ok(Ok(()))
    }

    pub(super) fn check_witness(&mut self, witnessed: Link) -> Result<()> {
        let head = self.status.head;
        let stored =
            self.query_one("SELECT hash FROM records WHERE seq = ?1", params![witnessed.seq])?;
        let holds = match stored {
            Some(mut row) => row.parse::<Digest>()? == witnessed.hash,
            None => {
                witnessed.seq <= self.checkpoint()?.map_or(0, |checkpoint| checkpoint.through.seq)
            }
        };
        if holds || self.status.fenced.is_some() {
            return Ok(());
        }
        let why = format!(
            "this ledger is an old copy: it once had a record {} that it now lacks (it ends at {})",
            witnessed.seq, head.seq
        );
        self.execute("UPDATE ledger SET fenced = ?1", params![&why])?;
        tracing::error!(why, "the ledger is fenced");
        self.status.fenced = Some(why);
        Ok(())
    }

    fn new_domain(&mut self) -> Result<String> {
        let (domain, (seq, prev)) = (crate::random_id("dom"), self.next());
        let (mode, replaces) = (self.context.options.mode, &self.status.domain);
        let record = DomainRecord {
            at: self.clock,
            domain: &domain,
            kind: Kind::Domain,
            mode,
            prev,
            replaces,
            seq,
        };
        self.append(serde_json::to_string(&record)?)?;
        self.supersede_all_prepared()?;
        self.execute("DELETE FROM snapshots", &[])?;
        self.execute(
            "UPDATE ledger SET domain = ?1, domain_since = ?2, fenced = NULL",
            params![&domain, self.clock],
        )?;
        // Usage that was charged while the clock ran ahead counts against the present window.
        self.execute("UPDATE quotas SET last_at = ?1 WHERE last_at > ?1", params![self.clock])?;
        let status = &mut self.status;
        (status.now, status.domain_since, status.fenced, status.snapshot) =
            (self.clock, self.clock, None, None);
        status.domain.clone_from(&domain);
        Ok(domain)
    }

    fn checkpoint(&mut self) -> Result<Option<Checkpoint>> {
        let line = present(self.query_one("SELECT checkpoint FROM ledger", &[])?)?.opt_text()?;
        Ok(line.as_deref().map(serde_json::from_str).transpose()?)
    }

    fn prune_records(&mut self, cutoff: Timestamp) -> Result<u64> {
        let oldest = self.query(
            "SELECT seq, at, hash,
                    CASE WHEN idempotency IS NOT NULL AND expires_at >= ?2 THEN 1 ELSE coalesce(watched, 0) END
             FROM records LEFT JOIN effects ON receipt = seq ORDER BY seq LIMIT ?1",
            params![PRUNE_BATCH, self.status.now],
        )?;
        let (mut last, mut count) = (None, 0);
        for mut row in oldest {
            let (seq, at, hash, open) = (row.count()?, row.time()?, row.parse()?, row.flag()?);
            if at >= cutoff || open {
                break;
            }
            (last, count) = (Some((Link { seq, hash }, at)), count + 1);
        }
        let Some((through, pruned_until)) = last else { return Ok(0) };
        let checkpoint =
            Checkpoint { at: self.status.now, kind: Kind::Checkpoint, pruned_until, through };
        let body = serde_json::to_string(&checkpoint)?;
        let hash = Digest::of(&body);
        let line = record::sealed(
            &body,
            hash,
            Some(&self.context.options.key.sign(Purpose::Checkpoint, hash)),
        );
        self.execute("UPDATE ledger SET checkpoint = ?1", params![&line])?;
        self.execute("DELETE FROM records WHERE seq <= ?1", params![through.seq])?;
        Ok(count)
    }

    /// Looks at one batch of nonces past the key `after`. Returns where to go on, if anywhere.
    fn prune_nonces(
        &mut self,
        cutoff: Timestamp,
        after: &[String; 3],
    ) -> Result<Option<[String; 3]>> {
        let rows = self.query(
            "SELECT nonce, issuer, workspace, expires_at FROM spent WHERE (nonce, issuer, workspace) > (?1, ?2, ?3)
             ORDER BY nonce, issuer, workspace LIMIT ?4",
            params![&after[0], &after[1], &after[2], PRUNE_BATCH],
        )?;
        let (dead_before, mut last) = (cutoff.min(self.clock - NONCE_GRACE), None);
        for mut row in rows {
            let key = [row.text()?, row.text()?, row.text()?];
            if row.time()? < dead_before {
                let sql = "DELETE FROM spent WHERE nonce = ?1 AND issuer = ?2 AND workspace = ?3";
                self.execute(sql, params![&key[0], &key[1], &key[2]])?;
            }
            last = Some(key);
        }
        Ok(last)
    }
}

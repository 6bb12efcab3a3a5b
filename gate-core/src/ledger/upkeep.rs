//! Keeping a ledger current and sound: snapshots, the witness and new domains.

use std::sync::Arc;

use super::Ledger;
use super::db::{LedgerError, Result, params, present};
use super::txn::Txn;
use crate::record::{Checkpoint, DomainRecord, Kind, Link};
use crate::{Digest, VerifiedSnapshot};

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
    pub async fn new_domain_by(&self, operator: &str) -> Result<String> {
        let operator = operator_name(operator)?;
        self.writer.run(move |txn| txn.new_domain(Some(&operator))).await
    }

    /// As [`new_domain_by`](Self::new_domain_by), with nobody named in the record.
    pub async fn new_domain(&self) -> Result<String> {
        self.writer.run(|txn| txn.new_domain(None)).await
    }
}

pub(super) fn operator_name(name: &str) -> Result<String> {
    let refused = || {
        LedgerError::Refused(
            "an operator's name is 1 to 256 bytes with no control character".into(),
        )
    };
    crate::is_identifier(name).then(|| name.to_owned()).ok_or_else(refused)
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

    fn new_domain(&mut self, operator: Option<&str>) -> Result<String> {
        let (domain, (seq, prev)) = (crate::random_id("dom"), self.next());
        let (mode, replaces) = (self.context.options.mode, &self.status.domain);
        let record = DomainRecord {
            at: self.clock,
            domain: &domain,
            kind: Kind::Domain,
            mode,
            operator,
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
}

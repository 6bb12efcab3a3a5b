//! Passes that were made ahead of their request, and wait for it here.

use super::Ledger;
use super::db::{LedgerError, Result, Row, params, present};
use super::packing::pack;
use super::txn::Txn;
use crate::evaluate::NonceState;
use crate::record::PassSource;
use crate::{Digest, Reason, SignedPass, Verdict, VerifiedPass, named_enum};

/// The counter of passes that are waiting. Each agent's share has one of its own.
pub(super) const HELD: &str = "prepared.held";

named_enum! {
    /// How a prepared pass stopped waiting.
    pub(super) enum PreparedEnd {
        Used = "used",
        Expired = "expired",
        /// Policy, state or a revocation overtook it.
        Superseded = "superseded",
        Cancelled = "cancelled",
    }
}

impl PreparedEnd {
    /// What a verdict means for a pass that may be waiting here.
    pub(super) fn after(reason: Reason, source: PassSource) -> Option<Self> {
        use Reason::*;
        match (source, reason) {
            (PassSource::Prepared | PassSource::Header, LocalCommitSatisfied) => Some(Self::Used),
            (
                PassSource::Prepared,
                PassNotYetValid | QuotaExhausted | FreshnessLapsed | SlotConflict,
            ) => None,
            (PassSource::Prepared, PassExpired) => Some(Self::Expired),
            (PassSource::Prepared, _) => Some(Self::Superseded),
            _ => None,
        }
    }

    pub(super) fn counter(self) -> String {
        format!("prepared.{self}")
    }
}

#[derive(Clone, Copy, Debug)]
pub struct PreparedLimits {
    pub total: u32,
    pub per_agent: u32,
}

#[derive(Clone, Debug, Default, serde::Serialize)]
pub struct PreparedCounts {
    pub waiting: u64,
    pub ended: std::collections::BTreeMap<&'static str, u64>,
}

impl Ledger {
    /// Keeps `pass` for the request that matches it, if the limits leave room.
    pub async fn keep_prepared(
        &self,
        pass: &VerifiedPass,
        limits: PreparedLimits,
    ) -> Result<Result<(), Verdict>> {
        let (body, pass) = (pack(pass.signed().to_json()?), pass.clone());
        self.options.trust.remember(&pass);
        self.writer.run_for_agent(move |txn| txn.keep_prepared(&pass, &body, limits)).await
    }

    /// Drops a waiting pass that no longer verifies, so that it cannot hide a good one.
    pub async fn discard_prepared(&self, signed: &SignedPass) -> Result<()> {
        let (claim, pass_id) = (claim_of(signed), signed.pass().pass_id.clone());
        self.writer.run(move |txn| txn.end_prepared(claim, &pass_id, PreparedEnd::Superseded)).await
    }

    /// Ends a waiting pass for good: a copy in a header fails too. False if none has that id.
    pub async fn cancel_prepared(&self, pass_id: &str) -> Result<bool> {
        let pass_id = pass_id.to_owned();
        self.writer
            .run(move |txn| {
                let found = txn
                    .query_one("SELECT body FROM prepared WHERE pass_id = ?1", params![&pass_id])?;
                let Some(mut row) = found else { return Ok(false) };
                let signed = parse(&row.text()?)?;
                if txn.spent(signed.pass())? == (NonceState::Unused, None) {
                    txn.spend(&signed, None)?;
                }
                txn.end_prepared(claim_of(&signed), &pass_id, PreparedEnd::Cancelled)?;
                Ok(true)
            })
            .await
    }
}

pub(super) fn parse(body: &str) -> Result<SignedPass> {
    SignedPass::parse_canonical(body).map_err(|verdict| LedgerError::Damaged(verdict.detail))
}

fn claim_of(signed: &SignedPass) -> Digest {
    signed.pass().holder.claim(signed.pass().action_binding.allowed_fingerprint)
}

impl Txn<'_> {
    fn keep_prepared(
        &mut self,
        pass: &VerifiedPass,
        body: &[u8],
        limits: PreparedLimits,
    ) -> Result<Result<(), Verdict>> {
        let share = format!("{HELD} {:?} {:?}", pass.holder.workspace_id, pass.holder.agent_id);
        for (counter, limit, setting) in
            [(&*share, limits.per_agent, "per_agent"), (HELD, limits.total, "max_passes")]
        {
            if self.counter(counter)? >= limit.into() {
                let detail = format!(
                    "{limit} prepared passes are waiting, which is the limit (prepared.{setting})"
                );
                return Ok(Err(Verdict::new(Reason::Overloaded, detail)));
            }
        }
        let last = present(self.query_one("SELECT max(id) FROM prepared", &[])?)?.opt_count()?;
        self.execute(
            "INSERT INTO prepared (id, claim, pass_id, share, not_before, expires_at, body)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)",
            params![
                last.unwrap_or(0) + 1,
                &claim_of(pass.signed()).to_string(),
                &pass.pass_id,
                &share,
                pass.validity.not_before,
                pass.validity.expires_at,
                body,
            ],
        )?;
        self.add_to_counter(&share, 1);
        self.add_to_counter(HELD, 1);
        self.status.has_prepared = true;
        Ok(Ok(()))
    }

    pub(super) fn end_prepared(
        &mut self,
        claim: Digest,
        pass_id: &str,
        end: PreparedEnd,
    ) -> Result<()> {
        if !self.status.has_prepared {
            return Ok(());
        }
        // Two statements, because SQLite builds a temporary table for each `RETURNING`.
        let sql = "SELECT id, share FROM prepared WHERE claim = ?1 AND pass_id = ?2";
        for mut row in self.query(sql, params![&claim.to_string(), pass_id])? {
            self.execute("DELETE FROM prepared WHERE id = ?1", params![row.int()?])?;
            self.count_ended([row], end)?;
        }
        Ok(())
    }

    pub(super) fn sweep_prepared(&mut self) -> Result<()> {
        let sql = "DELETE FROM prepared WHERE id IN (SELECT id FROM prepared WHERE expires_at < ?1 LIMIT ?2) RETURNING share";
        let ended = self.query(sql, params![self.status.now, self.batch()])?;
        self.count_ended(ended, PreparedEnd::Expired)
    }

    pub(super) fn supersede_all_prepared(&mut self) -> Result<()> {
        let ended = self.query("DELETE FROM prepared RETURNING share", &[])?;
        self.count_ended(ended, PreparedEnd::Superseded)
    }

    fn count_ended(
        &mut self,
        shares: impl IntoIterator<Item = Row>,
        end: PreparedEnd,
    ) -> Result<()> {
        for mut row in shares {
            self.add_to_counter(&row.text()?, -1);
            self.add_to_counter(HELD, -1);
            self.add_to_counter(&end.counter(), 1);
        }
        Ok(())
    }
}

//! What every gate does twice a second.

use std::collections::BTreeMap;

use crate::ledger::db::params;
use crate::ledger::error::Result;
use crate::ledger::rules::prepared::PreparedEnd;
use crate::ledger::txn::Txn;
use crate::record::{NoteKind, RefusalsRecord};

/// Counts of refusals that one sweep moves into the chain.
const MAX_COUNTS: u64 = 1000;

impl Txn<'_> {
    pub(crate) fn sweep(&mut self) -> Result<()> {
        self.refill_reserve();
        self.load(self.batch.sweep_needs().iter())?;
        self.batch.sweep_admissions()?;
        self.sweep_prepared()?;
        self.sweep_refusals()?;
        self.prune_nonces().map(drop)
    }

    fn sweep_prepared(&mut self) -> Result<()> {
        let sql = "DELETE FROM prepared WHERE id IN (SELECT id FROM prepared WHERE expires_at < ?1 LIMIT ?2) RETURNING share";
        for mut row in self.query(sql, params![self.batch.status.now, self.row_limit()])? {
            self.batch.count_ended(&row.text()?, PreparedEnd::Expired);
        }
        Ok(())
    }

    /// Moves the counts into the chain, one record for each agent.
    fn sweep_refusals(&mut self) -> Result<()> {
        let at = self.batch.status.now;
        self.batch.context.allowances.forget_whole(at);
        let sql = "SELECT workspace, agent, reason, since, total FROM refusals ORDER BY workspace, agent, reason LIMIT ?1";
        let mut agents = BTreeMap::new();
        for mut row in self.query(sql, params![MAX_COUNTS])? {
            let (workspace, agent, reason) = (row.text()?, row.text()?, row.text()?);
            let sql = "DELETE FROM refusals WHERE workspace = ?1 AND agent = ?2 AND reason = ?3";
            self.execute(sql, params![&workspace, &agent, &reason])?;
            let (since, reasons) =
                agents.entry((workspace, agent)).or_insert((at, BTreeMap::new()));
            *since = row.time()?.min(*since);
            reasons.insert(reason, row.count()?);
        }
        for ((workspace_id, agent_id), (since, reasons)) in agents {
            let (seq, prev) = self.batch.next();
            self.batch.append(serde_json::to_string(&RefusalsRecord {
                agent_id,
                at,
                count: reasons.values().sum(),
                kind: NoteKind::Refusals,
                mode: self.batch.context.options.mode,
                prev,
                reasons,
                seq,
                since,
                workspace_id,
            })?)?;
        }
        Ok(())
    }
}

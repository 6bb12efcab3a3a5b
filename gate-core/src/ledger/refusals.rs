//! An agent that is refused faster than any honest one gets a count, in place of more receipts.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use parking_lot::Mutex;

use super::db::{Result, params};
use super::txn::Txn;
use crate::record::{NoteKind, RefusalsRecord};
use crate::{Holder, Reason, Timestamp};

/// Receipts that an agent can get at once: several whole batches.
const BURST: u32 = 1000;
/// It earns another this often, which is faster than a client that waits for an approval asks.
const INTERVAL: Duration = Duration::from_millis(200);
/// Rows moved into the chain by one sweep.
const BATCH: u64 = 1000;

/// For each workspace and agent that has drawn on its allowance, when that is whole again.
#[derive(Default)]
pub(super) struct Allowances(Mutex<HashMap<(String, String), Timestamp>>);

impl Allowances {
    /// Takes one receipt from the allowance, if it has any left.
    pub(super) fn take(&self, holder: &Holder, now: Timestamp) -> bool {
        let mut all = self.0.lock();
        let whole_at =
            all.entry((holder.workspace_id.clone(), holder.agent_id.clone())).or_insert(now);
        // A new domain can set the time back, which must not leave a debt.
        let empty = now + INTERVAL * BURST;
        let next = (*whole_at).max(now) + INTERVAL;
        *whole_at = if next <= empty { next } else { empty.min(*whole_at) };
        next <= empty
    }
}

impl Txn<'_> {
    /// The count is as durable as a receipt, and takes no more room as it rises.
    pub(super) fn count_refusal(&mut self, holder: &Holder, reason: Reason) -> Result<()> {
        self.execute(
            "INSERT INTO refusals (workspace, agent, reason, since, total) VALUES (?1, ?2, ?3, ?4, 1)
             ON CONFLICT (workspace, agent, reason) DO UPDATE SET total = refusals.total + 1",
            params![&holder.workspace_id, &holder.agent_id, reason.as_str(), self.status.now],
        )
    }

    /// Moves the counts into the chain, one record for each agent.
    pub(super) fn sweep_refusals(&mut self) -> Result<()> {
        let at = self.status.now;
        self.context.allowances.0.lock().retain(|_, whole_at| *whole_at > at);
        let sql = "SELECT workspace, agent, reason, since, total FROM refusals ORDER BY workspace, agent, reason LIMIT ?1";
        let mut agents = BTreeMap::new();
        for mut row in self.query(sql, params![BATCH])? {
            let (workspace, agent, reason) = (row.text()?, row.text()?, row.text()?);
            let sql = "DELETE FROM refusals WHERE workspace = ?1 AND agent = ?2 AND reason = ?3";
            self.execute(sql, params![&workspace, &agent, &reason])?;
            let (since, reasons) =
                agents.entry((workspace, agent)).or_insert((at, BTreeMap::new()));
            *since = row.time()?.min(*since);
            reasons.insert(reason, row.count()?);
        }
        for ((workspace_id, agent_id), (since, reasons)) in agents {
            let (seq, prev) = self.next();
            self.append(serde_json::to_string(&RefusalsRecord {
                agent_id,
                at,
                count: reasons.values().sum(),
                kind: NoteKind::Refusals,
                mode: self.context.options.mode,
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_agent_has_a_burst_and_then_a_rate() {
        let (allowances, start) = (Allowances::default(), Timestamp::from_millis(1 << 40));
        let granted = |agent, now| {
            (0..2 * BURST).filter(|_| allowances.take(&Holder::new(agent, "w"), now)).count()
        };
        assert_eq!(
            [granted("a", start), granted("a", start), granted("b", start)],
            [1000, 0, 1000]
        );
        assert_eq!(granted("a", start + Duration::from_secs(2)), 10);
        let set_back = Timestamp::default();
        assert_eq!([granted("a", set_back), granted("a", set_back + INTERVAL)], [0, 1]);
    }
}

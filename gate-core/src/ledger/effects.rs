//! What became of each admission: outcomes, and finding the ones that never got one.

use std::collections::HashSet;
use std::time::Duration;

use super::Ledger;
use super::admission::{Admission, Attempt, Effect, Held, Outcome};
use super::db::{Result, params};
use super::presence::Presence;
use super::txn::Txn;
use crate::record::{EffectState, Kind, OutcomeRecord};
use crate::{Action, Timestamp};

/// How long an outcome stays pending for a gate that is out of reach to come back and report it.
const AWAIT_LOST_GATE: Duration = Duration::from_secs(120);

/// News about a delivery, on its way to the writer.
pub(super) enum Report {
    Outcome { held: Held, effect: Effect, outcome: Outcome },
    Unanswered { receipt: u64 },
}

/// An admission that can still change or be joined.
pub(super) struct Watched {
    pub receipt: u64,
    pub state: EffectState,
}

/// An admission that the reconciler should read back.
#[derive(Debug)]
pub struct Unsettled {
    pub receipt: u64,
    pub action: Action,
    pub admitted_at: Timestamp,
    /// `outcome_pending`, or `delivered` and due for verification.
    pub last: OutcomeRecord,
    /// A later write to the same place was admitted.
    pub superseded: bool,
}

impl Ledger {
    /// Records what became of `admission`, with the next commit. A crash before that leaves the
    /// outcome pending, which is true as far as the ledger knows.
    pub fn report(&self, admission: Admission, outcome: Outcome) {
        if let Some(held) = admission.held {
            self.writer.report(Report::Outcome { held, effect: admission.attempt.effect, outcome });
        }
    }

    /// Notes that the answer to `receipt` did not reach its caller after all.
    pub fn report_unanswered(&self, receipt: u64) {
        self.writer.report(Report::Unanswered { receipt });
    }

    /// Records what reading back found, or with `None` only that it is done. If it found another
    /// write in its place (`overwritten`), no retry completes it any more. Returns false if the
    /// admission has moved on since it was listed, a later write has come, or its gate may yet report.
    pub async fn settle(
        &self,
        unsettled: &Unsettled,
        finding: Option<Outcome>,
        overwritten: bool,
    ) -> Result<bool> {
        let (receipt, seen, superseded) =
            (unsettled.receipt, unsettled.last.seq, unsettled.superseded);
        self.writer
            .run(move |txn| {
                let sql = "SELECT lost_gate, changed_at FROM effects WHERE receipt = ?1 AND outcome = ?2 AND superseded = ?3";
                let Some(mut row) = txn.query_one(sql, params![receipt, seen, superseded])? else {
                    return Ok(false);
                };
                if let Some(found) = &finding {
                    let sender = row.opt_int()?.map_or(Ok(Presence::Ended), |gate| txn.presence(gate, receipt))?;
                    let waited = txn.status.now.since(row.time()?);
                    let Some(outcome) = warranted(found, sender, waited) else { return Ok(false) };
                    txn.transition(receipt, &outcome)?;
                }
                let sql = "UPDATE effects SET read_back = 0, superseded = ?2 WHERE receipt = ?1";
                txn.execute(sql, params![receipt, superseded || overwritten])?;
                Ok(true)
            })
            .await
    }

    /// Marks admissions that nobody is delivering as pending, and lets go of what has expired.
    pub async fn sweep(&self) -> Result<()> {
        let sweep = |txn: &mut Txn| {
            txn.refill_reserve();
            txn.sweep_effects()?;
            txn.sweep_prepared()?;
            txn.sweep_refusals()?;
            txn.prune_nonces().map(drop)
        };
        self.writer.run(sweep).await
    }
}

impl Txn<'_> {
    /// `valid_until` is absent for what shadow mode forwards without a pass: no retry joins that.
    pub(super) fn open_effect(
        &mut self,
        receipt: u64,
        attempt: &Attempt,
        valid_until: Option<Timestamp>,
    ) -> Result<()> {
        self.admitted = true;
        self.execute(
            "INSERT INTO effects (receipt, slot, effect, claim, idempotency, expires_at, gate, state, changed_at,
                                  superseded, joinable, read_back, watched, target_slot, removes)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, 'admitted', ?8, 0, ?9, 0, 1, ?10, ?11)",
            params![
                receipt,
                attempt.slot,
                attempt.effect.as_str(),
                &attempt.retry_claim.to_string(),
                attempt.keyed_claim.as_ref().filter(|_| valid_until.is_some()),
                valid_until.unwrap_or_default(),
                self.context.gate,
                self.status.now,
                attempt.effect == Effect::Repeatable && valid_until.is_some(),
                attempt.action.target_slot(),
                attempt.action.removes_target(),
            ],
        )
    }

    /// Marks the earlier writes whose retry would undo `attempt`, or that `attempt` undoes.
    ///
    /// No retry completes a superseded write, so one that has settled needs no more watching. That
    /// keeps the watched writes to one place few, however many there have been.
    pub(super) fn supersede(&mut self, attempt: &Attempt) -> Result<()> {
        if attempt.slot == 0 {
            return Ok(());
        }
        self.execute(
            "UPDATE effects SET superseded = 1,
                    watched = CASE WHEN state IN ('admitted', 'outcome_pending') THEN 1 ELSE read_back END
             WHERE watched = 1 AND slot = ?1 AND superseded = 0",
            params![attempt.slot],
        )?;
        let within = if attempt.action.removes_target() {
            "UPDATE effects SET superseded = 1 WHERE watched = 1 AND slot != 0 AND target_slot = ?1"
        } else {
            "UPDATE effects SET superseded = 1 WHERE watched = 1 AND slot = ?1 AND removes = 1"
        };
        self.execute(within, params![attempt.action.target_slot()])
    }

    /// The watched writes to `slot`.
    pub(super) fn watched(&mut self, slot: i64) -> Result<Vec<Watched>> {
        if slot == 0 {
            return Ok(Vec::new());
        }
        let rows = self.query(
            "SELECT receipt, state FROM effects WHERE watched = 1 AND slot = ?1",
            params![slot],
        )?;
        rows.into_iter()
            .map(|mut row| Ok(Watched { receipt: row.count()?, state: row.parse()? }))
            .collect()
    }

    pub(super) fn report(&mut self, report: &Report) -> Result<()> {
        match report {
            Report::Outcome { held, effect, outcome } => {
                // A failure is that of one copy. If a retry has sent another, it says nothing of the action.
                if effect.writes() && outcome.state != EffectState::Delivered && self.was_taken_over(held.receipt)? {
                    return Ok(());
                }
                let safe_again = match effect {
                    Effect::Repeatable => true,
                    Effect::Once => outcome.state == EffectState::NotApplied,
                    Effect::Read | Effect::Nothing => false,
                };
                let joinable = safe_again && !outcome.told;
                let open = outcome.read_back || !outcome.state.is_settled();
                // A key gets the recorded answer. Without one, it may get the delivery completed.
                let key_may_resend = outcome.answer.is_none() || outcome.state == EffectState::NotApplied;
                let seq = self.append_outcome(held.receipt, outcome)?;
                self.execute(
                    "UPDATE effects SET state = ?2, outcome = ?3, changed_at = ?4, joinable = ?5, read_back = ?6,
                                        watched = CASE WHEN superseded = 1 THEN CAST(?7 AS BIGINT)
                                                       WHEN idempotency IS NULL THEN CAST(?8 AS BIGINT)
                                                       ELSE CAST(?9 AS BIGINT) END
                     WHERE receipt = ?1",
                    params![held.receipt, outcome.state.as_str(), seq, self.status.now, joinable, outcome.read_back,
                            open, open || joinable, open || joinable || key_may_resend],
                )
            }
            // While it was not watched, a later write would have gone unnoticed. So look for one.
            Report::Unanswered { receipt } => self.execute(
                "UPDATE effects SET joinable = 1, watched = 1 WHERE receipt = ?1 AND effect = 'repeatable'
                 AND NOT EXISTS (SELECT 1 FROM effects later
                                 WHERE later.receipt > ?1 AND later.slot != 0
                                 AND (later.slot IN (effects.slot, effects.target_slot)
                                      OR (effects.removes = 1 AND later.target_slot = effects.slot)))",
                params![*receipt],
            ),
        }
    }

    /// Changes the state of a watched admission, and leaves who may join it as it is.
    pub(super) fn transition(&mut self, receipt: u64, outcome: &Outcome) -> Result<()> {
        let seq = self.append_outcome(receipt, outcome)?;
        self.execute(
            "UPDATE effects SET state = ?2, outcome = ?3, changed_at = ?4 WHERE receipt = ?1",
            params![receipt, outcome.state.as_str(), seq, self.status.now],
        )
    }

    fn append_outcome(&mut self, receipt: u64, outcome: &Outcome) -> Result<u64> {
        let (seq, prev) = self.next();
        self.append(serde_json::to_string(&OutcomeRecord {
            answer: outcome.answer.clone(),
            at: self.status.now,
            detail: outcome.detail.clone(),
            kind: Kind::Outcome,
            mode: self.context.options.mode,
            prev,
            receipt,
            seq,
            state: outcome.state,
        })?)
    }

    /// Records that nobody knows what became of `receipt`, unless `gate` is still delivering it.
    pub(super) fn abandon_if_left(&mut self, gate: i64, receipt: u64) -> Result<bool> {
        let seen = self.presence(gate, receipt)?;
        let detail = match self.context.absences.allow_for_reconnect(gate, seen) {
            Presence::Running => return Ok(false),
            Presence::Ended => "its gate let go of it without recording an outcome",
            Presence::Unreachable => {
                let sql = "UPDATE effects SET lost_gate = ?2 WHERE receipt = ?1";
                self.execute(sql, params![receipt, gate])?;
                "its gate is out of reach, and may still be sending it"
            }
        };
        self.transition(receipt, &Outcome::untold(EffectState::Pending, detail)).map(|()| true)
    }

    /// Whether a retry at another gate has taken over `receipt`, while this one was out of reach.
    fn was_taken_over(&mut self, receipt: u64) -> Result<bool> {
        let sql = "SELECT receipt FROM effects WHERE receipt = ?1 AND gate != ?2";
        Ok(self.query_one(sql, params![receipt, self.context.gate])?.is_some())
    }

    fn sweep_effects(&mut self) -> Result<()> {
        let sending = self.query(
            "SELECT receipt, gate, state, lost_gate FROM effects
             WHERE watched = 1 AND (state = 'admitted' OR lost_gate = ?1)",
            params![self.context.gate],
        )?;
        let (this_gate, mut gates, mut running) =
            (self.context.gate, HashSet::new(), HashSet::new());
        for mut row in sending {
            let (receipt, gate, state, lost_gate) =
                (row.count()?, row.int()?, row.parse::<EffectState>()?, row.opt_int()?);
            if lost_gate == Some(this_gate) && !self.context.in_flight.contains(receipt) {
                self.execute(
                    "UPDATE effects SET lost_gate = NULL WHERE receipt = ?1",
                    params![receipt],
                )?;
            }
            gates.insert(gate);
            // Another gate is running for all of its receipts or for none, so it is asked for once.
            if state == EffectState::Admitted
                && !running.contains(&gate)
                && !self.abandon_if_left(gate, receipt)?
                && gate != this_gate
            {
                running.insert(gate);
            }
        }
        self.context.absences.retain(|gate| gates.contains(&gate));
        let finished = self.query(
            "SELECT receipt FROM effects WHERE watched = 1 AND state NOT IN ('admitted', 'outcome_pending')
             AND read_back = 0 AND (expires_at < ?1 OR superseded = 1 OR (joinable = 0 AND idempotency IS NULL))
             LIMIT 20000",
            params![self.status.now],
        )?;
        for mut row in finished {
            self.execute(
                "UPDATE effects SET watched = 0, joinable = 0 WHERE receipt = ?1",
                params![row.count()?],
            )?;
        }
        Ok(())
    }
}

/// What may be recorded of a finding, given the gate that was sending. While that may still be
/// sending, only an effect that is there is certain.
fn warranted(found: &Outcome, sender: Presence, waited: Duration) -> Option<Outcome> {
    match sender {
        _ if found.state == EffectState::Verified => Some(found.clone()),
        Presence::Ended => Some(found.clone()),
        Presence::Unreachable if waited >= AWAIT_LOST_GATE => Some(Outcome::untold(
            EffectState::Unresolved,
            format!("{}, but its gate is out of reach and may still be sending it", found.detail),
        )),
        Presence::Unreachable | Presence::Running => None,
    }
}

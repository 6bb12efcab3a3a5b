//! A caller's retry joins its first admission: no second pass, approval or quota unit.

use std::sync::Arc;

use serde::Deserialize;

use super::Ledger;
use super::admission::{Admission, Attempt, Effect, Outcome, Ruling};
use super::db::{Result, params};
use super::txn::Txn;
use crate::evaluate::{Evidence, evaluate, replay};
use crate::record::{EffectState, OutcomeRecord};
use crate::{Quota, SignedPass, Timestamp, Usage, Verdict, json};

/// An earlier admission of the same holder and action.
struct Earlier {
    receipt: u64,
    key: Option<String>,
    gate: i64,
    state: EffectState,
    outcome: Option<u64>,
    superseded: bool,
    joinable: bool,
    expires_at: Timestamp,
}

impl Ledger {
    /// Joins an attempt that came without a pass to an earlier admission, if one is open to it.
    /// `following` is the receipt that an earlier call found in flight.
    pub async fn join(
        &self,
        attempt: &Arc<Attempt>,
        following: Option<u64>,
    ) -> Result<Option<Ruling>> {
        let attempt = attempt.clone();
        self.writer.run_for_agent(move |txn| txn.join(&attempt, following)).await
    }

    /// Whether `admission` may be sent again: its pass holds, and no later write was admitted.
    pub async fn may_resend(&self, admission: &Admission) -> bool {
        let (Some(receipt), attempt) = (admission.receipt(), admission.attempt.clone()) else {
            return false;
        };
        let shadowed = !admission.verdict.executes();
        let check = move |txn: &mut Txn| match txn.earlier(&attempt, receipt)? {
            Some(earlier) if !earlier.superseded => {
                Ok(shadowed || txn.still_valid(&attempt, receipt)?.is_some())
            }
            _ => Ok(false),
        };
        self.writer.run(check).await.unwrap_or(false)
    }
}

impl Txn<'_> {
    /// A spent pass came again. It is a retry only if it brings the first request's key.
    pub(super) fn retry_by_key(
        &mut self,
        attempt: &Arc<Attempt>,
        receipt: u64,
    ) -> Result<Option<Ruling>> {
        match self.earlier(attempt, receipt)? {
            Some(earlier) if earlier.key.is_some() && earlier.key == attempt.keyed_claim => {
                self.resume(attempt, earlier)
            }
            _ => Ok(None),
        }
    }

    /// The admission that has used the attempt's key, for as long as its receipt is kept. One that
    /// never happened, and no longer can, leaves the key free.
    pub(super) fn keyed(&mut self, attempt: &Attempt) -> Result<Option<(u64, EffectState)>> {
        let Some(keyed_claim) = &attempt.keyed_claim else { return Ok(None) };
        let row = self.query_one(
            "SELECT receipt, state FROM effects WHERE idempotency = ?1
             AND (state != 'not_applied' OR (expires_at >= ?2 AND superseded = 0))
             ORDER BY receipt + 0 DESC LIMIT 1",
            params![keyed_claim, self.status.now],
        )?;
        row.map(|mut row| Ok((row.count()?, row.parse()?))).transpose()
    }

    fn join(&mut self, attempt: &Arc<Attempt>, following: Option<u64>) -> Result<Option<Ruling>> {
        if let Some((receipt, state)) = self.keyed(attempt)? {
            // The key says that this is the same write, so it must not become a second one.
            return Ok(self
                .retry_by_key(attempt, receipt)?
                .or(Some(Ruling::Stale(replay(receipt, Some(state))))));
        }
        let watched = self.watched(attempt.slot)?.into_iter().map(|write| write.receipt);
        let mut receipts: Vec<_> = watched.chain(following).collect();
        receipts.sort_unstable();
        for receipt in receipts.into_iter().rev() {
            if let Some(earlier) = self.earlier(attempt, receipt)?
                && (&earlier.key, &attempt.keyed_claim) == (&None, &None)
                && (earlier.joinable || following == Some(receipt))
                && !earlier.superseded
                && self.status.now <= earlier.expires_at
            {
                return self.resume(attempt, earlier);
            }
        }
        Ok(None)
    }

    fn earlier(&mut self, attempt: &Attempt, receipt: u64) -> Result<Option<Earlier>> {
        let row = self.query_one(
            "SELECT idempotency, gate, state, outcome, superseded, joinable, expires_at
             FROM effects WHERE receipt = ?1 AND claim = ?2",
            params![receipt, &attempt.retry_claim.to_string()],
        )?;
        let Some(mut row) = row else { return Ok(None) };
        Ok(Some(Earlier {
            receipt,
            key: row.opt_text()?,
            gate: row.int()?,
            state: row.parse()?,
            outcome: row.opt_count()?,
            superseded: row.flag()?,
            joinable: row.flag()?,
            expires_at: row.time()?,
        }))
    }

    fn resume(&mut self, attempt: &Arc<Attempt>, earlier: Earlier) -> Result<Option<Ruling>> {
        let Earlier { receipt, state, .. } = earlier;
        if state == EffectState::Admitted {
            if !self.abandon_if_left(earlier.gate, receipt)? {
                return Ok(Some(Ruling::InFlight { receipt }));
            }
        } else if let Some(seq) =
            earlier.outcome.filter(|_| state.is_settled() && state != EffectState::NotApplied)
            && let Some(answer) = serde_json::from_str::<OutcomeRecord>(&self.record(seq)?)?.answer
        {
            self.execute("UPDATE effects SET joinable = 0 WHERE receipt = ?1", params![receipt])?;
            return Ok(Some(Ruling::Answered { receipt, answer }));
        }

        let never_arrived = state == EffectState::NotApplied;
        if earlier.superseded || !(never_arrived || attempt.effect == Effect::Repeatable) {
            return Ok(None);
        }
        let Some(admitted_at) = self.still_valid(attempt, receipt)? else { return Ok(None) };
        self.transition(
            receipt,
            &Outcome::untold(EffectState::Admitted, "the caller's retry brought the bytes again"),
        )?;
        self.execute(
            "UPDATE effects SET gate = ?2, watched = 1 WHERE receipt = ?1",
            params![receipt, self.context.gate],
        )?;
        self.admitted = true;
        Ok(Some(Ruling::Admitted(Admission {
            attempt: attempt.clone(),
            verdict: Verdict::execute(),
            held: Some(self.context.in_flight.hold(receipt)),
            retry: true,
            in_doubt_since: (!never_arrived).then_some(admitted_at),
        })))
    }

    /// When `receipt` was admitted, if its pass would still execute but for having been spent.
    fn still_valid(&mut self, attempt: &Attempt, receipt: u64) -> Result<Option<Timestamp>> {
        let text = self.record(receipt)?;
        // A pass that cannot be read strictly authorizes nothing more.
        let Ok(mut record) = json::parse(text.as_bytes(), json::RECORD_DEPTH) else {
            return Ok(None);
        };
        let (at, pass) = (Timestamp::deserialize(&record["at"])?, json::take(&mut record, "pass"));
        // The quota has been charged once already.
        let evidence =
            Evidence { quota: Some((Quota::default(), Usage::default())), ..self.evidence() };
        let verdict = self
            .unfenced()
            .and_then(|()| SignedPass::from_parts(pass.unwrap_or_default(), &record["envelope"]))
            .and_then(|signed| self.context.options.trust.verify(signed))
            .and_then(|pass| evaluate(&pass, &attempt.action, &attempt.holder, &evidence));
        Ok(verdict.ok().map(|()| at))
    }
}

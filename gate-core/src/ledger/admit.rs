//! Admission: gather the evidence, evaluate, consume, and write the receipt.

use std::sync::Arc;

use super::Ledger;
use super::admission::{Admission, Attempt, Effect, Offer, Ruling};
use super::db::{LedgerError, Result, Row, params};
use super::effects::Watched;
use super::prepared::PreparedEnd;
use super::txn::Txn;
use crate::evaluate::{Evidence, NonceState, evaluate, replay};
use crate::pass::Pass;
use crate::record::{DecisionRecord, Kind, Mode, PassSource, QuotaCharge, SnapshotNote};
use crate::{Digest, Quota, Reason, SignedPass, Usage, Verdict, VerifiedPass, abridge, time};

impl Ledger {
    /// Decides an attempt. Whatever it consumed and recorded is durable when this returns.
    pub async fn admit(&self, attempt: &Arc<Attempt>, offer: Offer) -> Result<Ruling> {
        let attempt = attempt.clone();
        self.writer
            .run_for_agent(move |txn| match (attempt.clone(), &offer) {
                (attempt, Offer::Pass { pass, source, replaceable }) => {
                    let others = txn.watched(attempt.slot)?;
                    txn.judge(attempt, pass, *source, *replaceable, &others)
                }
                (attempt, Offer::Presumed(pass)) => txn.judge_presumed(attempt, pass),
                (attempt, Offer::Refusal { verdict, source }) => {
                    txn.conclude(attempt, *source, verdict.clone())
                }
            })
            .await
    }

    /// In shadow mode, lets an attempt through although no receipt could be written.
    pub fn waive(&self, attempt: &Arc<Attempt>, verdict: Verdict) -> Result<Admission, Verdict> {
        if self.options.mode == Mode::Enforce || attempt.effect == Effect::Nothing {
            return Err(verdict);
        }
        Ok(Admission {
            attempt: attempt.clone(),
            verdict,
            held: None,
            retry: false,
            in_doubt_since: None,
        })
    }
}

impl Txn<'_> {
    fn judge_presumed(&mut self, attempt: Arc<Attempt>, pass: &VerifiedPass) -> Result<Ruling> {
        let others = self.watched(attempt.slot)?;
        if self.status.may_have_leads(&attempt) || !others.is_empty() {
            let detail = "a prepared pass or an earlier admission may come first";
            return Ok(Ruling::Stale(Verdict::new(Reason::PassMissing, detail)));
        }
        self.judge(attempt, pass, PassSource::Inline, true, &others)
    }

    /// `others` are the watched writes to the same place.
    fn judge(
        &mut self,
        attempt: Arc<Attempt>,
        pass: &VerifiedPass,
        source: PassSource,
        replaceable: bool,
        others: &[Watched],
    ) -> Result<Ruling> {
        let (nonce, pass_id_used_by) = self.spent(pass)?;
        if let NonceState::Spent { receipt, .. } = nonce
            && pass_id_used_by == Some(pass.signed().hash())
            && let Some(ruling) = self.retry_by_key(&attempt, receipt)?
        {
            return Ok(ruling);
        }

        // A request with the same key may have been admitted since this one looked for it.
        if source != PassSource::Header
            && let Some((receipt, state)) = self.keyed(&attempt)?
        {
            return Ok(Ruling::Stale(replay(receipt, Some(state))));
        }

        let unsettled =
            others.iter().find(|other| !other.state.is_settled() && source != PassSource::Inline);
        let quota = self.quota(pass)?;
        let evidence = Evidence {
            nonce,
            pass_id_used_by,
            quota,
            unsettled_write: unsettled.map(|other| other.receipt),
            ..self.evidence()
        };
        let verdict = match self
            .unfenced()
            .and_then(|()| evaluate(pass, &attempt.action, &attempt.holder, &evidence))
        {
            Ok(()) => Verdict::execute(),
            Err(verdict) => verdict,
        };

        if let Some(end) = PreparedEnd::after(verdict.reason, source) {
            self.end_prepared(attempt.claim, &pass.pass_id, end)?;
        }
        if self.status.fenced.is_none() && falls_through(verdict.reason, source, replaceable) {
            return Ok(Ruling::Stale(verdict));
        }
        let charge = if verdict.executes() { self.consume(pass, &attempt, quota)? } else { None };
        self.record_decision(attempt, Some(pass), source, verdict, charge)
    }

    /// Records a verdict that was reached without the ledger.
    fn conclude(
        &mut self,
        attempt: Arc<Attempt>,
        source: PassSource,
        verdict: Verdict,
    ) -> Result<Ruling> {
        // Only `judge` may execute, whatever a caller or a remote issuer puts in a refusal.
        let verdict = if verdict.executes() {
            Verdict::new(Reason::PassMissing, "no pass was offered")
        } else {
            verdict
        };
        self.record_decision(attempt, None, source, verdict, None)
    }

    /// The evidence that does not depend on the pass.
    pub(super) fn evidence(&self) -> Evidence<'_> {
        Evidence {
            clock: self.clock,
            now: self.status.now,
            domain: &self.status.domain,
            domain_since: self.status.domain_since,
            snapshot: self.status.snapshot.as_deref(),
            nonce: NonceState::Unused,
            pass_id_used_by: None,
            quota: None,
            unsettled_write: None,
        }
    }

    pub(super) fn unfenced(&self) -> Result<(), Verdict> {
        let Some(why) = &self.status.fenced else { return Ok(()) };
        let detail =
            format!("{why}; it spends nothing until an operator runs `zerogate ledger new-domain`");
        Err(Verdict::new(Reason::DomainMismatch, detail))
    }

    /// The state of a pass's nonce, and the hash of whichever pass used its id.
    pub(super) fn spent(&mut self, pass: &Pass) -> Result<(NonceState, Option<Digest>)> {
        let rows = self.query(
            "SELECT 'nonce', pass_hash, spent.receipt, state FROM spent LEFT JOIN effects USING (receipt)
             WHERE issuer = ?1 AND workspace = ?2 AND nonce = ?3
             UNION ALL
             SELECT 'pass_id', pass_hash, NULL, NULL FROM spent WHERE issuer = ?1 AND workspace = ?2 AND pass_id = ?4",
            params![&pass.issuer.id, &pass.holder.workspace_id, &pass.nonce, &pass.pass_id],
        )?;
        let (mut nonce, mut pass_id_used_by) = (NonceState::Unused, None);
        for mut row in rows {
            match (row.text()?.as_str(), row.parse()?, row.opt_count()?, row.opt_parse()?) {
                ("pass_id", hash, ..) => pass_id_used_by = Some(hash),
                (_, _, Some(receipt), outcome) => nonce = NonceState::Spent { receipt, outcome },
                (_, _, None, _) => nonce = NonceState::Cancelled,
            }
        }
        Ok((nonce, pass_id_used_by))
    }

    /// Uses up a pass's nonce and id. Without a `receipt`, that cancels it.
    pub(super) fn spend(&mut self, signed: &SignedPass, receipt: Option<u64>) -> Result<()> {
        let pass = signed.pass();
        self.execute(
            "INSERT INTO spent (issuer, workspace, nonce, pass_id, pass_hash, expires_at, receipt)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)",
            params![
                &pass.issuer.id,
                &pass.holder.workspace_id,
                &pass.nonce,
                &pass.pass_id,
                &signed.hash().to_string(),
                pass.validity.expires_at,
                receipt
            ],
        )
    }

    fn quota(&mut self, pass: &VerifiedPass) -> Result<Option<(Quota, Usage)>> {
        let Some(key) = &pass.budget.aggregate_key else { return Ok(None) };
        let Some(&quota) = self.context.options.quotas.get(key) else { return Ok(None) };
        if let Some(&used) = self.charged.get(key) {
            return Ok(Some((quota, used)));
        }
        let row =
            self.query_one(Usage::QUERY, params![key, quota.window_start(self.status.now)])?;
        Ok(Some((quota, Usage::read(row)?)))
    }

    fn consume(
        &mut self,
        pass: &VerifiedPass,
        attempt: &Attempt,
        quota: Option<(Quota, Usage)>,
    ) -> Result<Option<QuotaCharge>> {
        self.spend(pass.signed(), Some(self.next().0))?;
        let (Some(key), Some((quota, used))) = (&pass.budget.aggregate_key, quota) else {
            return Ok(None);
        };
        let Usage { actions, bytes } = used.plus(attempt.action.body_bytes());
        self.charged.insert(key.clone(), Usage { actions, bytes });
        Ok(Some(QuotaCharge {
            actions,
            actions_limit: quota.actions,
            bytes,
            bytes_limit: quota.bytes,
            key: key.clone(),
            window_start: quota.window_start(self.status.now),
        }))
    }

    fn record_decision(
        &mut self,
        attempt: Arc<Attempt>,
        pass: Option<&VerifiedPass>,
        source: PassSource,
        verdict: Verdict,
        quota: Option<QuotaCharge>,
    ) -> Result<Ruling> {
        let (mode, now, (receipt, prev)) =
            (self.context.options.mode, self.status.now, self.next());
        let refused =
            attempt.effect == Effect::Nothing || !(verdict.executes() || mode == Mode::Shadow);
        let bounded = refused && !verdict.executes();
        if bounded && !self.context.allowances.take(&attempt.holder, now) {
            self.count_refusal(&attempt.holder, verdict.reason)?;
            return Ok(Ruling::Refused { receipt: Ruling::COUNTED, verdict });
        }
        let approval = pass.and_then(|pass| pass.authority.approval.as_ref());
        let record = DecisionRecord {
            abridged: None,
            action: &attempt.action,
            approver: approval.map(|approval| approval.approver.as_str()),
            at: now,
            decision: verdict.reason.decision(),
            detail: &verdict.detail,
            domain: &self.status.domain,
            envelope: pass.map(|pass| pass.signed().envelope()),
            fingerprint: attempt.action.fingerprint(),
            holder: &attempt.holder,
            issuer_key: pass.map(|pass| pass.key().to_base64()),
            kind: Kind::Decision,
            mode,
            pass_source: source,
            prev,
            quota,
            reason: verdict.reason,
            receipt,
            request: &attempt.note,
            review: approval.map(|approval| approval.review.as_str()).or(verdict.review.as_deref()),
            seq: receipt,
            snapshot: self.status.snapshot.as_deref().map(|snapshot| SnapshotNote {
                epoch: &snapshot.bindings.epoch,
                lease_until: snapshot.lease_until,
                policy_digest: &snapshot.bindings.policy_digest,
                sequence: snapshot.sequence,
                staleness_bound_ms: time::millis(now.since(snapshot.issued_at)).unsigned_abs(),
                state_digest: &snapshot.bindings.state_digest,
            }),
            units: verdict.executes().into(),
        };
        let signed = pass.map(VerifiedPass::signed);
        let body = if bounded {
            abridge::refusal(record, signed)
                .map_err(|error| LedgerError::Refused(error.to_string()))?
        } else {
            record.text(signed.map(SignedPass::text))?
        };
        self.append(body)?;

        if refused {
            return Ok(Ruling::Refused { receipt, verdict });
        }
        let valid_until = pass.filter(|_| verdict.executes()).map(|pass| pass.validity.expires_at);
        self.supersede(&attempt)?;
        self.open_effect(receipt, &attempt, valid_until)?;
        let held = Some(self.context.in_flight.hold(receipt));
        Ok(Ruling::Admitted(Admission {
            attempt,
            verdict,
            held,
            retry: false,
            in_doubt_since: None,
        }))
    }
}

impl Usage {
    /// A row that was last charged before the window began counts as nothing.
    pub(super) const QUERY: &str =
        "SELECT actions, bytes FROM quotas WHERE name = ?1 AND last_at >= ?2";

    pub(super) fn read(row: Option<Row>) -> Result<Self> {
        row.map_or(Ok(Self::default()), |mut row| {
            Ok(Self { actions: row.count()?, bytes: row.count()? })
        })
    }
}

/// Whether to look for another pass, and not record this verdict.
fn falls_through(reason: Reason, source: PassSource, replaceable: bool) -> bool {
    use Reason::*;
    match (source, reason) {
        // A fresh pass would get the same answer, or would undo what the operator meant.
        (
            PassSource::Prepared,
            LocalCommitSatisfied | QuotaExhausted | FreshnessLapsed | PassRevoked,
        ) => false,
        (PassSource::Prepared, SlotConflict) => replaceable,
        (PassSource::Prepared, _) => true,
        // The gate is a moment behind its issuer, or the approval in the pass had been used.
        (
            PassSource::Inline,
            PolicyChanged
            | StateChanged
            | RevocationEpochChanged
            | FreshnessLapsed
            | DomainMismatch
            | ReplayNonceSeen,
        ) => replaceable,
        _ => false,
    }
}

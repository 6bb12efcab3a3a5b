//! Every decision gets one log line and one count, here.

use gate_core::ledger::{Attempt, Effect, Offer, Ruling};
use gate_core::record::{PassSource, RequestNote};
use gate_core::{Action, Reason, Verdict};

use super::reply::Reply;
use super::{Call, Gate};
use crate::azure;
use crate::problem::Problem;

impl Gate {
    pub(super) fn announce(
        &self,
        call: Call,
        action: Option<&Action>,
        verdict: &Verdict,
        receipt: Option<u64>,
    ) {
        let (decision, reason, mode) = (
            verdict.reason.decision().as_str(),
            verdict.reason.as_str(),
            self.config.mode.as_str(),
        );
        let operation = action.map_or("unknown", |action| &action.operation);
        self.metrics.decisions.with_label_values(&[decision, reason, mode]).inc();
        self.metrics.operations.with_label_values(&[operation, decision]).inc();
        tracing::info!(
            decision,
            reason,
            mode,
            receipt,
            agent = call.holder.agent_id,
            workspace = call.holder.workspace_id,
            operation,
            target = action.map(|action| &action.target),
            subject = action.map(|action| &action.subject),
            bytes = action.map(|action| action.body_bytes()),
            detail = Some(&verdict.detail).filter(|detail| !detail.is_empty()),
            elapsed_us = u64::try_from(call.arrived.elapsed().as_micros()).ok(),
            "decision"
        );
    }

    /// Answers a request that ends before it has an action.
    pub(super) async fn refuse(&self, call: Call<'_>, problem: Problem) -> Reply {
        let Some(reason) = problem.reason else { return self.fail(&problem) };
        let verdict = Verdict::new(reason, &*problem.detail);
        // Overload is refused without a receipt, since writing one is more load.
        let action = (reason != Reason::Overloaded)
            .then(|| azure::placeholder(call.head, call.addressing).ok())
            .flatten();
        let receipt = match &action {
            Some(action) => {
                self.record_refusal(call, action, &verdict, RequestNote::default()).await
            }
            None => None,
        };
        self.announce(call, action.as_ref(), &verdict, receipt);
        Reply::problem(&Problem { detail: verdict.detail, ..problem }, receipt, None)
            .decided(reason, receipt)
    }

    /// Writes the receipt of a refusal after which nothing is sent, if the ledger can.
    pub(super) async fn record_refusal(
        &self,
        call: Call<'_>,
        action: &Action,
        verdict: &Verdict,
        note: RequestNote,
    ) -> Option<u64> {
        let attempt = Attempt::new(action.clone(), call.holder.clone(), Effect::Nothing, note);
        match self
            .ledger
            .admit(&attempt, Offer::Refusal { verdict: verdict.clone(), source: PassSource::None })
            .await
        {
            Ok(Ruling::Refused { receipt, .. }) => self.receipt_of(receipt),
            _ => None,
        }
    }

    /// The receipt of a refusal, unless the ledger only counted it.
    pub(super) fn receipt_of(&self, refusal: u64) -> Option<u64> {
        self.metrics.counted_refusals.inc_by((refusal == Ruling::COUNTED).into());
        (refusal != Ruling::COUNTED).then_some(refusal)
    }

    /// Answers a request that gets no verdict, or has no known holder to give one to.
    pub(super) fn fail(&self, problem: &Problem) -> Reply {
        self.metrics.failures.with_label_values(&[&problem.code]).inc();
        tracing::warn!(code = &*problem.code, detail = problem.detail, "request failed");
        problem
            .reason
            .into_iter()
            .fold(Reply::problem(problem, None, None), |reply, reason| reply.decided(reason, None))
    }
}

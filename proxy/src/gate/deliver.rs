//! Sends an admission, and records what became of it.

use std::time::{Duration, Instant};

use gate_core::ledger::{Admission, Effect, Outcome};
use gate_core::record::{Answer, EffectState};
use gate_core::{Clock, SystemClock, Timestamp, faults};

use super::reply::Reply;
use super::{Call, Gate, Gone};
use crate::azure::scrub::Urls;
use crate::azure::{self, Place, RECORDED_HEADERS, Source};
use crate::problem::Problem;
use crate::upstream::{Credentials, Failure, Finding, Payload, Response};

/// A request that waited longer than this, for a person or a lock, looks for a newer token.
const CREDENTIAL_AGE: Duration = Duration::from_secs(1);

impl Gate {
    pub(super) async fn deliver(
        &self,
        call: Call<'_>,
        admission: Admission,
        payload: Payload<'_>,
        mut credentials: Credentials,
        gone: Gone<'_>,
    ) -> Reply {
        let action = admission.action();
        if call.arrived.elapsed() > CREDENTIAL_AGE && matches!(payload, Payload::Action(..)) {
            credentials = self
                .upstream
                .credentials(&Place::of(action).account, Source::of(action).as_ref())
                .await
                .unwrap_or(credentials);
        }
        self.metrics.dispatch.observe(call.arrived.elapsed().as_secs_f64());
        faults::kill_point("before_send");
        let started = Instant::now();
        let (sent, in_doubt_since) = self.send(&admission, payload, &credentials).await;
        self.metrics.upstream.observe(started.elapsed().as_secs_f64());
        faults::kill_point("after_send");

        let (mut reply, mut outcome) = match sent {
            Ok(response) => self.answered(call, &admission, response, in_doubt_since).await,
            Err(failure) => undelivered(
                &failure.cause,
                failure.may_have_arrived || in_doubt_since.is_some(),
                &admission,
            ),
        };
        if reply.head.status.is_success() && reply.head.headers.contains_key("x-ms-blob-type") {
            let overrides = azure::sas_overrides(call.head).unwrap_or_default().into_iter();
            reply =
                overrides.fold(reply, |reply, (name, value)| reply.with(name, value.into_bytes()));
        }
        let (receipt, writes) = (admission.receipt(), admission.effect().writes());
        outcome.told &= !(writes && gone());
        outcome.read_back =
            self.config.recovery.verify_writes && writes && outcome.state == EffectState::Delivered;
        reply = reply
            .judged(admission.verdict(), receipt)
            .with("x-zerogate-outcome", outcome.state.as_str());
        if admission.is_retry() {
            reply = reply.with("x-zerogate-retry", "completed");
        }
        reply.tells.extend(receipt.filter(|_| writes && outcome.told));
        self.metrics.count_outcome(outcome.state, action);
        self.ledger.report(admission, outcome);
        reply
    }

    /// Also returns since when an earlier copy of the request may have arrived, if one may.
    async fn send(
        &self,
        admission: &Admission,
        payload: Payload<'_>,
        credentials: &Credentials,
    ) -> (Result<Response, Failure>, Option<Timestamp>) {
        let (sent_at, earlier) = (SystemClock.now(), admission.in_doubt_since());
        match self.upstream.send(admission, payload, credentials, false).await {
            // An append may have arrived on a connection that broke, so it is never sent again.
            Err(failure)
                if failure.stale_connection
                    && admission.effect() != Effect::Once
                    && self.ledger.may_resend(admission).await =>
            {
                self.metrics.retries.with_label_values(&["resent"]).inc();
                (
                    self.upstream.send(admission, payload, credentials, true).await,
                    earlier.or(Some(sent_at)),
                )
            }
            first => (first, earlier),
        }
    }

    async fn answered(
        &self,
        call: Call<'_>,
        admission: &Admission,
        response: Response,
        in_doubt_since: Option<Timestamp>,
    ) -> (Reply, Outcome) {
        let recorded = RECORDED_HEADERS.iter().filter_map(|&name| {
            Some((name.to_owned(), response.header(name).filter(|v| v.len() <= 256)?.to_owned()))
        });
        let answer = Answer { status: response.status(), headers: recorded.collect() };
        let mut state = match answer.status {
            200..300 => EffectState::Delivered,
            300..500 => EffectState::Rejected,
            _ if response.is_busy() && in_doubt_since.is_none() => EffectState::NotApplied,
            _ if azure::changes_nothing_unanswered(admission.action()) => EffectState::NotApplied,
            _ => EffectState::Pending,
        };
        let action = admission.action();
        // A second copy is refused when the first has landed: the blob exists, or is gone.
        if let Some(since) =
            in_doubt_since.filter(|_| state == EffectState::Rejected && admission.effect().writes())
        {
            match Box::pin(self.find(action, admission.receipt(), since)).await {
                Ok(Finding::Applied(answer)) => {
                    let reply = Reply::recorded(&answer, action);
                    return (
                        reply,
                        Outcome {
                            answer: Some(answer),
                            told: true,
                            ..Outcome::untold(EffectState::Verified, "an earlier copy had arrived")
                        },
                    );
                }
                Ok(Finding::Absent(_)) => {}
                // The caller knows that it retried, and reads the refusal in that light.
                _ if admission.is_retry() => state = EffectState::Unresolved,
                _ => {
                    return undelivered(
                        &format!("a second copy was refused with {}", answer.status),
                        true,
                        admission,
                    );
                }
            }
        }
        let listing =
            match &*action.operation {
                "list_blobs" | "list_containers" | "find_blobs_by_tags" => true,
                // A request that was not understood may be a listing too.
                "unsupported" => {
                    response.header("x-ms-blob-type").is_none() && call.head.method == "GET"
                }
                _ => false,
            } && !response.header("content-type").is_some_and(|kind| kind.contains("arrow"));
        let urls = || Urls::new(call.addressing, call.secure, &Place::of(action).account);
        let streamed = admission.effect() == Effect::Read || action.operation == "unsupported";
        let told = answer.status < 500;
        let reply = Reply::relay(response, streamed, listing, urls).await;
        (reply, Outcome { answer: Some(answer), told, ..Outcome::untold(state, "") })
    }
}

fn undelivered(cause: &str, may_have_arrived: bool, admission: &Admission) -> (Reply, Outcome) {
    let (state, code, detail) = if may_have_arrived
        && azure::changes_nothing_unanswered(admission.action())
    {
        let detail =
            format!("the storage service gave no answer ({cause}), and nothing has changed");
        (EffectState::NotApplied, "ZeroGateUpstreamUnreachable", detail)
    } else if may_have_arrived {
        let detail = format!(
            "the storage service gave no clear answer ({cause}), so the action may or may not have happened"
        );
        (EffectState::Pending, "ZeroGateOutcomePending", detail)
    } else {
        let detail = format!("cannot reach the storage service ({cause}), so nothing has changed");
        (EffectState::NotApplied, "ZeroGateUpstreamUnreachable", detail)
    };
    tracing::warn!(code, detail, receipt = admission.receipt(), "delivery failed");
    let risky = state == EffectState::Pending && admission.effect() == Effect::Once;
    let advice = if risky {
        "Look at the blob before you send it again: it could happen twice"
    } else {
        "Send the same request again"
    };
    (
        Reply::problem(&Problem::new(503, code, format!("{detail}. {advice}")), None, None),
        Outcome::untold(state, detail),
    )
}

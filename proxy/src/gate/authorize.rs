//! A request finds its pass: in its header, among the prepared ones, or from the issuer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use gate_core::ledger::{Admission, Attempt, LedgerError, Offer, Ruling};
use gate_core::record::{Mode, PassSource};
use gate_core::{Action, Clock, Reason, SignedPass, SystemClock, Verdict, VerifiedPass};
use issuer::ReviewState;
use issuer::protocol::{MintRequest, ReviewRef};

use super::reply::Reply;
use super::{Call, Gate, Gone};
use crate::azure;
use crate::spool::Body;

pub(super) const PASS_HEADER: &str = "x-zerogate-pass";
/// A pass can go stale between minting and admission. The last try's verdict stands.
const MINT_TRIES: u32 = 3;
const FLIGHT_POLL: Duration = Duration::from_millis(25);
const REVIEW_POLL: Duration = Duration::from_millis(200);

pub(super) enum Authorized {
    Send(Admission),
    Done(Reply),
}

type Ruled = Result<Ruling, LedgerError>;

impl Gate {
    pub(super) async fn authorize(
        &self,
        call: Call<'_>,
        attempt: &Arc<Attempt>,
        body: &Body,
        gone: Gone<'_>,
    ) -> Authorized {
        let ruling = match call.single(PASS_HEADER) {
            Ok(Some(header)) => Box::pin(self.with_header(attempt, header, gone)).await,
            Ok(None) => match self.presume_inline(call, attempt).await {
                Some(ruling) => ruling,
                None => Box::pin(self.without_header(call, attempt, body, gone)).await,
            },
            Err(repeated) => {
                self.decline(
                    attempt,
                    Verdict::new(Reason::PassMalformed, repeated.detail),
                    PassSource::Header,
                )
                .await
            }
        };
        self.conclude(call, attempt, ruling)
    }

    /// Logs and counts a ruling, and turns it into what happens next.
    pub(super) fn conclude(&self, call: Call, attempt: &Arc<Attempt>, ruling: Ruled) -> Authorized {
        let unrecorded = |verdict| match self.ledger.waive(attempt, verdict) {
            Ok(admission) => Ok(admission),
            Err(verdict) => Err((verdict, None)),
        };
        let decided = match ruling {
            Ok(Ruling::Admitted(admission)) if admission.is_retry() => {
                self.metrics.retries.with_label_values(&["completed"]).inc();
                return Authorized::Send(admission);
            }
            Ok(Ruling::Answered { receipt, answer }) => {
                self.metrics.retries.with_label_values(&["answered"]).inc();
                let reply = Reply::recorded(&answer, attempt.action())
                    .judged(&Verdict::execute(), Some(receipt))
                    .with("x-zerogate-retry", "answered");
                return Authorized::Done(Reply { tells: vec![receipt], ..reply });
            }
            Ok(Ruling::Admitted(admission)) => Ok(admission),
            Ok(Ruling::Refused { receipt, verdict }) => Err((verdict, self.receipt_of(receipt))),
            Ok(Ruling::Stale(verdict)) => unrecorded(verdict),
            Ok(Ruling::InFlight { receipt }) => unrecorded(Verdict::new(
                Reason::Overloaded,
                format!("the same write, receipt {receipt}, is still being delivered"),
            )),
            Err(error @ LedgerError::Busy) => {
                unrecorded(Verdict::new(Reason::Overloaded, error.to_string()))
            }
            Err(error) => unrecorded(Verdict::new(Reason::LedgerUnavailable, error.to_string())),
        };
        match decided {
            Ok(admission) => {
                self.announce(
                    call,
                    Some(attempt.action()),
                    admission.verdict(),
                    admission.receipt(),
                );
                Authorized::Send(admission)
            }
            Err((verdict, receipt)) => {
                self.announce(call, Some(attempt.action()), &verdict, receipt);
                Authorized::Done(Reply::refusal(&verdict, receipt))
            }
        }
    }

    /// The header's verdict is final.
    async fn with_header(&self, attempt: &Arc<Attempt>, header: &[u8], gone: Gone<'_>) -> Ruled {
        let pass = match self.decode(header).and_then(|signed| self.authority.trust.verify(signed))
        {
            Ok(pass) => pass,
            Err(verdict) => return self.decline(attempt, verdict, PassSource::Header).await,
        };
        let started = Instant::now();
        loop {
            match self.offer(attempt, &pass, PassSource::Header, false).await? {
                Ruling::InFlight { .. } if self.keep_waiting(started, gone).await => {}
                ruling => return Ok(ruling),
            }
        }
    }

    /// The request's own pass, if it has one that a trusted issuer signed.
    pub(super) fn header_pass(&self, call: Call) -> Option<VerifiedPass> {
        self.authority.trust.verify(self.decode(call.single(PASS_HEADER).ok()??).ok()?).ok()
    }

    fn decode(&self, header: &[u8]) -> Result<SignedPass, Verdict> {
        let limits = &self.config.limits;
        let malformed = |detail: String| Verdict::new(Reason::PassMalformed, detail);
        let text = BASE64_URL_SAFE_NO_PAD
            .decode(header)
            .map_err(|_| malformed(format!("{PASS_HEADER} is not unpadded base64url")))?;
        if text.len() > limits.pass.as_usize() {
            return Err(malformed(format!(
                "the pass is larger than the limit of {} (limits.pass)",
                limits.pass
            )));
        }
        SignedPass::parse(
            text.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&text),
            limits.pass_depth.into(),
        )
    }

    fn mints_inline(&self) -> bool {
        self.config.issuer.inline.unwrap_or(true)
    }

    /// The short way for the usual request: no retry, nothing prepared, and no person needed. The
    /// ledger checks the first two in its transaction. `None` has changed nothing.
    async fn presume_inline(&self, call: Call<'_>, attempt: &Arc<Attempt>) -> Option<Ruled> {
        let cheap_to_mint = self.mints_inline() && self.authority.is_local();
        if !cheap_to_mint || self.ledger.status().may_have_leads(attempt) {
            return None;
        }
        let request =
            MintRequest { without_review: true, ..self.mint_request(call, attempt.action()) };
        let started = Instant::now();
        let pass = self.authority.mint(&request).await.ok()?;
        let minted = Instant::now();
        self.metrics.issue.observe((minted - started).as_secs_f64());
        // The clone leaves the freeing of the pass to this thread, and not to the ledger's.
        let ruling = self.ledger.admit(attempt, Offer::Presumed(pass.clone())).await;
        if matches!(ruling, Ok(Ruling::Stale(_))) {
            return None;
        }
        self.metrics.commit.observe(minted.elapsed().as_secs_f64());
        Some(ruling)
    }

    async fn without_header(
        &self,
        call: Call<'_>,
        attempt: &Arc<Attempt>,
        body: &Body,
        gone: Gone<'_>,
    ) -> Ruled {
        let leads = self.ledger.leads(attempt).await?;
        if (leads.joinable || attempt.has_key())
            && let Some(ruling) = self.join(attempt, gone).await?
        {
            return Ok(ruling);
        }
        let inline = self.mints_inline();
        let mut detail = "no pass came with the request, and none is prepared for it".to_owned();
        for signed in leads.prepared {
            let stale = match self.authority.trust.verify(signed.clone()) {
                Ok(pass) => match self.offer(attempt, &pass, PassSource::Prepared, inline).await? {
                    Ruling::Stale(verdict) => verdict,
                    ruling => return Ok(ruling),
                },
                Err(verdict) => self.ledger.discard_prepared(&signed).await.map(|()| verdict)?,
            };
            // An identical request may have taken the pass a moment ago.
            if stale.reason == Reason::ReplayNonceSeen
                && let Some(ruling) = self.join(attempt, gone).await?
            {
                return Ok(ruling);
            }
            detail = format!("the pass that was prepared for it is stale ({stale})");
        }
        if !inline {
            return self
                .decline(attempt, Verdict::new(Reason::PassMissing, detail), PassSource::None)
                .await;
        }

        let mut tries = 1;
        loop {
            let request = MintRequest {
                preview: self.preview(attempt.action(), body).await,
                ..self.mint_request(call, attempt.action())
            };
            let pass = match self.mint(call, request, gone).await {
                Ok(pass) => pass,
                Err(verdict) => return self.decline(attempt, verdict, PassSource::None).await,
            };
            match self.offer(attempt, &pass, PassSource::Inline, tries < MINT_TRIES).await? {
                Ruling::Stale(verdict) if verdict.reason == Reason::ReplayNonceSeen => {
                    if let Some(ruling) = self.join(attempt, gone).await? {
                        return Ok(ruling);
                    }
                }
                Ruling::Stale(_) => drop(self.authority.sync(false).await),
                ruling => return Ok(ruling),
            }
            if tries == MINT_TRIES {
                return Err(LedgerError::Busy);
            }
            tries += 1;
        }
    }

    /// Joins the first admission of a retry, waiting for it if it is still being delivered.
    async fn join(
        &self,
        attempt: &Arc<Attempt>,
        gone: Gone<'_>,
    ) -> Result<Option<Ruling>, LedgerError> {
        // Of two callers that race for one conditional write, only one may be told that it won.
        // So a second joins only if the first turns out to have hung up.
        let conditional = azure::has_one_winner(attempt.action());
        let (started, mut following) = (Instant::now(), None);
        loop {
            match self.ledger.join(attempt, following).await? {
                Some(Ruling::InFlight { receipt }) if self.keep_waiting(started, gone).await => {
                    following = (!conditional).then_some(receipt)
                }
                Some(Ruling::Stale(verdict)) => {
                    return self.decline(attempt, verdict, PassSource::None).await.map(Some);
                }
                ruling => return Ok(ruling),
            }
        }
    }

    async fn keep_waiting(&self, started: Instant, gone: Gone<'_>) -> bool {
        tokio::time::sleep(FLIGHT_POLL).await;
        started.elapsed() < self.config.limits.upstream_timeout.0 && !gone()
    }

    async fn offer(
        &self,
        attempt: &Arc<Attempt>,
        pass: &VerifiedPass,
        source: PassSource,
        replaceable: bool,
    ) -> Ruled {
        let timer = self.metrics.commit.start_timer();
        let ruling = self
            .ledger
            .admit(attempt, Offer::Pass { pass: pass.clone(), source, replaceable })
            .await?;
        drop(timer);
        let ended = match &ruling {
            Ruling::Admitted(admission) => admission.verdict().executes(),
            Ruling::Stale(verdict) => verdict.reason == Reason::ReplayNonceSeen,
            // Otherwise the next request would get a new pass under the same approval.
            Ruling::Refused { verdict, .. } => verdict.reason == Reason::PassRevoked,
            _ => false,
        };
        if ended {
            self.authority.end_approval(pass, matches!(ruling, Ruling::Refused { .. })).await;
        }
        Ok(ruling)
    }

    /// Has the ledger record that there is no usable pass.
    pub(super) async fn decline(
        &self,
        attempt: &Arc<Attempt>,
        verdict: Verdict,
        source: PassSource,
    ) -> Ruled {
        let _timer = self.metrics.commit.start_timer();
        self.ledger.admit(attempt, Offer::Refusal { verdict, source }).await
    }

    pub(super) fn mint_request(&self, call: Call, action: &Action) -> MintRequest {
        MintRequest {
            operation_id: String::new(),
            holder: (**call.holder).clone(),
            action: action.clone(),
            domain: self.ledger.status().domain.clone(),
            not_before: None,
            scope: None,
            preview: None,
            // Policy may have changed since it said that this copy needs no person.
            without_review: self.config.mode == Mode::Shadow || azure::has_unbound_source(action),
        }
    }

    /// Asks the issuer, and holds on for a while if it wants a person.
    pub(super) async fn mint(
        &self,
        call: Call<'_>,
        mut request: MintRequest,
        gone: Gone<'_>,
    ) -> Result<VerifiedPass, Verdict> {
        let wanted = request.not_before;
        loop {
            // Our clock says when validity begins, so the pass works at once if the issuer's is ahead.
            let now = SystemClock.now();
            (request.operation_id, request.not_before) =
                (gate_core::ordered_id("op", now), wanted.max(Some(now)));
            let timer = self.metrics.issue.start_timer();
            let minted = self.authority.mint(&request).await;
            drop(timer);
            match &minted {
                Err(Verdict { reason: Reason::ApprovalRequired, review: Some(id), .. })
                    if self.await_decision(call, id, gone).await => {}
                // A part of a batch may get its turn long after the caller has given up.
                Ok(pass)
                    if let Some(approval) = &pass.authority.approval
                        && call.buffered.elapsed() > REVIEW_POLL
                        && gone() =>
                {
                    let detail = "it is approved, but its caller has hung up";
                    return Err(Verdict::new(Reason::ApprovalRequired, detail)
                        .with_review(&approval.review));
                }
                _ => return minted,
            }
        }
    }

    /// Whether a person decided the review within `review.hold`.
    async fn await_decision(&self, call: Call<'_>, id: &str, gone: Gone<'_>) -> bool {
        let review = ReviewRef { id: id.to_owned(), holder: (**call.holder).clone() };
        while let Some(left) = self
            .config
            .review
            .hold
            .0
            .checked_sub(call.buffered.elapsed())
            .filter(|_| !self.drain.has_begun())
        {
            tokio::time::sleep(left.min(REVIEW_POLL)).await;
            // An approval must not be spent on a caller who would never hear of it.
            if gone() {
                break;
            }
            match self
                .authority
                .review_status(review.clone())
                .await
                .ok()
                .flatten()
                .map(|status| status.state)
            {
                Some(ReviewState::Approved | ReviewState::Rejected) => return true,
                Some(ReviewState::Open) | None => {}
                Some(_) => break,
            }
        }
        false
    }

    /// The start of the content, if previews are on and it is text that the service could read too.
    async fn preview(&self, action: &Action, body: &Body) -> Option<String> {
        let limit = self.config.review.preview.as_usize();
        if limit == 0 || action.entry("headers", "x-ms-encryption-key").is_some() {
            return None;
        }
        let bytes = body.prefix(limit).await.ok()?;
        let text = bytes.utf8_chunks().next()?.valid();
        // The limit may cut a character, which has at most four bytes.
        (bytes.len() - text.len() < 4 && !text.contains('\0')).then(|| text.to_owned())
    }
}

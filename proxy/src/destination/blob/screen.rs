//! Refuses first what can be refused without the content, so that it costs no spool and no hashing.

use gate_core::record::{Mode, RequestNote};
use gate_core::{Action, Reason, Verdict};
use issuer::policy::Known;
use issuer::protocol::{ScreenRequest, Screened};

use super::reply::Reply;
use super::{Call, Gate};
use crate::azure::{Handling, Request};
use crate::problem::Problem;

impl Gate {
    /// The refusal of a request whose body is still unread. `length` is what its head declares.
    pub(super) async fn screen_head(
        &self,
        call: Call<'_>,
        request: &Request,
        length: Option<u64>,
    ) -> Result<Option<Reply>, Problem> {
        let known = match (request.operation.handling, length) {
            (Handling::StageBlock, _) => return self.screen_block(call, request).await,
            (Handling::Content | Handling::Document, None) => Known::Place,
            // A small body costs little, and its digest is worth having in the receipt.
            (Handling::Content | Handling::Document, Some(length))
                if length > self.config.limits.memory_per_body.0 =>
            {
                Known::Head
            }
            _ => return Ok(None),
        };
        let action = request.clone().into_unread_action(length.unwrap_or(0))?;
        let verdict = self.denial(call, &action, known).await.filter(is_final);
        Ok(self.deny(call, &action, verdict).await)
    }

    /// A block is worth keeping only if some list could commit it.
    async fn screen_block(
        &self,
        call: Call<'_>,
        request: &Request,
    ) -> Result<Option<Reply>, Problem> {
        let [upload, append] = request.possible_commits()?;
        // An outside issuer's pass may come with the list alone.
        let policy_decides =
            self.config.trust.is_empty() && !self.spool.is_staging(&call.stage(&request.place));
        let mut verdict = self.revocation(call, &upload);
        if verdict.is_none()
            && policy_decides
            && self
                .denial(call, &append, Known::Place)
                .await
                .is_some_and(|verdict| is_final(&verdict))
        {
            verdict = self.denial(call, &upload, Known::Place).await.filter(is_final);
        }
        Ok(self.deny(call, &upload, verdict).await)
    }

    /// Why `action` will not be admitted, or cannot be asked about.
    pub(super) async fn denial(
        &self,
        call: Call<'_>,
        action: &Action,
        known: Known,
    ) -> Option<Verdict> {
        let from_outside = !self.config.trust.is_empty()
            && self.header_pass(call).is_some_and(|pass| pass.issuer.id != self.authority.id());
        match self.revocation(call, action) {
            None if self.config.mode == Mode::Enforce && !from_outside => {
                self.screen(call, action, known).await.err()
            }
            revoked => revoked,
        }
    }

    pub(super) async fn screen(
        &self,
        call: Call<'_>,
        action: &Action,
        known: Known,
    ) -> Result<Screened, Verdict> {
        let request =
            ScreenRequest { holder: (**call.holder).clone(), action: action.clone(), known };
        self.authority.screen(&request).await
    }

    fn revocation(&self, call: Call, action: &Action) -> Option<Verdict> {
        let snapshot =
            self.ledger.status().snapshot.clone().filter(|_| self.config.mode == Mode::Enforce)?;
        snapshot.revoked.check(&call.holder.agent_id, action.fingerprint()).err()
    }

    /// Records and answers a refusal, if there is one.
    pub(super) async fn deny(
        &self,
        call: Call<'_>,
        action: &Action,
        verdict: Option<Verdict>,
    ) -> Option<Reply> {
        let verdict = verdict?;
        let receipt = self.record_refusal(call, action, &verdict, RequestNote::default()).await;
        self.announce(call, Some(action), &verdict, receipt);
        Some(Reply::refusal(&verdict, receipt))
    }
}

/// While the issuer is away, a pass that was prepared earlier may still admit the request.
pub(super) fn is_final(verdict: &Verdict) -> bool {
    verdict.reason != Reason::IssuerUnavailable
}

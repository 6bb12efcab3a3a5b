//! Binds the version of a copy's source, so that what a person approves is what gets copied.
//!
//! A copy that needs no person keeps the fingerprint that its request alone gives.

use gate_core::ledger::Attempt;
use gate_core::record::{Mode, RequestNote};
use gate_core::{Action, Digest};
use issuer::policy::Known;

use super::screen::is_final;
use super::{Call, Gate};
use crate::azure::{self, Handling, Request};
use crate::problem::Problem;

impl Gate {
    /// For a request that is to be sent now.
    pub(super) async fn bind_source(
        &self,
        call: Call<'_>,
        request: Request,
    ) -> Result<Request, Problem> {
        let Some(action) = self.unbound(&request)? else { return Ok(request) };
        if let Some(pass) = self.header_pass(call) {
            let named = serde_json::from_str::<Action>(pass.action_binding.canonical_action.get());
            let bound = named.is_ok_and(|named| !azure::has_unbound_source(&named));
            return if bound { self.with_source_state(request).await } else { Ok(request) };
        }
        let attempt =
            Attempt::new(action, call.holder.clone(), request.effect(), RequestNote::default());
        if self.ledger.leads(&attempt).await.is_ok_and(|leads| !leads.prepared.is_empty()) {
            return Ok(request);
        }
        self.bind_source_for_review(call, request).await
    }

    /// For a request whose pass is still to be made.
    pub(super) async fn bind_source_for_review(
        &self,
        call: Call<'_>,
        request: Request,
    ) -> Result<Request, Problem> {
        let Some(action) = self.unbound(&request)? else { return Ok(request) };
        // The list that commits a copied block may need a person, though the block does not.
        let is_block = request.operation.handling == Handling::CopyBlock;
        match self.screen(call, &action, Known::Everything).await {
            Ok(screened) if screened.review || is_block => self.with_source_state(request).await,
            // An approved pass may be waiting. Nobody has said that the caller may read the source.
            Err(verdict) if !is_final(&verdict) => {
                Ok(self.with_source_state(request.clone()).await.unwrap_or(request))
            }
            _ => Ok(request),
        }
    }

    fn unbound(&self, request: &Request) -> Result<Option<Action>, Problem> {
        let (action, _) = request.clone().into_action(0, Digest::of(""))?;
        Ok(Some(action).filter(|action| {
            self.config.mode == Mode::Enforce && azure::has_unbound_source(action)
        }))
    }

    async fn with_source_state(&self, request: Request) -> Result<Request, Problem> {
        let Some(read) = request.read_source() else { return Ok(request) };
        let unreadable = |cause| {
            Problem::new(
                503,
                "ZeroGateUpstreamUnreadable",
                format!("cannot read the source: {cause}"),
            )
        };
        let response = self.upstream.read(read).await.map_err(unreadable)?;
        match (response.status(), response.header("etag")) {
            (200, Some(etag)) => {
                Ok(request.with_source_state(etag, response.header("content-length")))
            }
            (status @ 400..500, _) => {
                let code = if request.place.name.is_empty() {
                    "ContainerNotFound"
                } else {
                    "CannotVerifyCopySource"
                };
                Err(Problem::new(
                    status,
                    code,
                    format!("the storage service answered {status} for the source"),
                ))
            }
            (status, _) => Err(unreadable(format!("it was answered with {status}"))),
        }
    }
}

//! Binds the version of a copy's source, so that what a person approves is what gets copied.
//!
//! A copy that needs no person keeps the fingerprint that its request alone gives.

use gate_core::ledger::Attempt;
use gate_core::{Action, Digest};
use issuer::policy::Known;

use super::actions::Actions;
use super::protocol::{self, Handling, Request};
use crate::gate::{Call, is_final};
use crate::wire::Problem;

/// For a request that is to be sent now.
pub(super) async fn bind(
    actions: &Actions,
    call: Call<'_>,
    request: Request,
) -> Result<Request, Problem> {
    let Some(action) = unbound(actions, &request)? else { return Ok(request) };
    if let Some(pass) = actions.gate.screening.header_pass(call) {
        let named = serde_json::from_str::<Action>(pass.action_binding.canonical_action.get());
        let bound = named.is_ok_and(|named| !protocol::has_unbound_source(&named));
        return Ok(if bound { if_readable(actions, request).await } else { request });
    }
    let attempt = Attempt::new(action, call.holder.clone(), request.effect(), call.note(None)?);
    if actions.gate.screening.is_prepared(&attempt).await {
        return Ok(request);
    }
    match as_policy_needs(actions, call, request.clone(), attempt.action()).await {
        // The retry of a move finds its source gone, and its key still has an answer.
        Err(_) if actions.gate.screening.has_used_key(&attempt).await => Ok(request),
        bound => bound,
    }
}

/// For a request whose pass is still to be made.
pub(super) async fn bind_for_review(
    actions: &Actions,
    call: Call<'_>,
    request: Request,
) -> Result<Request, Problem> {
    let Some(action) = unbound(actions, &request)? else { return Ok(request) };
    as_policy_needs(actions, call, request, &action).await
}

/// `action` is the request's, with its source unbound.
async fn as_policy_needs(
    actions: &Actions,
    call: Call<'_>,
    request: Request,
    action: &Action,
) -> Result<Request, Problem> {
    match actions.gate.screening.ask(call, action, Known::Everything).await {
        Ok(screened) if screened.review => with_source_state(actions, request).await,
        // The list that commits a copied block may need a person, though the block does not.
        Ok(_) if request.operation.handling == Handling::CopyBlock => {
            Ok(if_readable(actions, request).await)
        }
        // An approved pass may be waiting. Nobody has said that the caller may read the source.
        Err(verdict) if !is_final(&verdict) => Ok(if_readable(actions, request).await),
        _ => Ok(request),
    }
}

fn unbound(actions: &Actions, request: &Request) -> Result<Option<Action>, Problem> {
    let (action, _) = request.clone().into_action(0, Digest::of(""))?;
    Ok(Some(action)
        .filter(|action| actions.gate.screening.enforces() && protocol::has_unbound_source(action)))
}

async fn if_readable(actions: &Actions, request: Request) -> Request {
    with_source_state(actions, request.clone()).await.unwrap_or(request)
}

async fn with_source_state(actions: &Actions, request: Request) -> Result<Request, Problem> {
    let Some(read) = request.read_source() else { return Ok(request) };
    let unreadable = |cause| {
        Problem::new(503, "ZeroGateUpstreamUnreadable", format!("cannot read the source: {cause}"))
    };
    let response = actions.upstream.read(read).await.map_err(unreadable)?;
    match (response.status(), response.header("etag")) {
        (200, Some(etag)) => Ok(request.with_source_state(etag, response.header("content-length"))),
        (status @ 400..500, _) => {
            let code = if request.place.name.is_empty() {
                "ContainerNotFound"
            } else {
                "CannotVerifyCopySource"
            };
            Err(Problem::unsupported(
                status,
                code,
                format!("the storage service answered {status} for the source"),
            ))
        }
        (status, _) => Err(unreadable(format!("it was answered with {status}"))),
    }
}

//! Refuses an upload by its head, where no content could make it pass.

use gate_core::record::RequestNote;
use gate_core::{Action, Reason};
use issuer::policy::Known;

use super::blocks::Blocks;
use super::protocol::{Handling, Request};
use super::staging;
use crate::gate::{Call, is_final};
use crate::wire::{Problem, Reply};

/// `length` is what the head declares.
pub(super) async fn early_refusal(
    blocks: &Blocks,
    call: Call<'_>,
    request: &Request,
    length: Option<u64>,
) -> Result<Option<Reply>, Problem> {
    let gate = &blocks.actions.gate;
    let denial = async |action: &Action, known| {
        gate.screening.denial(call, action, known).await.filter(is_final)
    };
    let (action, verdict) = match (request.operation.handling, length) {
        // A block is worth keeping only if some list could commit it.
        (Handling::StageBlock, _) => {
            let [upload, append] = request.possible_commits()?;
            // An outside issuer's pass may come with the list alone.
            let ask = !gate.screening.has_outside_issuers
                && !blocks.staging.is_staging(&staging::key(call, &request.place));
            let verdict = match gate.screening.revocation(call, &upload) {
                None if ask && denial(&append, Known::Place).await.is_some() => {
                    denial(&upload, Known::Place).await
                }
                revoked => revoked,
            };
            (upload, verdict)
        }
        // A small body costs little, and its digest is worth having in the receipt.
        (Handling::Content | Handling::Document, _)
            if length.is_none_or(|length| length > blocks.limits.memory_per_body.0) =>
        {
            let action = request.clone().into_unread_action(length.unwrap_or(0))?;
            let verdict =
                denial(&action, if length.is_some() { Known::Head } else { Known::Place }).await;
            // Only the content shows whether it is the retry of a write that an older policy permitted.
            let keyed = call.names_a_key();
            (action, verdict.filter(|verdict| !(keyed && verdict.reason == Reason::PolicyDenied)))
        }
        _ => return Ok(None),
    };
    let Some(verdict) = verdict else { return Ok(None) };
    Ok(Some(gate.recorder.deny(call, &action, &verdict, RequestNote::default()).await))
}

//! A batch has no authority of its own. Each part is judged, receipted, sent and answered alone.

use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;

use super::protocol::batch::{self, Part};
use super::protocol::{self, Request};
use super::{Blob, reply, shadow};
use crate::config::Size;
use crate::gate::{Call, Gone, PASS_HEADER};
use crate::spool::{Body, HEAD_COPIES};
use crate::wire::{Head, Problem, Reply, head_too_large};

const PARALLEL_PARTS: usize = 8;
const BATCHABLE: [&str; 2] = ["delete_blob", "set_blob_tier"];
/// What a part takes from the batch unless it has its own. A pass fits at most one part.
const INHERITED: [&str; 3] = ["x-ms-version", PASS_HEADER, "idempotency-key"];

pub(super) async fn serve(
    blob: &Blob,
    call: Call<'_>,
    batch: &Request,
    body: &Body,
    gone: Gone<'_>,
) -> Result<Reply, Problem> {
    body.check_size("the batch", Size(batch::MAX_BYTES))?;
    let turn = blob.blocks.spool.memory.for_work(call.holder, memory_for(blob, call, body)).await?;
    let text = body.whole(&turn).await?;
    let content_type = batch.content_type.as_deref().unwrap_or_default();
    let parts = batch::split(content_type, &text, blob.blocks.limits.batch_parts.into())?;
    let gone = Mutex::new(gone);
    let lanes = blob.blocks.spool.memory.lanes(PARALLEL_PARTS.min(parts.len()));
    // By index, since a closure that takes a reference would not make a future that is `Send`.
    let answers =
        (0..parts.len()).map(|index| part(blob, call, batch, &parts[index], &gone).boxed());
    let replies: Vec<_> =
        futures_util::stream::iter(answers).buffered(lanes.count()).collect().await;

    let receipts = replies.iter().flat_map(|reply| &reply.answers).copied().collect();
    let (content_type, body) = batch::join(
        parts.iter().zip(replies).map(|(part, reply)| (part.content_id, reply.into_bytes())),
    );
    let reply = reply::local(202, turn.keep_with(body)).with("Content-Type", content_type);
    Ok(Reply { answers: receipts, ..reply })
}

/// The batch itself, and the copies of the heads of the parts that are under way.
fn memory_for(blob: &Blob, call: Call, body: &Body) -> u64 {
    let (limits, parallel) = (&blob.blocks.limits, PARALLEL_PARTS as u64);
    let heads = (body.size() + parallel * head_size(call.head)).min(parallel * limits.headers.0);
    batch::memory_for(body.size(), limits.batch_parts) + heads * HEAD_COPIES
}

async fn part(
    blob: &Blob,
    outer: Call<'_>,
    batch: &Request,
    part: &Part<'_>,
    gone: &Mutex<Gone<'_>>,
) -> Reply {
    // Some clients leave the account out of a part's path, even in path style.
    let prefix = format!("/{}", batch.place.account);
    let named = blob.actions.addressing(outer).hosted().is_some()
        || part.head.target.strip_prefix(&prefix).is_some_and(|rest| rest.starts_with('/'));
    let target = format!("{}{}", if named { "" } else { &prefix }, part.head.target);
    let mut head = Head { target: &target, ..part.head.clone() };
    for name in INHERITED.into_iter().filter(|name| part.head.values(name).next().is_none()) {
        head.headers.extend(outer.head.values(name).map(|value| (name, value)));
    }

    let (call, body, gone) =
        (Call { head: &head, ..outer }, Body::default(), &mut || gone.lock()());
    let (limit, recorder) = (blob.blocks.limits.headers, &blob.actions.gate.recorder);
    let judged = match protocol::parse(&head, blob.actions.addressing(call)) {
        _ if head_size(&head) > limit.0 => Err(head_too_large(limit)),
        Ok(request) if belongs(&request, batch) => blob.act(call, request, &body, gone).await,
        Ok(_) => Err(Problem::not_understood(
            "a batch holds Delete Blob and Set Blob Tier, within its own scope",
        )),
        Err(unsupported) => shadow::forward(blob, call, unsupported.into(), &body, gone).await,
    };
    let answer = match judged {
        Ok(answer) => answer,
        Err(problem) => recorder.refuse(call, problem).await,
    };
    reply::answering(answer, &head)
}

fn head_size(head: &Head) -> u64 {
    let headers = head.headers.iter().map(|(name, value)| name.len() + value.len());
    (head.method.len() + head.target.len() + headers.sum::<usize>()) as u64
}

fn belongs(part: &Request, batch: &Request) -> bool {
    let (inner, outer) = (&part.place, &batch.place);
    BATCHABLE.contains(&part.operation.name)
        && inner.account == outer.account
        && (outer.container.is_empty() || inner.container == outer.container)
}

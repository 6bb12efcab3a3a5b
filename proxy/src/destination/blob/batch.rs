//! A batch has no authority of its own. Each part is judged, receipted, sent and answered alone.

use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;

use super::head::too_large;
use super::passes::PASS_HEADER;
use super::reply::Reply;
use super::{Call, Gate, Gone};
use crate::azure::batch::{self, Part};
use crate::azure::{self, Head, Request, Unsupported};
use crate::config::Size;
use crate::problem::Problem;
use crate::spool::{Body, HEAD_COPIES};

const PARALLEL_PARTS: usize = 8;
const BATCHABLE: [&str; 2] = ["delete_blob", "set_blob_tier"];
/// What a part takes from the batch unless it has its own. A pass fits at most one part.
const INHERITED: [&str; 3] = ["x-ms-version", PASS_HEADER, "idempotency-key"];

impl Gate {
    pub(super) async fn batch(
        &self,
        call: Call<'_>,
        batch: &Request,
        body: &Body,
        gone: Gone<'_>,
    ) -> Result<Reply, Problem> {
        body.check_size("the batch", Size(batch::MAX_BYTES))?;
        let turn = self.spool.memory.for_work(call.holder, self.memory_for(call, body)).await?;
        let text = body.whole(&turn).await?;
        let content_type = batch.content_type.as_deref().unwrap_or_default();
        let parts = batch::split(content_type, &text, self.config.limits.batch_parts.into())?;
        let gone = Mutex::new(gone);
        let lanes = self.spool.memory.lanes(PARALLEL_PARTS.min(parts.len()));
        // By index, since a closure that takes a reference would not make a future that is `Send`.
        let answers =
            (0..parts.len()).map(|index| self.part(call, batch, &parts[index], &gone).boxed());
        let replies: Vec<_> =
            futures_util::stream::iter(answers).buffered(lanes.count()).collect().await;

        let tells = replies.iter().flat_map(|reply| &reply.tells).copied().collect();
        let (content_type, body) = batch::join(
            parts.iter().zip(replies).map(|(part, reply)| (part.content_id, reply.into_bytes())),
        );
        let reply = Reply::local(202, turn.keep_with(body)).with("Content-Type", content_type);
        Ok(Reply { tells, ..reply })
    }

    /// The batch itself, and the copies of the heads of the parts that are under way.
    fn memory_for(&self, call: Call, body: &Body) -> u64 {
        let (limits, parallel) = (&self.config.limits, PARALLEL_PARTS as u64);
        let heads =
            (body.size() + parallel * head_size(call.head)).min(parallel * limits.headers.0);
        batch::memory_for(body.size(), limits.batch_parts) + heads * HEAD_COPIES
    }

    async fn part(
        &self,
        outer: Call<'_>,
        batch: &Request,
        part: &Part<'_>,
        gone: &Mutex<Gone<'_>>,
    ) -> Reply {
        // Some clients leave the account out of a part's path, even in path style.
        let prefix = format!("/{}", batch.place.account);
        let named = outer.addressing.hosted().is_some()
            || part.head.target.strip_prefix(&prefix).is_some_and(|rest| rest.starts_with('/'));
        let target = format!("{}{}", if named { "" } else { &prefix }, part.head.target);
        let mut head = Head { target: &target, ..part.head.clone() };
        for name in INHERITED.into_iter().filter(|name| part.head.values(name).next().is_none()) {
            head.headers.extend(outer.head.values(name).map(|value| (name, value)));
        }

        let (call, body, gone) =
            (Call { head: &head, ..outer }, Body::default(), &mut || gone.lock()());
        let limit = self.config.limits.headers;
        let judged = match azure::parse(&head, call.addressing) {
            _ if head_size(&head) > limit.0 => Err(too_large(limit)),
            Ok(request) if belongs(&request, batch) => self.act(call, request, &body, gone).await,
            Ok(_) => {
                return self
                    .refuse(
                        call,
                        Unsupported::new(
                            "a batch holds Delete Blob and Set Blob Tier, within its own scope",
                        )
                        .into(),
                    )
                    .await;
            }
            Err(unsupported) => self.shadow(call, unsupported.into(), &body, gone).await,
        };
        match judged {
            Ok(reply) => reply,
            Err(problem) => self.refuse(call, problem).await,
        }
        .answering(&head)
    }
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

//! A batch has no authority of its own. Each part is judged, receipted, sent and answered alone.

use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;

use super::passes::PASS_HEADER;
use super::reply::Reply;
use super::{Call, Gate, Gone};
use crate::azure::batch::{self, Part};
use crate::azure::{self, Head, Request, Unsupported};
use crate::config::Size;
use crate::problem::Problem;
use crate::spool::Body;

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
        let text = body.whole("the batch", Size(batch::MAX_BYTES)).await?;
        let content_type = batch.content_type.as_deref().unwrap_or_default();
        let parts = batch::split(content_type, &text, self.config.limits.batch_parts.into())?;
        let gone = Mutex::new(gone);
        let answers: Vec<_> =
            parts.iter().map(|part| self.part(call, batch, part, &gone).boxed()).collect();
        let replies: Vec<_> =
            futures_util::stream::iter(answers).buffered(PARALLEL_PARTS).collect().await;

        let tells = replies.iter().flat_map(|reply| &reply.tells).copied().collect();
        let (content_type, body) = batch::join(
            parts.iter().zip(replies).map(|(part, reply)| (part.content_id, reply.into_bytes())),
        );
        let reply = Reply::local(202, body).with("Content-Type", content_type);
        Ok(Reply { tells, ..reply })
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
        let judged = match azure::parse(&head, call.addressing) {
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

fn belongs(part: &Request, batch: &Request) -> bool {
    let (inner, outer) = (&part.place, &batch.place);
    BATCHABLE.contains(&part.operation.name)
        && inner.account == outer.account
        && (outer.container.is_empty() || inner.container == outer.container)
}

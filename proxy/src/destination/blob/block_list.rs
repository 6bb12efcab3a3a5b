//! Put Block List: one action and one receipt for all of its blocks.

use gate_core::record::{Mode, RequestNote};
use gate_core::{Reason, Verdict};
use issuer::policy::Known;

use super::blocks::{Blocks, upload_key, with_sums};
use super::lists::Reading;
use super::protocol::blocks::{self, Entry, Layout, MAX_LIST_BYTES, Staged, StagedAs, Tag};
use super::protocol::{Request, Unsupported};
use super::staging::{self, BlockList, Ending, StageKey};
use super::upstream::{Sent, Upload};
use crate::config::Size;
use crate::gate::{Call, Gone, is_final};
use crate::spool::{Body, Content, Turn};
use crate::wire::{Problem, Reply};

/// A list, with those of its blocks that are staged here.
pub(super) struct Picked {
    entries: Vec<Entry>,
    staged: Vec<Option<Staged>>,
    turn: Turn,
}

impl Picked {
    fn is_whole(&self) -> bool {
        self.staged.iter().all(|block| matches!(block, Some(Staged { kind: StagedAs::Bytes, .. })))
    }
}

impl Blocks {
    pub(super) async fn commit(
        &self,
        call: Call<'_>,
        request: Request,
        list: &Body,
        gone: Gone<'_>,
    ) -> Result<Reply, Problem> {
        let key = staging::key(call, &request.place);
        let reply = self.govern_list(call, request.clone(), list, gone).await;
        match reply {
            Ok(reply) if reply.head.status.is_success() => {
                self.end_upload(&key, list, &reply).await;
                with_sums(reply, &request, list).await
            }
            // After a review or a failure the list will come again, and its blocks must be there.
            Ok(reply) if reply.has("x-zerogate-reason", Reason::ApprovalRequired.as_str()) => {
                Ok(reply)
            }
            _ => {
                let status = reply
                    .as_ref()
                    .map_or_else(|problem| problem.status, |reply| reply.head.status.as_u16());
                if status < 500 {
                    self.staging.end_stage(&key, Ending::Refused);
                }
                reply
            }
        }
    }

    async fn govern_list(
        &self,
        call: Call<'_>,
        mut request: Request,
        list: &Body,
        gone: Gone<'_>,
    ) -> Result<Reply, Problem> {
        let key = staging::key(call, &request.place);
        let (picked, content) = self.pick(call, &key, list, Some(&request)).await?;
        let whole = picked.is_whole();
        // Hashing costs time, and looking at the stored blob tells the caller about it.
        if !whole || content.size() > self.limits.memory_per_body.0 {
            let unseen = if whole { request.clone() } else { request.clone().arranging_unseen() };
            let action = unseen.into_unread_action(content.size())?;
            let gate = &self.actions.gate;
            let denial = gate.screening.denial(call, &action, Known::Head).await;
            if let Some(verdict) = denial.filter(|verdict| !whole || is_final(verdict)) {
                return Ok(gate
                    .recorder
                    .deny(call, &action, &verdict, RequestNote::default())
                    .await);
            }
        }
        let (layout, _turn) = self.lay_out(call, &key, picked).await?;
        if let Some(id) = layout.outside() {
            let detail = format!(
                "the block {id:?} was staged around the gate, so its bytes cannot be judged"
            );
            return Err(Unsupported { detail, code: Some("InvalidBlockList") }.into());
        }
        let stated = if whole { request.stated_md5().check() } else { None };
        let (body, md5_holds) = content.hash(stated).await?;
        if !whole {
            request = request.arranging(layout.binding());
        } else if md5_holds {
            request.confirm_md5();
        }
        let upload = Upload { layout, body, spool: (&self.spool, call.holder), _turn };
        self.actions.govern(call, request, Sent::InBlocks(&upload), gone).await
    }

    /// Without a `request` that is understood, the blocks' encryption is the service's to check.
    pub(super) async fn pick(
        &self,
        call: Call<'_>,
        key: &StageKey,
        list: &Body,
        request: Option<&Request>,
    ) -> Result<(Picked, Content), Problem> {
        list.check_size("the block list", Size(MAX_LIST_BYTES))?;
        let needed = blocks::memory_for_list(list.size());
        let mut turn = self.spool.memory.for_work(call.holder, needed).await?;
        let entries = blocks::parse_list(&list.whole(&turn).await?)?;
        turn.shrink_to(blocks::memory_for_entries(entries.len()));
        let (staged, content) = self.staging.pick(
            key,
            &BlockList {
                entries: &entries,
                digest: list.sha256(),
                encryption: request.map(Request::encryption),
                keyed: call.names_a_key(),
            },
        )?;
        Ok((Picked { entries, staged, turn }, content))
    }

    /// Looks upstream for the blocks that are not staged here.
    pub(super) async fn lay_out(
        &self,
        call: Call<'_>,
        key: &StageKey,
        picked: Picked,
    ) -> Result<(Layout, Turn), Problem> {
        let (mut stored, mut version, mut noted) = Default::default();
        let mut reading = Reading::default();
        if picked.staged.iter().any(Option::is_none) {
            (stored, version) = self.stored_blocks(&key.0, &key.1, "all", &mut reading).await?;
            noted = match self.ledger.noted_parts(upload_key(key)).await {
                Err(error) if self.ledger.mode() == Mode::Enforce => {
                    return Err(Verdict::new(Reason::LedgerUnavailable, error.to_string()).into());
                }
                noted => noted.unwrap_or_default(),
            };
        }
        let etag = version.as_ref().map(|version| version.etag.clone());
        let layout = Layout::resolve(picked.entries, picked.staged, stored, etag, |id| {
            noted.tag(id).map(Tag)
        })?;
        match layout.base.as_ref().and(version).and_then(|base| base.refusal(call.head)) {
            Some((status, code)) => Err(Problem::new(
                status,
                code,
                "the stored blob does not meet the request's conditions",
            )),
            None => Ok((layout, picked.turn)),
        }
    }

    pub(super) async fn end_upload(&self, key: &StageKey, list: &Body, reply: &Reply) {
        let answered = !reply.answers.is_empty();
        self.staging.end_stage(key, Ending::Committed { list: list.sha256(), answered });
        // A note that stays can only refuse a list.
        let _ = self.ledger.forget_parts(upload_key(key)).await;
    }
}

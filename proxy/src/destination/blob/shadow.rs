//! Shadow mode forwards even a request that it does not understand, and records that it did.

use gate_core::ledger::{Attempt, Effect};
use gate_core::record::{Mode, PassSource, RequestNote};
use gate_core::{Reason, Verdict};

use super::passes::Authorized;
use super::reply::Reply;
use super::{Call, Gate, Gone};
use crate::azure::{self, Checksums, Place};
use crate::problem::Problem;
use crate::spool::{Body, StageKey};
use crate::upstream::{Payload, Sent, Upload};

impl Gate {
    /// Returns `problem` as it is in enforce mode, and wherever forwarding cannot help.
    pub(super) async fn shadow(
        &self,
        call: Call<'_>,
        problem: Problem,
        body: &Body,
        gone: Gone<'_>,
    ) -> Result<Reply, Problem> {
        if self.config.mode == Mode::Enforce || !problem.not_understood {
            return Err(problem);
        }
        let Ok(request) = azure::passthrough(call.head, call.addressing) else {
            return Err(problem);
        };
        let credentials =
            self.upstream.credentials(&request.account, request.source.as_ref()).await?;
        let effect =
            if matches!(call.head.method, "GET" | "HEAD") { Effect::Read } else { Effect::Once };
        let action = azure::placeholder(call.head, call.addressing)?;
        let key = call.stage(&Place::of(&action));
        let commits = request.method == "PUT" && request.has_query("comp", "blocklist");
        let upload = if commits { self.upload_of(call, &key, body).await? } else { None };
        let attempt = Attempt::new(action, call.holder.clone(), effect, RequestNote::default());
        let verdict = Verdict::new(Reason::RequestUnsupported, problem.detail);
        let ruling = self.decline(&attempt, verdict, PassSource::None).await;
        let admission = match self.conclude(call, &attempt, ruling) {
            Authorized::Send(admission) => admission,
            Authorized::Done(reply) => return Ok(reply),
        };
        let sent = upload.as_ref().map_or(Sent::Whole(body), Sent::InBlocks);
        let payload = Payload::Verbatim(&request, sent);
        let reply = self.deliver(call, admission, payload, credentials, gone).await;
        let parameter = |wanted: &str| {
            request.query.iter().find(|(name, _)| name == wanted).map(|(_, value)| value.as_str())
        };
        match (&*request.method, parameter("comp"), parameter("blockid")) {
            ("GET", Some("blocklist"), _) => {
                return self.with_clients_blocks(reply, &key, parameter).await;
            }
            _ if !reply.head.status.is_success() => {}
            ("PUT", Some("blocklist"), _) => self.end_upload(&key, body, &reply).await,
            ("PUT", Some("block"), Some(id)) => self.spool.unstage(&key, &id.replace(' ', "+")),
            _ => {}
        }
        Ok(reply)
    }

    /// A block list needs the blocks that are staged here, even if its headers are not understood.
    async fn upload_of<'a>(
        &'a self,
        call: Call<'a>,
        key: &StageKey,
        list: &Body,
    ) -> Result<Option<Upload<'a>>, Problem> {
        let (picked, content) = match self.pick(call, key, list, None).await {
            Ok(picked) => picked,
            // Sent without its staged blocks, the list could commit older ones of the same ids.
            Err(problem) if problem.reason == Some(Reason::Overloaded) => return Err(problem),
            Err(_) => return Ok(None),
        };
        let (layout, _turn) = self.lay_out(call, key, picked).await?;
        let (body, _) = content.hash(Checksums::default()).await?;
        Ok(Some(Upload { layout, body, spool: (&self.spool, call.holder), _turn }))
    }
}

//! Block uploads. Blocks stay here; their list becomes one governed Put Blob.

use gate_core::Reason;

use super::reply::{Content, Reply};
use super::{Call, Gate, Gone};
use crate::azure::blocks::{self, MAX_LIST_BYTES};
use crate::azure::{Checksums, Request};
use crate::config::Size;
use crate::problem::Problem;
use crate::spool::{BlockList, Body, Ending};

impl Gate {
    pub(super) async fn stage_block(
        &self,
        call: Call<'_>,
        request: &Request,
        body: &Body,
    ) -> Result<Reply, Problem> {
        let id = blocks::parse_id(request.query("blockid").unwrap_or_default())?;
        self.spool.stage(&call.stage(&request.place), id, request.encryption(), body).await?;
        Ok(echo_checksums(Reply::local(201, ""), &request.checksums)
            .with("x-ms-version", &request.extras.version))
    }

    pub(super) async fn commit_blocks(
        &self,
        call: Call<'_>,
        request: Request,
        body: &Body,
        gone: Gone<'_>,
    ) -> Result<Reply, Problem> {
        let (key, checksums) = (call.stage(&request.place), request.checksums.clone());
        let list = BlockList {
            entries: &blocks::parse_list(
                &body.whole("the block list", Size(MAX_LIST_BYTES)).await?,
            )?,
            digest: body.sha256(),
            encryption: Some(request.encryption()),
            checksums: request.content_checksums.clone(),
        };
        let content = self
            .spool
            .assemble(&key, list)
            .await
            .inspect_err(|_| self.spool.end_stage(&key, Ending::Refused))?;
        let reply = self.govern(call, request, &content, gone).await?;
        if reply.head.status.is_success() {
            self.spool.end_stage(&key, Ending::Committed(body.sha256()));
            return Ok(echo_checksums(reply, &checksums));
        }
        // After a review or a failure the list will come again, and its blocks must be there.
        let reviewed = reply
            .head
            .headers
            .get("x-zerogate-reason")
            .is_some_and(|reason| reason == Reason::ApprovalRequired.as_str());
        if reply.head.status.is_client_error() && !reviewed {
            self.spool.end_stage(&key, Ending::Refused);
        }
        Ok(reply)
    }

    /// Get Block List is judged and sent like any read. What is staged here joins its answer.
    pub(super) async fn list_blocks(
        &self,
        call: Call<'_>,
        request: Request,
        body: &Body,
        gone: Gone<'_>,
    ) -> Result<Reply, Problem> {
        let wanted = request.query("blocklisttype").is_some_and(|kind| kind != "committed");
        let current = request.query("snapshot").or(request.query("versionid")).is_none();
        let staged = if wanted && current {
            self.spool.staged(&call.stage(&request.place))
        } else {
            Vec::new()
        };
        let mut reply = self.govern(call, request, body, gone).await?;
        let only_staged =
            reply.head.headers.get("x-ms-error-code").is_some_and(|code| code == "BlobNotFound");
        let stored = match &mut reply.content {
            _ if staged.is_empty() => return Ok(reply),
            Content::Streamed(body, _) => {
                Some(body.bytes(2 * MAX_LIST_BYTES as usize).await.map_err(unreadable)?)
            }
            Content::Whole(_) if only_staged => None,
            Content::Whole(_) => return Ok(reply),
        };
        let list = blocks::with_staged(stored.as_deref(), &staged)
            .map_err(|error| unreadable(&error.detail))?;
        reply.content = Content::Whole(list.into());
        reply.head.remove_header("x-ms-error-code");
        let _ = reply.head.set_status(200).and_then(|()| reply.head.set_reason_phrase(None));
        Ok(reply.with("content-type", "application/xml"))
    }
}

/// The SDKs compare these headers with the sums of the body that they sent, not of the blob.
fn echo_checksums(mut reply: Reply, checksums: &Checksums) -> Reply {
    for (name, sum) in
        [("content-md5", checksums.md5.first()), ("x-ms-content-crc64", checksums.crc64.as_ref())]
    {
        reply.head.remove_header(name);
        reply = sum.into_iter().fold(reply, |reply, sum| reply.with(name, sum));
    }
    reply
}

fn unreadable(cause: &str) -> Problem {
    Problem::new(
        503,
        "ZeroGateUpstreamUnreadable",
        format!("cannot read the storage service's block list: {cause}"),
    )
}

//! Put Block, Put Block From URL and Get Block List. A block's bytes wait here for their list.

use std::sync::Arc;

use gate_core::ledger::{Ledger, UploadKey};
use gate_core::record::Mode;
use gate_core::{Holder, Reason, Verdict};

use super::actions::Actions;
use super::lists::{Reading, answer_list, begin_list, read_list, unreadable};
use super::protocol::blocks::{self, Staged, StagedAs, Stored, Tag};
use super::protocol::{Outgoing, Place, Request, Sum, Unsupported, Version};
use super::staging::{self, Block, StageKey, Staging};
use super::upstream::Sent;
use super::{reply, source};
use crate::config::{Config, Limits};
use crate::destination::Tools;
use crate::gate::{Call, Gone};
use crate::spool::{Body, Spool};
use crate::wire::{Content, Problem, Reply, ResponseBody};

/// The most that one staged block, and one blob that has some, add to a list.
const BLOCK_BYTES: usize = 140;
const BLOB_BYTES: usize = 200;

pub(super) struct Blocks {
    pub actions: Arc<Actions>,
    pub staging: Staging,
    pub spool: Arc<Spool>,
    pub ledger: Arc<Ledger>,
    pub limits: Limits,
}

impl Blocks {
    pub(super) fn new(
        config: &Config,
        actions: Arc<Actions>,
        Tools { spool, ledger, .. }: &Tools,
    ) -> Self {
        let staging = Staging::new(spool.clone(), &config.limits);
        Self {
            actions,
            staging,
            spool: spool.clone(),
            ledger: ledger.clone(),
            limits: config.limits.clone(),
        }
    }

    pub(super) async fn stage(
        &self,
        call: Call<'_>,
        request: &Request,
        body: &Body,
    ) -> Result<Reply, Problem> {
        let staged = Staged { tag: Tag::random(), size: body.size(), kind: StagedAs::Bytes };
        self.keep_block(call, request, staged, body).await?;
        let mut reply = reply::local(201, "").with("x-ms-request-server-encrypted", "true");
        for name in ["x-ms-encryption-key-sha256", "x-ms-encryption-scope"] {
            reply = request
                .header(name)
                .into_iter()
                .fold(reply, |reply, value| reply.with(name, value));
        }
        with_sums(reply, request, body).await
    }

    /// The service reads the source, so the block is judged and sent now, and only its id waits here.
    pub(super) async fn copy(
        &self,
        call: Call<'_>,
        mut request: Request,
        body: &Body,
        gone: Gone<'_>,
    ) -> Result<Reply, Problem> {
        self.staging.check_block_id(&staging::key(call, &request.place), &request.block_id)?;
        let tag = Tag::random();
        let Some((upstream_id, _)) =
            blocks::upstream_blocks(&request.block_id, tag, 0).and_then(|mut blocks| blocks.pop())
        else {
            return Err(
                Unsupported::new("a block that is copied needs an id of at most 48 bytes").into()
            );
        };
        request.extras.block_id = Some(upstream_id);
        let request = source::bind(&self.actions, call, request).await?;
        let (action, _) = request.clone().into_action(body.size(), body.sha256())?;
        let reply = self.actions.govern(call, request.clone(), Sent::Whole(body), gone).await?;
        if !reply.head.status.is_success() {
            return Ok(reply);
        }
        let size = match request.header("x-ms-source-range").and_then(range_size) {
            Some(size) => Some(size),
            None => {
                let reading = &mut Reading::default();
                let (stored, _) =
                    self.stored_blocks(call.holder, &request.place, "uncommitted", reading).await?;
                stored.tagged.iter().find(|(other, _)| *other == tag).map(|(_, size)| *size)
            }
        };
        let size = size.ok_or_else(|| unreadable("another commit has dropped the copied block"))?;
        let kind = StagedAs::Copy(action.fingerprint());
        self.keep_block(call, &request, Staged { tag, size, kind }, body).await?;
        Ok(reply)
    }

    async fn keep_block(
        &self,
        call: Call<'_>,
        request: &Request,
        staged: Staged,
        body: &Body,
    ) -> Result<(), Problem> {
        let (key, id, tag) = (staging::key(call, &request.place), &request.block_id, staged.tag);
        let block = Block { id: id.clone(), staged, encryption: request.encryption() };
        self.staging.stage(&key, block, body).await?;
        match self.ledger.note_part(upload_key(&key), id, tag.0, self.limits.staged_blocks).await {
            Err(error) if self.ledger.mode() == Mode::Enforce => {
                Err(Verdict::new(Reason::LedgerUnavailable, error.to_string()).into())
            }
            _ => Ok(()),
        }
    }

    /// The service has dropped the uncommitted blocks of `place`, so those that wait here go too.
    /// Returns whether there were any.
    pub(super) async fn discard(&self, call: Call<'_>, place: &Place) -> bool {
        let discarded = self.staging.discard_stages(call.holder, &place.as_stored());
        for key in &discarded {
            // A note that stays can only refuse a list.
            let _ = Box::pin(self.ledger.forget_parts(upload_key(key))).await;
        }
        !discarded.is_empty()
    }

    /// Get Block List is judged and sent like any read.
    pub(super) async fn list_blocks(
        &self,
        call: Call<'_>,
        request: Request,
        body: &Body,
        gone: Gone<'_>,
    ) -> Result<Reply, Problem> {
        let reply = self.actions.govern(call, request.clone(), Sent::Whole(body), gone).await?;
        self.with_clients_blocks(reply, &staging::key(call, &request.place), |name| {
            request.query(name)
        })
        .await
    }

    /// Gives the answer to Get Block List the client's own ids, and the blocks that are staged here.
    pub(super) async fn with_clients_blocks<'a>(
        &self,
        mut reply: Reply,
        key: &StageKey,
        parameter: impl Fn(&str) -> Option<&'a str>,
    ) -> Result<Reply, Problem> {
        let kind = parameter("blocklisttype").unwrap_or("committed").to_ascii_lowercase();
        let current = parameter("snapshot").or(parameter("versionid")).is_none();
        let count = if current { self.staging.count_staged_for(key) } else { 0 };
        let only_staged = count > 0 && reply.has("x-ms-error-code", "BlobNotFound");
        if !only_staged && !matches!(reply.content, Content::Streamed(..)) {
            return Ok(reply);
        }
        let mut reading = begin_list(&self.spool, &key.0, count * BLOCK_BYTES).await?;
        let stored = match &mut reply.content {
            Content::Streamed(body, _) => self.read_stored(&key.0, &mut reading, body).await?,
            _ => Stored::default(),
        };
        let staged = if count > 0 { self.staging.staged(key) } else { Vec::new() };
        if only_staged {
            reply = reply::succeeded(reply, 200).with("x-ms-blob-content-length", "0");
        }
        reply.content =
            answer_list(&self.spool, &key.0, &reading, stored.answer(&kind, staged)).await?;
        Ok(reply.with("content-type", "application/xml"))
    }

    /// List Blobs. With `uncommittedblobs`, the blobs that are staged here join its answer.
    pub(super) async fn list_blobs(
        &self,
        call: Call<'_>,
        mut request: Request,
        body: &Body,
        gone: Gone<'_>,
    ) -> Result<Reply, Problem> {
        let (container, page) = (request.place.clone(), request.take_page());
        let mut reply = self.actions.govern(call, request, Sent::Whole(body), gone).await?;
        let (Some(page), Content::Streamed(body, Some(scrubber))) = (page, &mut reply.content)
        else {
            return Ok(reply);
        };
        let staged = || self.staging.staged_blobs(call.holder, &container);
        let own_bytes = staged().iter().map(|name| name.len() + BLOB_BYTES).sum();
        if own_bytes > 0 || page.marker.is_ours() {
            let mut reading = begin_list(&self.spool, call.holder, own_bytes).await?;
            let document =
                read_list(&self.spool, call.holder, &mut reading, body, Some(scrubber)).await?;
            let document = String::from_utf8_lossy(&document);
            let merged =
                page.merge(&document, &staged()).map_err(|error| unreadable(&error.detail))?;
            reply.content =
                answer_list(&self.spool, call.holder, &reading, merged.into_iter()).await?;
        }
        Ok(reply)
    }

    /// The blocks that the service holds for a blob, and its version.
    pub(super) async fn stored_blocks(
        &self,
        holder: &Holder,
        place: &Place,
        kind: &str,
        reading: &mut Reading,
    ) -> Result<(Stored, Option<Version>), Problem> {
        let read = Outgoing::read("GET", place, &[("comp", "blocklist"), ("blocklisttype", kind)]);
        let mut response =
            self.actions.upstream.read(read).await.map_err(|cause| unreadable(&cause))?;
        let version = response.header("etag").map(|etag| Version {
            etag: etag.to_owned(),
            last_modified: response.header("last-modified").unwrap_or_default().to_owned(),
        });
        match (response.status(), response.header("x-ms-error-code").unwrap_or_default()) {
            (200, _) => Ok((self.read_stored(holder, reading, &mut response.body).await?, version)),
            (404, "BlobNotFound") => Ok(Default::default()),
            (
                status @ (404 | 409),
                code @ ("ContainerNotFound" | "InvalidBlobType" | "BlobArchived"),
            ) => Err(Problem::new(
                status,
                code.to_owned(),
                "the storage service refuses this blob's block list",
            )),
            (status, code) => Err(unreadable(&format!("it answered {status} {code}"))),
        }
    }

    async fn read_stored(
        &self,
        holder: &Holder,
        reading: &mut Reading,
        body: &mut ResponseBody,
    ) -> Result<Stored, Problem> {
        let document = read_list(&self.spool, holder, reading, body, None).await?;
        Stored::parse(&document).map_err(|error| unreadable(&error.detail))
    }
}

/// Names that may be one blob share their notes, so a block is not lost between two spellings.
pub(super) fn upload_key((holder, place): &StageKey) -> UploadKey {
    UploadKey::new(
        holder,
        &format!("{}/{}/{}", place.account, place.container, place.plainest_name()),
    )
}

/// Gives `reply` the sums of the body that the client sent, which the SDKs compare with their own:
/// those that the service answered with, or would have.
pub(super) async fn with_sums(
    mut reply: Reply,
    request: &Request,
    body: &Body,
) -> Result<Reply, Problem> {
    let version = request.extras.version.as_str();
    let md5 = request.checksums.get(Sum::MD5).is_some() || version < "2019-02-02";
    let relayed = [Sum::MD5, Sum::CRC64].map(|name| reply.head.remove_header(name).is_some());
    let wanted =
        if relayed.contains(&true) { relayed } else { [md5, !md5 || version >= "2026-10-06"] };
    for (name, wanted) in [Sum::MD5, Sum::CRC64].into_iter().zip(wanted) {
        if let Some(checked) = request.checksums.get(name) {
            reply = reply.with(name, checked);
        } else if wanted {
            let mut sum = Sum::new(name);
            body.feed(|chunk| sum.update(chunk)).await?;
            reply = reply.with(name, sum.finish());
        }
    }
    Ok(reply)
}

fn range_size(range: &str) -> Option<u64> {
    let (first, last) = range.strip_prefix("bytes=")?.split_once('-')?;
    let size = last.parse::<u64>().ok()?.checked_sub(first.parse().ok()?)?.checked_add(1)?;
    u32::try_from(size).ok().map(u64::from)
}

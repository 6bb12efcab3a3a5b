//! Delivers an admitted block list: its new blocks, several at a time, and then the list.
//!
//! Until the list is sent, the blob has not changed. So a block may be sent twice, and a block that
//! fails leaves no doubt.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use futures_util::{FutureExt, StreamExt, TryStreamExt};
use gate_core::Holder;

use super::pool::MAX_IDLE;
use super::{Credentials, Failure, Response, Upstream};
use crate::azure::blocks::{self, Kind, Layout, Piece, StagedAs, StoredBlock, Tag};
use crate::azure::{Checksums, Outgoing};
use crate::spool::{Body, Content, Spool};

const PARALLEL_BLOCKS: usize = 8;
/// The waits before each further try of a block.
const PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_millis(500), Duration::from_secs(2)];

pub struct Upload<'a> {
    pub layout: Layout,
    /// The bytes of the staged blocks, in the list's order.
    pub body: Body,
    /// Where kept blocks wait if they must be sent again, and whose room they take.
    pub spool: (&'a Spool, &'a Holder),
}

/// The upstream ids and sizes of one block.
type Blocks = Vec<(String, u64)>;

enum Task<'a> {
    Send(Blocks, Content),
    Rename(Blocks, &'a StoredBlock),
}

/// Why the list is not sent.
enum Stop {
    Refused(Response),
    Failed(String),
}

impl Upstream {
    pub(super) async fn upload(
        &self,
        request: Outgoing,
        upload: &Upload<'_>,
        max_idle: Duration,
    ) -> Result<Response, Failure> {
        let list = request.into_block_list(upload.layout.base.as_deref());
        let (tasks, document) =
            upload.plan().ok_or_else(|| Failure::unsent("a block has no usable id".into()))?;
        let tasks: Vec<_> =
            tasks.into_iter().map(|task| self.run(task, &list, upload).boxed()).collect();
        let staged = futures_util::stream::iter(tasks).buffer_unordered(PARALLEL_BLOCKS);
        match staged.try_collect().await {
            Ok(()) => {
                let credentials = self.own_credentials(&list).await.map_err(Failure::unsent)?;
                self.transmit(list, &document.into(), &credentials, max_idle).await
            }
            Err(Stop::Refused(response)) => Ok(response),
            Err(Stop::Failed(cause)) => Err(Failure::unsent(format!("a block failed: {cause}"))),
        }
    }

    async fn run(&self, task: Task<'_>, list: &Outgoing, upload: &Upload<'_>) -> Result<(), Stop> {
        let (blocks, content) = match task {
            Task::Send(blocks, content) => (blocks, content),
            Task::Rename(blocks, kept) => (blocks, self.fetch(kept, list, upload).await?),
        };
        let mut cut = content.cutter();
        for (id, size) in blocks {
            let mut response = self.persist(list.put_block(&id), &cut(size)).await?;
            // Reading to the end lets the connection be used again.
            let _ = response.body.bytes(0).await;
        }
        Ok(())
    }

    async fn fetch(
        &self,
        kept: &StoredBlock,
        list: &Outgoing,
        Upload { layout, spool: (spool, holder), .. }: &Upload<'_>,
    ) -> Result<Content, Stop> {
        let nothing = Content::from(String::new());
        if kept.size == 0 {
            return Ok(nothing);
        }
        let read =
            list.get_block(layout.base.as_deref().unwrap_or_default(), kept.offset, kept.size);
        let mut response = self.persist(read, &nothing).await?;
        let spooled = async {
            let started = spool.start(holder, Some(kept.size), Checksums::default()).await;
            let mut buffering = started.map_err(|problem| problem.detail)?;
            while let Some(chunk) = response.body.chunk().await? {
                buffering.push(chunk).await.map_err(|problem| problem.detail)?;
            }
            buffering.finish().await.map_err(|problem| problem.detail)
        };
        match spooled.await.map_err(Stop::Failed)? {
            body if body.size() == kept.size => Ok(Content::clone(&body)),
            _ => Err(Stop::Failed("a kept block came back with another size".into())),
        }
    }

    /// Sends a request that may arrive twice, until it succeeds or is refused.
    async fn persist(&self, request: Outgoing, content: &Content) -> Result<Response, Stop> {
        let (mut pauses, mut max_idle) = (PAUSES.into_iter(), MAX_IDLE);
        loop {
            let credentials = self.own_credentials(&request).await.map_err(Stop::Failed)?;
            let stop = match self.transmit(request.clone(), content, &credentials, max_idle).await {
                Ok(response) if response.status() < 300 => return Ok(response),
                Ok(response) if response.status() < 500 => return Err(Stop::Refused(response)),
                Ok(response) if response.is_busy() => Stop::Refused(response),
                Ok(response) => Stop::Failed(format!("it was answered with {}", response.status())),
                Err(failure) => Stop::Failed(failure.cause),
            };
            tokio::time::sleep(pauses.next().ok_or(stop)?).await;
            max_idle = Duration::ZERO;
        }
    }

    /// Asked for each request, since a long upload may outlast a token.
    async fn own_credentials(&self, request: &Outgoing) -> Result<Credentials, String> {
        self.credentials(&request.account, None).await.map_err(|problem| problem.detail)
    }
}

impl Upload<'_> {
    /// What to stage, and the list that then commits it.
    fn plan(&self) -> Option<(Vec<Task<'_>>, String)> {
        // Shadow mode lets a list name blocks that went around the gate. Ours then need such ids too.
        let (as_sent, renames) = (self.layout.outside().is_some(), self.layout.renames_kept());
        let (mut tasks, mut entries, mut cut) = (Vec::new(), Vec::new(), self.body.cutter());
        let (mut sent, mut renamed) = (HashSet::new(), HashMap::new());
        let ids = |blocks: &Blocks| Vec::from_iter(blocks.iter().map(|(id, _)| id.clone()));
        for piece in &self.layout.pieces {
            let (kind, upstream) = match piece {
                Piece::Staged(id, staged) => {
                    let spooled = matches!(staged.kind, StagedAs::Bytes);
                    let blocks = if as_sent && spooled {
                        vec![(id.clone(), staged.size)]
                    } else {
                        blocks::upstream_blocks(id, staged.tag, staged.size)?
                    };
                    let (upstream, content) = (ids(&blocks), spooled.then(|| cut(staged.size)));
                    let first = content.filter(|_| sent.insert(staged.tag));
                    tasks.extend(first.map(|content| Task::Send(blocks, content)));
                    (Kind::Uncommitted, upstream)
                }
                Piece::Kept(block) if renames => {
                    let tag = *renamed.entry(&block.id).or_insert_with(Tag::random);
                    let blocks = blocks::upstream_blocks(&block.id, tag, block.size)?;
                    let upstream = ids(&blocks);
                    tasks.extend(sent.insert(tag).then_some(Task::Rename(blocks, block)));
                    (Kind::Uncommitted, upstream)
                }
                Piece::Kept(block) => (Kind::Committed, block.upstream.clone()),
                Piece::Outside(id) => (Kind::Uncommitted, vec![id.clone()]),
            };
            entries.extend(upstream.into_iter().map(|id| (kind, id)));
        }
        Some((tasks, blocks::write_list(entries.iter().map(|(kind, id)| (*kind, id.as_str())))))
    }
}

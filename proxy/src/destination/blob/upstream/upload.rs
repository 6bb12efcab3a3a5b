//! Delivers an admitted block list: its new blocks, several at a time, and then the list.
//!
//! Until the list is sent, the blob has not changed. So a block may be sent twice, and a block that
//! fails leaves no doubt.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use gate_core::Holder;

use super::{Credentials, Upstream, is_busy};
use crate::destination::blob::protocol::Outgoing;
use crate::destination::blob::protocol::blocks::{
    self, Kind, Layout, ListWriter, Piece, StagedAs, StoredBlock, Tag,
};
use crate::spool::{Body, Content, Spool, Turn};
use crate::wire::{Failure, MAX_IDLE, Response};

const PARALLEL_BLOCKS: usize = 8;
/// The waits before each further try of a block.
const PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_millis(500), Duration::from_secs(2)];

pub struct Upload<'a> {
    pub layout: Layout,
    /// The bytes of the staged blocks, in the list's order.
    pub body: Body,
    /// Where kept blocks wait if they must be sent again, and whose room they take.
    pub spool: (&'a Spool, &'a Holder),
    /// The room for the layout, and for the list that is written from it.
    pub _turn: Turn,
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
        match self.stage(&list, upload).await {
            Ok(document) => {
                let credentials = self.own_credentials(&list).await.map_err(Failure::unsent)?;
                self.transmit(list, &document.into(), &credentials, max_idle).await
            }
            Err(Stop::Refused(response)) => Ok(response),
            Err(Stop::Failed(cause)) => Err(Failure::unsent(format!("a block failed: {cause}"))),
        }
    }

    /// Sends the blocks, and returns the list that commits them. A task is made only when its turn
    /// comes, since there may be tens of thousands.
    async fn stage(&self, list: &Outgoing, upload: &Upload<'_>) -> Result<String, Stop> {
        let (mut plan, mut running) = (Plan::new(upload), FuturesUnordered::new());
        let (memory, pieces) = (&upload.spool.0.memory, &upload.layout.pieces);
        let mut lanes = memory.lanes(1);
        let mut cut = upload.body.cutter();
        for piece in pieces {
            let Some(task) = plan.add(piece, &mut cut)? else { continue };
            if running.len() == lanes.count() {
                lanes.widen(PARALLEL_BLOCKS.min(running.len() + 1));
            }
            if running.len() == lanes.count() {
                running.next().await.transpose()?;
            }
            running.push(self.run(task, list, upload));
        }
        while running.next().await.transpose()?.is_some() {}
        Ok(plan.list.finish())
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
            let started = spool.start(holder, Some(kept.size), None).await;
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
                Ok(response) if is_busy(&response) => Stop::Refused(response),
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

/// Turns the pieces, one by one, into what to stage and the list that then commits it.
struct Plan<'a> {
    /// Shadow mode lets a list name blocks that went around the gate. Ours then need such ids too.
    as_sent: bool,
    renames: bool,
    sent: HashSet<Tag>,
    renamed: HashMap<&'a str, Tag>,
    list: ListWriter,
}

impl<'a> Plan<'a> {
    fn new(Upload { layout, .. }: &Upload) -> Self {
        Self {
            as_sent: layout.outside().is_some(),
            renames: layout.renames_kept(),
            sent: HashSet::new(),
            renamed: HashMap::new(),
            list: ListWriter::new(layout.pieces.len()),
        }
    }

    /// `cut` gives the next bytes of the upload's body.
    fn add(
        &mut self,
        piece: &'a Piece,
        mut cut: impl FnMut(u64) -> Content,
    ) -> Result<Option<Task<'a>>, Stop> {
        Ok(match piece {
            Piece::Staged(id, staged) => {
                let spooled = matches!(staged.kind, StagedAs::Bytes);
                let blocks = if self.as_sent && spooled {
                    self.list.push(Kind::Uncommitted, id);
                    vec![(id.clone(), staged.size)]
                } else {
                    self.list_as_ours(id, staged.tag, staged.size)?
                };
                let first =
                    spooled.then(|| cut(staged.size)).filter(|_| self.sent.insert(staged.tag));
                first.map(|content| Task::Send(blocks, content))
            }
            Piece::Kept(block) if self.renames => {
                let tag = *self.renamed.entry(&block.id).or_insert_with(Tag::random);
                let blocks = self.list_as_ours(&block.id, tag, block.size)?;
                self.sent.insert(tag).then_some(Task::Rename(blocks, block))
            }
            Piece::Kept(block) => {
                block.upstream.iter().for_each(|id| self.list.push(Kind::Committed, id));
                None
            }
            Piece::Outside(id) => {
                self.list.push(Kind::Uncommitted, id);
                None
            }
        })
    }

    fn list_as_ours(&mut self, id: &str, tag: Tag, size: u64) -> Result<Blocks, Stop> {
        let blocks = blocks::upstream_blocks(id, tag, size)
            .ok_or_else(|| Stop::Failed("it has no usable id".into()))?;
        blocks.iter().for_each(|(id, _)| self.list.push(Kind::Uncommitted, id));
        Ok(blocks)
    }
}

//! Blocks that wait for their block list. Each holder sees only its own.

use std::collections::HashMap;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gate_core::{Digest, Holder};
use parking_lot::Mutex;

use super::body::{Content, SpoolFile};
use super::{Body, Budget, Exceeded, Reservation, Share, Spool, blocking, checked, disk_failed};
use crate::azure::blocks::Entry;
use crate::azure::{Checksums, Hasher, Place, Unsupported};
use crate::config::Limits;
use crate::problem::Problem;

/// How long blocks outlast their list's final answer, in case that answer is lost on its way.
const AFTERLIFE: Duration = Duration::from_secs(90);

/// Whose blocks, for which blob.
pub type StageKey = (Arc<Holder>, Place);

pub(super) struct Staging {
    blobs: Arc<Budget>,
    blocks: Arc<Budget>,
    stages: Mutex<HashMap<StageKey, Stage>>,
}

/// The blocks of one blob, in one file that only grows. Staging an id again points it at a new
/// range, so a body that was assembled earlier still holds the bytes that were hashed.
struct Stage {
    spooled: Arc<SpoolFile>,
    end: u64,
    blocks: HashMap<String, Block>,
    touched: Instant,
    /// Once set, the stage gives way to whatever needs its room.
    ending: Option<Ending>,
    block_count: Reservation,
    _blob_count: Reservation,
}

struct Block {
    range: Range<u64>,
    encryption: Digest,
}

/// The final answer that a block list got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Refused,
    /// Only this same list, by its digest, can use the blocks again.
    Committed(Digest),
}

/// A Put Block List.
pub struct BlockList<'a> {
    pub entries: &'a [Entry],
    pub digest: Digest,
    /// What every block must have been staged with, if that is to be checked.
    pub encryption: Option<Digest>,
    pub checksums: Checksums,
}

impl Staging {
    pub(super) fn new(limits: &Limits) -> Self {
        // The limits are each agent's. The totals bound open files and memory across agents.
        let budget = |limit: u32| Budget::new(u64::from(limit) * 8, Share::Fixed(limit.into()));
        Self {
            blobs: budget(limits.staged_blobs),
            blocks: budget(limits.staged_blocks),
            stages: Mutex::default(),
        }
    }

    /// Tries `reserve`, and once more after the ended stages have given up their room.
    pub(super) fn making_room<T>(
        &self,
        mut reserve: impl FnMut() -> Result<T, Exceeded>,
    ) -> Result<T, Exceeded> {
        reserve().or_else(|_| {
            self.stages.lock().retain(|_, stage| stage.ending.is_none());
            reserve()
        })
    }

    /// Takes the next `size` bytes of the blob's file. `fresh` becomes its stage if it has none.
    fn claim(
        &self,
        key: &StageKey,
        fresh: &mut Option<Stage>,
        size: u64,
    ) -> Option<(Arc<SpoolFile>, Range<u64>)> {
        let mut stages = self.stages.lock();
        if stages.get(key).is_none_or(Stage::is_committed) {
            stages.remove(key);
            stages.insert(key.clone(), fresh.take()?);
        }
        let stage = stages.get_mut(key)?;
        (stage.end, stage.touched, stage.ending) = (stage.end + size, Instant::now(), None);
        Some((stage.spooled.clone(), stage.end - size..stage.end))
    }

    fn locate(&self, key: &StageKey, list: &BlockList) -> Result<Content, Problem> {
        let mut stages = self.stages.lock();
        let stage = stages.get_mut(key).filter(|stage| {
            !stage.is_committed() || stage.ending == Some(Ending::Committed(list.digest))
        });
        let range = |entry: &Entry| {
            let problem = match stage
                .as_ref()
                .and_then(|stage| stage.blocks.get(&entry.id))
                .filter(|_| !entry.committed)
            {
                Some(block) if list.encryption.is_none_or(|wanted| wanted == block.encryption) => {
                    return Ok(block.range.clone());
                }
                Some(_) => "was staged with another encryption key or scope than the list has",
                None => "is not staged at this gate, so its bytes cannot be judged",
            };
            let detail = format!("the block {:?} {problem}", entry.id);
            Err(Problem::from(Unsupported { detail, code: Some("InvalidBlockList") }))
        };
        let ranges = list.entries.iter().map(range).collect::<Result<_, _>>()?;
        Ok(stage.map_or(Body::default().content, |stage| {
            stage.touched = Instant::now();
            Content::File(stage.spooled.clone(), ranges)
        }))
    }
}

impl Stage {
    fn is_committed(&self) -> bool {
        matches!(self.ending, Some(Ending::Committed(_)))
    }
}

impl Spool {
    pub async fn stage(
        &self,
        key: &StageKey,
        id: String,
        encryption: Digest,
        block: &Body,
    ) -> Result<(), Problem> {
        let (staging, holder) = (&self.staging, &key.0);
        let space = self.reserve_disk(holder, block.size())?;
        let count = staging.making_room(|| staging.blocks.reserve(holder, 1));
        let count = count.map_err(|_| too_many("blocks", self.limits.staged_blocks))?;
        let mut fresh = None;
        let (spooled, range) = loop {
            if let Some(claimed) = staging.claim(key, &mut fresh, block.size()) {
                break claimed;
            }
            fresh = Some(self.new_stage(holder).await?);
        };
        spooled.space.lock().absorb(space);

        let (mut chunks, mut offset) = (block.chunks(), range.start);
        while let Some(chunk) = chunks.next().await.map_err(disk_failed)? {
            let (file, chunk, at) = (spooled.file.clone(), chunk.to_vec(), offset);
            offset += chunk.len() as u64;
            blocking(move || file.write_all_at(&chunk, at)).await.map_err(disk_failed)?;
        }

        let mut stages = staging.stages.lock();
        let stage = stages
            .get_mut(key)
            .filter(|stage| Arc::ptr_eq(&stage.spooled, &spooled) && !stage.is_committed());
        let stage = stage.ok_or_else(|| {
            Problem::overloaded("the blob was committed while this block was being staged")
        })?;
        if stage.blocks.insert(id, Block { range, encryption }).is_none() {
            stage.block_count.absorb(count);
        }
        Ok(())
    }

    async fn new_stage(&self, holder: &Holder) -> Result<Stage, Problem> {
        let (staging, refuse) = (&self.staging, |_| too_many("blobs", self.limits.staged_blobs));
        Ok(Stage {
            _blob_count: staging
                .making_room(|| staging.blobs.reserve(holder, 1))
                .map_err(refuse)?,
            block_count: staging.blocks.reserve(holder, 0).map_err(refuse)?,
            spooled: self.create_file(holder, 0).await?,
            end: 0,
            blocks: HashMap::new(),
            touched: Instant::now(),
            ending: None,
        })
    }

    /// The content that `list` names, hashed.
    pub async fn assemble(&self, key: &StageKey, list: BlockList<'_>) -> Result<Body, Problem> {
        let content = self.staging.locate(key, &list)?;
        if content.size() > self.limits.body.0 {
            return Err(Problem::too_large("the assembled blob", self.limits.body, "limits.body"));
        }
        let (mut hasher, mut chunks) = (Hasher::new(list.checksums), content.chunks());
        while let Some(chunk) = chunks.next().await.map_err(disk_failed)? {
            hasher.update(chunk);
        }
        Ok(Body { sha256: checked(hasher)?, content })
    }

    /// The id and size of each uncommitted block, in the order that they came.
    pub fn staged(&self, key: &StageKey) -> Vec<(String, u64)> {
        let stages = self.staging.stages.lock();
        let stage = stages.get(key).filter(|stage| !stage.is_committed());
        let mut blocks: Vec<_> = stage.into_iter().flat_map(|stage| &stage.blocks).collect();
        blocks.sort_by_key(|(_, block)| block.range.start);
        blocks
            .into_iter()
            .map(|(id, Block { range, .. })| (id.clone(), range.end - range.start))
            .collect()
    }

    pub fn count_staged(&self) -> u64 {
        let stages = self.staging.stages.lock();
        stages
            .values()
            .filter(|stage| !stage.is_committed())
            .map(|stage| stage.blocks.len() as u64)
            .sum()
    }

    pub fn end_stage(&self, key: &StageKey, ending: Ending) {
        if let Some(stage) =
            self.staging.stages.lock().get_mut(key).filter(|stage| !stage.is_committed())
        {
            (stage.ending, stage.touched) = (Some(ending), Instant::now());
        }
    }

    pub fn expire_stages(&self) {
        let expiry = self.limits.staged_expiry.0;
        let lifetime =
            |stage: &Stage| if stage.ending.is_some() { expiry.min(AFTERLIFE) } else { expiry };
        self.staging.stages.lock().retain(|_, stage| stage.touched.elapsed() < lifetime(stage));
    }
}

fn too_many(what: &str, limit: u32) -> Problem {
    Problem::overloaded(format!(
        "the limit of {limit} staged {what} is reached (limits.staged_{what})"
    ))
}

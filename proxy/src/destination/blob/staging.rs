//! Blocks that wait for their block list. Each holder sees only its own.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gate_core::{Digest, Holder};
use parking_lot::Mutex;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::protocol::Place;
use super::protocol::blocks::{Entry, Kind, Staged, StagedAs, Tag};
use crate::config::Limits;
use crate::gate::Call;
use crate::spool::{Budget, Content, Exceeded, PartsFile, Reservation, Share, Spool};
use crate::wire::Problem;

/// How long blocks outlast their list's final answer, in case that answer is lost on its way.
const AFTERLIFE: Duration = Duration::from_secs(90);

/// Whose blocks, for which blob.
pub type StageKey = (Arc<Holder>, Place);

pub fn key(call: Call, place: &Place) -> StageKey {
    (call.holder.clone(), place.as_stored())
}

pub struct Staging {
    spool: Arc<Spool>,
    limits: Limits,
    blobs: Arc<Budget>,
    blocks: Arc<Budget>,
    stages: Arc<Mutex<HashMap<StageKey, Stage>>>,
    /// The blocks on their way in. Once it is closed, no upload begins.
    arriving: TaskTracker,
}

/// The blocks of one blob, in one file that only grows. Staging an id again points it at a new
/// range, so a body that was assembled earlier still holds the bytes that were hashed.
struct Stage {
    file: PartsFile,
    end: u64,
    blocks: HashMap<Box<str>, Held>,
    touched: Instant,
    /// Once set, the stage gives way to whatever needs its room.
    ending: Option<Ending>,
    block_count: Reservation,
    _blob_count: Reservation,
}

/// A block to stage.
pub struct Block {
    pub id: String,
    pub staged: Staged,
    /// Stands for the key and scope that it came with.
    pub encryption: Digest,
}

/// Kept small, since there can be very many.
struct Held {
    tag: Tag,
    size: u64,
    /// Where its bytes begin in the file.
    start: u64,
    /// The fingerprint of the copy that made it. It then has no bytes here.
    copy: Option<Box<Digest>>,
    /// Only ever compared with what the same holder sends, so a short digest will do.
    encryption: i64,
}

impl Held {
    fn new(Staged { tag, size, kind }: Staged, start: u64, encryption: Digest) -> Self {
        let copy = match kind {
            StagedAs::Bytes => None,
            StagedAs::Copy(action) => Some(action.into()),
        };
        Self { tag, size, start, copy, encryption: encryption.short() }
    }

    fn staged(&self) -> Staged {
        let kind = self.copy.as_deref().map_or(StagedAs::Bytes, |action| StagedAs::Copy(*action));
        Staged { tag: self.tag, size: self.size, kind }
    }
}

/// The final answer that a block list got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Refused,
    /// Only this same list, by its digest, can use the blocks again.
    Committed {
        list: Digest,
        answered: bool,
    },
}

/// A Put Block List.
pub struct BlockList<'a> {
    pub entries: &'a [Entry],
    pub digest: Digest,
    /// What every block must have been staged with, if that is to be checked.
    pub encryption: Option<Digest>,
    /// It has an idempotency key, and so may be a retry even if it was answered before.
    pub keyed: bool,
}

impl Stage {
    fn is_committed(&self) -> bool {
        matches!(self.ending, Some(Ending::Committed { .. }))
    }

    /// Once a list is committed, its blocks serve only its retry. The same list from a caller who
    /// had its answer means the blocks that the blob has by then.
    fn serves(&self, list: &BlockList) -> bool {
        let Some(Ending::Committed { list: digest, answered }) = self.ending else { return true };
        digest == list.digest && (!answered || list.keyed)
    }

    fn check_id(&self, id: &str) -> Result<(), Problem> {
        if self.is_committed()
            || self.blocks.keys().take(1).all(|other| Staged::goes_with(id, other))
        {
            return Ok(());
        }
        let detail = "the block's id has another length than the ids that are staged for this blob";
        Err(Problem::unsupported(400, "InvalidBlobOrBlock", detail))
    }
}

impl Staging {
    pub(super) fn new(spool: Arc<Spool>, limits: &Limits) -> Self {
        let stages = Arc::<Mutex<HashMap<_, _>>>::default();
        let weak = Arc::downgrade(&stages);
        spool.when_full(move || weak.upgrade().iter().for_each(|stages| drop_ended(stages)));
        // The limits are each agent's. The totals bound open files and memory across agents.
        let budget = |limit: u32, total| Budget::new(total, Share::Fixed(limit.into()));
        Self {
            spool,
            limits: limits.clone(),
            blobs: budget(limits.staged_blobs, u64::from(limits.staged_blobs) * 8),
            blocks: budget(limits.staged_blocks, (u64::from(limits.staged_blocks) * 3).div_ceil(2)),
            stages,
            arriving: TaskTracker::new(),
        }
    }

    /// Tries `reserve`, and once more after the ended stages have given up their room.
    fn making_room<T>(
        &self,
        mut reserve: impl FnMut() -> Result<T, Exceeded>,
    ) -> Result<T, Exceeded> {
        reserve().or_else(|_| {
            drop_ended(&self.stages);
            reserve()
        })
    }

    /// Takes the next `size` bytes of the blob's file. `fresh` becomes its stage if it has none.
    fn take_range(
        &self,
        key: &StageKey,
        fresh: &mut Option<Stage>,
        size: u64,
    ) -> Option<(PartsFile, Range<u64>)> {
        let mut stages = self.stages.lock();
        if stages.get(key).is_none_or(Stage::is_committed) {
            stages.remove(key);
            stages.insert(key.clone(), fresh.take()?);
        }
        let stage = stages.get_mut(key)?;
        (stage.end, stage.touched, stage.ending) = (stage.end + size, Instant::now(), None);
        Some((stage.file.clone(), stage.end - size..stage.end))
    }

    /// Notes that a block is arriving, for as long as the token lives. While the gate is stopping,
    /// only the uploads that have begun may go on.
    pub fn expect_block(&self, key: &StageKey) -> Result<TaskTrackerToken, Problem> {
        let Self { stages, arriving, .. } = self;
        // The first blocks of an upload come at once, and none is staged before it is whole.
        if arriving.is_closed() && arriving.is_empty() && !stages.lock().contains_key(key) {
            return Err(Problem::overloaded(
                "the gate is stopping, and begins no upload in blocks",
            ));
        }
        Ok(arriving.token())
    }

    /// Waits until every upload that has begun has had a final answer to its list.
    pub async fn finish_uploads(&self) {
        let Self { stages, arriving, .. } = self;
        arriving.close();
        while !arriving.is_empty() || stages.lock().values().any(|stage| stage.ending.is_none()) {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// Refuses an id that cannot join the blocks that are staged for a blob.
    pub fn check_block_id(&self, key: &StageKey, id: &str) -> Result<(), Problem> {
        self.stages.lock().get(key).map_or(Ok(()), |stage| stage.check_id(id))
    }

    pub async fn stage(
        &self,
        key: &StageKey,
        block: Block,
        bytes: &Content,
    ) -> Result<(), Problem> {
        let holder = &key.0;
        let space = self.spool.reserve_disk(holder, bytes.size())?;
        let count = self.making_room(|| self.blocks.reserve(holder, 1));
        let count = count.map_err(|_| too_many("blocks", self.limits.staged_blocks))?;
        let mut fresh = None;
        let (file, range) = loop {
            if let Some(taken) = self.take_range(key, &mut fresh, bytes.size()) {
                break taken;
            }
            fresh = Some(self.new_stage(holder).await?);
        };
        file.write(range.start, bytes, space).await?;

        let mut stages = self.stages.lock();
        let stage =
            stages.get_mut(key).filter(|stage| stage.file.is(&file) && !stage.is_committed());
        let stage = stage.ok_or_else(|| {
            Problem::overloaded("the blob was committed while this block was being staged")
        })?;
        let Block { id, staged, encryption } = block;
        stage.check_id(&id)?;
        let held = Held::new(staged, range.start, encryption);
        if stage.blocks.insert(id.into(), held).is_none() {
            stage.block_count.absorb(count);
        }
        Ok(())
    }

    async fn new_stage(&self, holder: &Holder) -> Result<Stage, Problem> {
        let refuse = |_| too_many("blobs", self.limits.staged_blobs);
        Ok(Stage {
            _blob_count: self.making_room(|| self.blobs.reserve(holder, 1)).map_err(refuse)?,
            block_count: self.blocks.reserve(holder, 0).map_err(refuse)?,
            file: self.spool.parts_file(holder).await?,
            end: 0,
            blocks: HashMap::new(),
            touched: Instant::now(),
            ending: None,
        })
    }

    /// Drops one block, which has since been staged upstream.
    pub fn unstage(&self, key: &StageKey, id: &str) {
        if let Some(stage) = self.stages.lock().get_mut(key) {
            stage.blocks.remove(id);
        }
    }

    /// For each entry of `list`, its block if that is staged here; and their bytes, in that order.
    pub fn pick(
        &self,
        key: &StageKey,
        list: &BlockList,
    ) -> Result<(Vec<Option<Staged>>, Content), Problem> {
        let mut stages = self.stages.lock();
        let Some(stage) = stages.get_mut(key).filter(|stage| stage.serves(list)) else {
            return Ok((vec![None; list.entries.len()], String::new().into()));
        };
        stage.touched = Instant::now();
        let (mut picked, mut ranges) = (Vec::with_capacity(list.entries.len()), Vec::new());
        for Entry { id, kind } in list.entries {
            let held = stage.blocks.get(id.as_str()).filter(|_| *kind != Kind::Committed);
            if held
                .zip(list.encryption)
                .is_some_and(|(held, wanted)| held.encryption != wanted.short())
            {
                let detail = format!(
                    "the block {id:?} was staged with another encryption key or scope than the list has"
                );
                return Err(Problem::unsupported(400, "InvalidBlockList", detail));
            }
            let spooled = held.filter(|held| held.copy.is_none());
            ranges.extend(spooled.map(|held| held.start..held.start + held.size));
            picked.push(held.map(Held::staged));
        }
        let content = stage.file.content(ranges);
        self.spool.check_upload("the content of the block list", content.size())?;
        Ok((picked, content))
    }

    /// The id and size of each uncommitted block.
    pub fn staged(&self, key: &StageKey) -> Vec<(String, u64)> {
        let stages = self.stages.lock();
        let stage = stages.get(key).filter(|stage| !stage.is_committed());
        let blocks = stage.into_iter().flat_map(|stage| &stage.blocks);
        blocks.map(|(id, held)| (id.to_string(), held.size)).collect()
    }

    /// How many entries [`Self::staged`] would return.
    pub fn count_staged_for(&self, key: &StageKey) -> usize {
        let stages = self.stages.lock();
        stages.get(key).filter(|stage| !stage.is_committed()).map_or(0, |stage| stage.blocks.len())
    }

    /// The names of a holder's blobs in `container` that have uncommitted blocks.
    pub fn staged_blobs(&self, holder: &Arc<Holder>, container: &Place) -> Vec<String> {
        let stages = self.stages.lock();
        let own = stages.iter().filter(|((own, blob), stage)| {
            own == holder
                && container.contains(blob)
                && !stage.is_committed()
                && !stage.blocks.is_empty()
        });
        own.map(|((_, blob), _)| blob.name.clone()).collect()
    }

    /// Whether an upload to this blob is under way.
    pub fn is_staging(&self, key: &StageKey) -> bool {
        self.stages.lock().get(key).is_some_and(|stage| stage.ending.is_none())
    }

    pub fn has_stages(&self) -> bool {
        !self.stages.lock().is_empty()
    }

    pub fn count_staged(&self) -> u64 {
        let stages = self.stages.lock();
        stages
            .values()
            .filter(|stage| !stage.is_committed())
            .map(|stage| stage.blocks.len() as u64)
            .sum()
    }

    pub fn end_stage(&self, key: &StageKey, ending: Ending) {
        let open = |stage: &&mut Stage| !stage.is_committed() || ending != Ending::Refused;
        if let Some(stage) = self.stages.lock().get_mut(key).filter(open) {
            (stage.ending, stage.touched) = (Some(ending), Instant::now());
        }
    }

    /// Drops a holder's blocks for a blob, or for a whole container. Returns the blobs that had
    /// uncommitted ones.
    pub fn discard_stages(&self, holder: &Arc<Holder>, place: &Place) -> Vec<StageKey> {
        let mut stages = self.stages.lock();
        let dropped: Vec<_> = if place.name.is_empty() {
            stages.extract_if(|(own, blob), _| own == holder && place.contains(blob)).collect()
        } else {
            Vec::from_iter(stages.remove_entry(&(holder.clone(), place.clone())))
        };
        dropped.into_iter().filter(|(_, stage)| !stage.is_committed()).map(|(key, _)| key).collect()
    }

    pub fn expire_stages(&self) {
        let expiry = self.limits.staged_expiry.0;
        let lifetime =
            |stage: &Stage| if stage.ending.is_some() { expiry.min(AFTERLIFE) } else { expiry };
        self.stages.lock().retain(|_, stage| stage.touched.elapsed() < lifetime(stage));
    }
}

fn drop_ended(stages: &Mutex<HashMap<StageKey, Stage>>) {
    stages.lock().retain(|_, stage| stage.ending.is_none());
}

fn too_many(what: &str, limit: u32) -> Problem {
    Problem::overloaded(format!(
        "the limit of {limit} staged {what} is reached (limits.staged_{what})"
    ))
}

//! Buffered bytes that cannot change between being hashed and being sent.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;
use std::{io, mem};

use bytes::Bytes;
use gate_core::Digest;
use parking_lot::Mutex;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use super::{Buffers, CHUNK, LARGE_CHUNK, Reservation, Turn, Unit, blocking, disk_failed};
use crate::config::Size;
use crate::wire::Problem;

/// How much of a body is copied, to be written along with its head.
const WITH_HEAD: usize = 32 << 10;

/// A file that has no name, so no other process can open it and no crash can leave it behind.
#[derive(Debug)]
pub(super) struct SpoolFile {
    pub file: Arc<File>,
    pub space: Mutex<Reservation>,
    pub buffers: Buffers,
}

impl Drop for SpoolFile {
    fn drop(&mut self) {
        // Closing frees the file's pages, which takes long enough to stall other requests.
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            let file = self.file.clone();
            runtime.spawn_blocking(move || drop(file));
        }
    }
}

/// Bytes in the spool.
#[derive(Clone, Debug)]
pub struct Content(pub(super) Medium);

#[derive(Clone, Debug)]
pub(super) enum Medium {
    Memory {
        bytes: Bytes,
        _space: Option<Arc<Reservation>>,
    },
    /// Ranges of one file. A range is written once, before it is listed here.
    File(Arc<SpoolFile>, Vec<Range<u64>>),
}

/// Content with its digest.
#[derive(Clone, Debug)]
pub struct Body {
    pub(super) content: Content,
    pub(super) sha256: Digest,
}

impl Default for Body {
    fn default() -> Self {
        Self { content: String::new().into(), sha256: Digest::of("") }
    }
}

impl Body {
    pub fn sha256(&self) -> Digest {
        self.sha256
    }
}

impl std::ops::Deref for Body {
    type Target = Content;

    fn deref(&self) -> &Content {
        &self.content
    }
}

impl From<String> for Content {
    fn from(text: String) -> Self {
        Self(Medium::Memory { bytes: text.into(), _space: None })
    }
}

impl Content {
    /// Writes `head` and then the body, with `patience` for each write. The head travels with the
    /// first bytes, which saves a system call here and a wake-up at the other end.
    pub async fn send(
        &self,
        mut head: Vec<u8>,
        to: &mut (impl AsyncWrite + Unpin),
        patience: Duration,
    ) -> io::Result<()> {
        let unreadable = |error| io::Error::other(format!("cannot read the spool: {error}"));
        let mut chunks = self.chunks();
        let first = chunks.next().await.map_err(unreadable)?.unwrap_or_default();
        let (start, rest) = first.split_at(first.len().min(WITH_HEAD));
        head.extend_from_slice(start);
        timeout(patience, async { to.write_all(&head).await.and(to.flush().await) }).await??;
        drop(head);
        let mut next =
            if rest.is_empty() { chunks.next().await.map_err(unreadable)? } else { Some(rest) };
        while let Some(chunk) = next {
            timeout(patience, async { to.write_all(chunk).await.and(to.flush().await) }).await??;
            next = chunks.next().await.map_err(unreadable)?;
        }
        Ok(())
    }

    /// Refuses a body that is too large for the gate to parse.
    pub fn check_size(&self, what: &str, limit: Size) -> Result<(), Problem> {
        if self.size() > limit.0 {
            return Err(Problem::too_large(what, limit, "fixed"));
        }
        Ok(())
    }

    /// All of a body that the gate parses, which takes a turn at its working memory.
    pub async fn whole(&self, _: &Turn) -> Result<Vec<u8>, Problem> {
        self.prefix(usize::MAX).await.map_err(disk_failed)
    }

    /// The first `limit` bytes.
    pub async fn prefix(&self, limit: usize) -> io::Result<Vec<u8>> {
        let limit = self.size().min(limit as u64) as usize;
        let (mut prefix, mut chunks) =
            (Vec::with_capacity(limit), self.chunks_of(limit.min(CHUNK)));
        while prefix.len() < limit
            && let Some(chunk) = chunks.next().await?
        {
            prefix.extend_from_slice(&chunk[..chunk.len().min(limit - prefix.len())]);
        }
        Ok(prefix)
    }

    pub fn size(&self) -> u64 {
        match &self.0 {
            Medium::Memory { bytes, .. } => bytes.len() as u64,
            Medium::File(_, ranges) => ranges.iter().map(|range| range.end - range.start).sum(),
        }
    }

    pub fn chunks(&self) -> Chunks<'_> {
        let size = self.size();
        self.chunks_of((size / 1024).clamp(CHUNK as u64, LARGE_CHUNK as u64).min(size) as usize)
    }

    fn chunks_of(&self, wanted: usize) -> Chunks<'_> {
        let unit = match &self.0 {
            Medium::Memory { .. } => Unit::SMALL,
            Medium::File(spooled, _) => spooled.buffers.unit(wanted, 1),
        };
        Chunks { medium: &self.0, range: 0, offset: 0, unit, buffer: Vec::new(), streak: 0 }
    }

    /// Feeds all of it to `update`.
    pub async fn feed(&self, mut update: impl FnMut(&[u8])) -> Result<(), Problem> {
        let mut chunks = self.chunks();
        while let Some(chunk) = chunks.next().await.map_err(disk_failed)? {
            update(chunk);
        }
        Ok(())
    }

    /// Returns a function that cuts off the next so many bytes, or what is left.
    pub fn cutter(&self) -> impl FnMut(u64) -> Self + use<> {
        let (mut rest, mut index) = (self.0.clone(), 0);
        move |mut size| match &mut rest {
            Medium::Memory { bytes, _space } => {
                let bytes = bytes.split_to(size.min(bytes.len() as u64) as usize);
                Self(Medium::Memory { bytes, _space: _space.clone() })
            }
            Medium::File(file, ranges) => {
                let mut cut = Vec::new();
                while let Some(range) = ranges.get_mut(index).filter(|_| size > 0) {
                    let end = range.end.min(range.start + size);
                    cut.push(range.start..end);
                    (size, range.start) = (size - (end - range.start), end);
                    index += usize::from(range.is_empty());
                }
                Self(Medium::File(file.clone(), cut))
            }
        }
    }
}

/// Reads a body from its start, through one buffer.
pub struct Chunks<'a> {
    medium: &'a Medium,
    range: usize,
    offset: u64,
    unit: Unit,
    buffer: Vec<u8>,
    /// Bytes read since other tasks last had their turn.
    streak: usize,
}

impl Chunks<'_> {
    pub async fn next(&mut self) -> io::Result<Option<&[u8]>> {
        match self.medium {
            Medium::Memory { bytes, .. } => {
                self.range += 1;
                Ok((self.range == 1 && !bytes.is_empty()).then_some(bytes))
            }
            Medium::File(spooled, ranges) => {
                let Some((start, length)) = self.advance(ranges) else { return Ok(None) };
                self.buffer.reserve_exact(length.saturating_sub(self.buffer.len()));
                self.buffer.resize(length, 0);
                self.streak += length;
                if self.streak >= LARGE_CHUNK {
                    self.streak = 0;
                    tokio::task::yield_now().await;
                }
                if !read_cached(&spooled.file, &mut self.buffer, start) {
                    let (file, mut buffer) = (spooled.file.clone(), mem::take(&mut self.buffer));
                    let read = move || file.read_exact_at(&mut buffer, start).map(|()| buffer);
                    self.buffer = blocking(read).await?;
                }
                Ok(Some(&self.buffer))
            }
        }
    }

    /// Writes the rest to `file`, from `offset` on.
    pub(super) async fn copy_to(mut self, file: &Arc<File>, mut offset: u64) -> io::Result<()> {
        loop {
            let medium = self.medium;
            let Some(length) = self.next().await?.map(<[u8]>::len) else { return Ok(()) };
            let (file, buffer) = (file.clone(), mem::take(&mut self.buffer));
            let in_memory = match medium {
                Medium::Memory { bytes, .. } => Some(bytes.clone()),
                Medium::File(..) => None,
            };
            let write = move || {
                file.write_all_at(in_memory.as_deref().unwrap_or(&buffer), offset).map(|()| buffer)
            };
            self.buffer = blocking(write).await?;
            offset += length as u64;
        }
    }

    /// The offset and length of the next chunk.
    fn advance(&mut self, ranges: &[Range<u64>]) -> Option<(u64, usize)> {
        loop {
            let range = ranges.get(self.range)?;
            let start = range.start + self.offset;
            let length = (range.end - start).min(self.unit.size as u64);
            if length > 0 {
                self.offset += length;
                return Some((start, length as usize));
            }
            (self.range, self.offset) = (self.range + 1, 0);
        }
    }
}

/// Fills `buffer` if that needs no wait for the disk. What was just spooled is nearly always in
/// the page cache, and copying it takes less time than waking another thread.
#[cfg(target_os = "linux")]
fn read_cached(file: &File, buffer: &mut [u8], offset: u64) -> bool {
    use rustix::io::{ReadWriteFlags, preadv2};
    let wanted = buffer.len();
    preadv2(file, &mut [io::IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT) == Ok(wanted)
}

#[cfg(not(target_os = "linux"))]
fn read_cached(_: &File, _: &mut [u8], _: u64) -> bool {
    false
}

//! A body on its way in.

use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::{io, mem};

use bytes::Bytes;
use gate_core::Holder;
use tokio::task::JoinHandle;

use super::body::{Medium, SpoolFile};
use super::{Body, CHUNK, Content, LARGE_CHUNK, Reservation, Spool, disk_failed};
use crate::azure::{Checksums, Hasher};
use crate::problem::Problem;

pub struct Buffering<'a> {
    spool: &'a Spool,
    holder: &'a Holder,
    checksums: Checksums,
    size: u64,
    /// The whole body while it is in memory, and then what is not yet written.
    pending: Vec<u8>,
    sink: Sink,
}

enum Sink {
    Memory(Reservation),
    Disk(Disk),
}

/// One chunk is hashed and written on a blocking thread while the next arrives.
struct Disk {
    spooled: Arc<SpoolFile>,
    writing: Option<JoinHandle<io::Result<Written>>>,
    fast: Option<Reservation>,
}

/// A write hands back the hasher, and its buffer for another use.
type Written = (Hasher, Vec<u8>);

impl Spool {
    /// Starts a body. With a declared `length`, what cannot fit is refused before it is read.
    pub async fn start<'a>(
        &'a self,
        holder: &'a Holder,
        length: Option<u64>,
        checksums: Checksums,
    ) -> Result<Buffering<'a>, Problem> {
        let expected = length.unwrap_or(0);
        self.check_size(expected)?;
        let small = expected <= self.limits.memory_per_body.0;
        let sink = match small.then(|| self.memory.reserve(holder, expected)) {
            Some(Ok(space)) => Sink::Memory(space),
            _ => self.disk_sink(holder, expected).await?,
        };
        Ok(Buffering { spool: self, holder, checksums, size: 0, pending: Vec::new(), sink })
    }

    async fn disk_sink(&self, holder: &Holder, size: u64) -> Result<Sink, Problem> {
        let spooled = self.create_file(holder, size).await?;
        Ok(Sink::Disk(Disk {
            spooled,
            writing: None,
            fast: self.fast_uploads.reserve(holder, 1).ok(),
        }))
    }
}

impl Buffering<'_> {
    pub async fn push(&mut self, chunk: Bytes) -> Result<(), Problem> {
        let spool = self.spool;
        self.size += chunk.len() as u64;
        spool.check_size(self.size)?;
        if self.pending.capacity() == 0 {
            self.pending = chunk.into();
        } else {
            self.pending.extend_from_slice(&chunk);
        }
        if let Sink::Memory(space) = &mut self.sink
            && (self.size > spool.limits.memory_per_body.0 || space.grow_to(self.size).is_err())
        {
            self.sink = spool.disk_sink(self.holder, self.size).await?;
        }
        if let Sink::Disk(disk) = &mut self.sink {
            let grown = spool.staging.making_room(|| disk.spooled.space.lock().grow_to(self.size));
            grown.map_err(|limit| spool.full(limit))?;
            if self.pending.len() >= disk.unit() {
                disk.write(&mut self.pending, self.size, &self.checksums).await?;
            }
        }
        Ok(())
    }

    pub async fn finish(mut self) -> Result<Body, Problem> {
        let (medium, hasher) = match self.sink {
            Sink::Memory(space) => {
                let mut hasher = Hasher::new(self.checksums);
                hasher.update(&self.pending);
                (
                    Medium::Memory { bytes: self.pending.into(), _space: Some(Arc::new(space)) },
                    hasher,
                )
            }
            Sink::Disk(mut disk) => {
                disk.write(&mut self.pending, self.size, &self.checksums).await?;
                let (hasher, _) = disk.written(&self.checksums).await?;
                (Medium::File(disk.spooled, std::iter::once(0..self.size).collect()), hasher)
            }
        };
        match hasher.finish() {
            (sha256, None) => Ok(Body { content: Content(medium), sha256 }),
            (_, Some(code)) => {
                let detail = "the content does not match the checksum that came with it";
                Err(Problem::unsupported(400, code, detail))
            }
        }
    }
}

impl Disk {
    fn unit(&self) -> usize {
        if self.fast.is_some() { LARGE_CHUNK } else { CHUNK }
    }

    /// Starts to write `pending`, which ends at the offset `end`, and leaves it empty.
    async fn write(
        &mut self,
        pending: &mut Vec<u8>,
        end: u64,
        checksums: &Checksums,
    ) -> Result<(), Problem> {
        let (mut hasher, spare) = self.written(checksums).await?;
        let (file, mut chunk) = (self.spooled.file.clone(), mem::replace(pending, spare));
        let unit = self.unit();
        self.writing = Some(tokio::task::spawn_blocking(move || {
            hasher.update(&chunk);
            file.write_all_at(&chunk, end - chunk.len() as u64)?;
            // The first chunk may be all that `limits.memory_per_body` allowed.
            chunk.clear();
            chunk.shrink_to(2 * unit);
            Ok((hasher, chunk))
        }));
        Ok(())
    }

    /// Waits for the write that is running.
    async fn written(&mut self, checksums: &Checksums) -> Result<Written, Problem> {
        match self.writing.take() {
            Some(write) => write.await.map_err(io::Error::other).flatten().map_err(disk_failed),
            None => Ok((Hasher::new(checksums.clone()), Vec::new())),
        }
    }
}

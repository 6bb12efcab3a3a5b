//! Holds a long answer that the gate has written, for a client that may be slow to read it.

use std::io::Write;
use std::mem;

use gate_core::Holder;

use super::body::Medium;
use super::{CHUNK, Content, Spool, blocking, disk_failed};
use crate::wire::Problem;

impl Spool {
    /// Writes `parts` to the disk, one after another.
    pub async fn keep_answer(
        &self,
        holder: &Holder,
        parts: impl Iterator<Item = impl AsRef<str>>,
    ) -> Result<Content, Problem> {
        let spooled = self.create_file(holder, 0).await?;
        let (mut parts, mut pending, mut size) = (parts.peekable(), Vec::new(), 0);
        while let Some(part) = parts.next() {
            pending.extend_from_slice(part.as_ref().as_bytes());
            if pending.len() >= CHUNK || parts.peek().is_none() {
                size += pending.len() as u64;
                self.grow_file(&spooled, size)?;
                let (file, chunk) = (spooled.file.clone(), mem::take(&mut pending));
                blocking(move || (&*file).write_all(&chunk)).await.map_err(disk_failed)?;
            }
        }
        Ok(Content(Medium::File(spooled, std::iter::once(0..size).collect())))
    }
}

//! A file that holds the parts of one upload until they are put together.

use std::ops::Range;
use std::sync::Arc;

use gate_core::Holder;

use super::body::{Medium, SpoolFile};
use super::{Content, Reservation, Spool, disk_failed};
use crate::wire::Problem;

/// Its owner writes each range once, so content that was hashed earlier cannot change.
#[derive(Clone)]
pub struct PartsFile(Arc<SpoolFile>);

impl Spool {
    pub async fn parts_file(&self, holder: &Holder) -> Result<PartsFile, Problem> {
        self.create_file(holder, 0).await.map(PartsFile)
    }
}

impl PartsFile {
    /// `space` is the room on disk that was reserved for `part`.
    pub async fn write(
        &self,
        offset: u64,
        part: &Content,
        space: Reservation,
    ) -> Result<(), Problem> {
        self.0.space.lock().absorb(space);
        part.chunks().copy_to(&self.0.file, offset).await.map_err(disk_failed)
    }

    pub fn content(&self, ranges: Vec<Range<u64>>) -> Content {
        Content(Medium::File(self.0.clone(), ranges))
    }

    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

//! The buffers of bodies on their way to and from the disk. Larger ones wake fewer threads.

use std::sync::Arc;

use super::{Budget, Reservation, Share};

const TOTAL: u64 = 16 << 20;
/// The unit of disk reads and writes when the budget is spent.
const SMALL_CHUNK: usize = 16 << 10;
pub(super) const CHUNK: usize = 256 << 10;
pub(super) const LARGE_CHUNK: usize = 2 << 20;

#[derive(Clone, Debug)]
pub(super) struct Buffers(Arc<Budget>);

/// How large one body's buffers may be.
#[derive(Debug)]
pub(super) struct Unit {
    pub size: usize,
    _space: Option<Reservation>,
}

impl Unit {
    pub(super) const SMALL: Self = Self { size: SMALL_CHUNK, _space: None };
}

impl Buffers {
    pub(super) fn new() -> Self {
        Self(Budget::new(TOTAL, Share::All))
    }

    /// Room for `count` buffers of the `wanted` size, or of a smaller one. It never waits.
    pub(super) fn unit(&self, wanted: usize, count: usize) -> Unit {
        // Half is kept for buffers of the usual size.
        let plenty = self.0.used() + (wanted * count) as u64 <= TOTAL / 2;
        let size = if plenty { wanted } else { wanted.min(CHUNK) };
        match (size > SMALL_CHUNK).then(|| self.0.take((size * count) as u64)) {
            Some(Ok(space)) => Unit { size, _space: Some(space) },
            _ => Unit::SMALL,
        }
    }
}

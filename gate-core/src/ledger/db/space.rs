//! How large the ledger is, and how much more agents may make it grow.

use crate::reserve::Disk;

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Space {
    /// The bytes that the ledger takes on its disk.
    pub size: u64,
    /// The bytes left before the reserve. PostgreSQL does not tell.
    pub free: Option<u64>,
    /// How much of that one transaction may write.
    pub(crate) room: u64,
}

impl Space {
    pub(crate) fn unbounded(size: u64) -> Self {
        Self { size, free: None, room: u64::MAX }
    }

    /// A SQLite ledger has `reusable` bytes of pruned pages, and `unwritten` ones that its log
    /// holds and its file has yet to grow by.
    pub(crate) fn on(disk: Disk, size: u64, reusable: u64, unwritten: u64) -> Self {
        let usable = disk.free.saturating_sub(unwritten);
        // Reused pages go through the log too, so they help only while the disk has room for that.
        let for_the_log = usable.saturating_sub(disk.floor() / 2);
        let free = if for_the_log == 0 {
            0
        } else {
            usable.saturating_add(reusable).saturating_sub(disk.floor())
        };
        Self { size, free: Some(free), room: free.min(for_the_log) }
    }
}

//! Disk space that agents cannot use, so that an operator can always stop, export, prune and start.
//!
//! It has two parts. Whatever an agent makes the gate write stops short of a floor of free space.
//! And against whatever else fills the disk, a file holds space that commands take as they need it.

use std::fs::OpenOptions;
use std::io;
use std::path::Path;

use rustix::fs::{FallocateFlags, fallocate, statvfs};

const FILE: &str = "ledger.reserve";
const MAX_FLOOR: u64 = 64 << 20;
const MAX_FILE: u64 = 4 << 20;
/// Enough to open the ledger and the issuer's state, and to commit to both.
pub(crate) const FOR_A_COMMAND: u64 = 1 << 20;

/// The file system that holds a folder, at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Disk {
    pub(crate) free: u64,
    size: u64,
}

impl Disk {
    pub fn of(folder: &Path) -> io::Result<Self> {
        let found = statvfs(folder)?;
        let bytes = |blocks: u64| blocks.saturating_mul(found.f_frsize);
        // A file system with no limit reports no blocks.
        Ok(match found.f_blocks {
            0 => Self { free: u64::MAX, size: u64::MAX },
            blocks => Self { free: bytes(found.f_bavail), size: bytes(blocks) },
        })
    }

    /// The free space that is not for agents.
    pub(crate) fn floor(self) -> u64 {
        (self.size / 8).min(MAX_FLOOR)
    }

    /// The bytes that may still be written on an agent's behalf.
    pub(crate) fn spare(self) -> u64 {
        self.free.saturating_sub(self.floor())
    }

    /// Bodies stop well before the ledger does, so that one agent's uploads cost no other its receipts.
    pub fn has_room_for_body(self, bytes: u64) -> bool {
        self.spare().saturating_sub(self.floor()) >= bytes
    }
}

/// Makes the reserve file whole, if the disk can spare that.
pub(crate) fn refill(folder: &Path) -> io::Result<()> {
    let (disk, path) = (Disk::of(folder)?, folder.join(FILE));
    let (wanted, held) = (disk.floor().min(MAX_FILE), path.metadata().map_or(0, |file| file.len()));
    if held < wanted && disk.spare() >= wanted - held {
        let file = OpenOptions::new().write(true).create(true).truncate(false).open(path)?;
        fallocate(file, FallocateFlags::empty(), 0, wanted)?;
    }
    Ok(())
}

/// Takes from the reserve file, if there is one, until `wanted` bytes are free. If that fails, the
/// write that follows says why.
pub(crate) fn draw(folder: &Path, wanted: u64) {
    let lacking = Disk::of(folder).map_or(0, |disk| wanted.saturating_sub(disk.free));
    if lacking > 0
        && let Ok(file) = OpenOptions::new().write(true).open(folder.join(FILE))
    {
        let _ = file.metadata().and_then(|held| file.set_len(held.len().saturating_sub(lacking)));
    }
}

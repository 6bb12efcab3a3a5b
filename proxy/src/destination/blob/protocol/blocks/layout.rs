//! What a block list makes of a blob: where each of its pieces comes from.

use std::collections::{BTreeMap, HashMap, HashSet};

use gate_core::Digest;
use sha2::{Digest as _, Sha256};

use super::id::{self, Tag};
use super::list::{Entry, Kind, MAX_BLOCKS, Stored, StoredBlock};
use crate::destination::blob::protocol::{Unsupported, invalid, unsupported};

/// A block that waits at this gate for its list.
#[derive(Clone, Debug)]
pub struct Staged {
    pub tag: Tag,
    pub size: u64,
    pub kind: StagedAs,
}

#[derive(Clone, Copy, Debug)]
pub enum StagedAs {
    /// In the spool.
    Bytes,
    /// Upstream already, by the Put Block From URL that has this fingerprint.
    Copy(Digest),
}

#[derive(Debug)]
pub enum Piece {
    Staged(String, Staged),
    /// A committed block of the blob.
    Kept(StoredBlock),
    /// An uncommitted block that reached the service around the gate. Nobody has judged it.
    Outside(String),
}

#[derive(Debug)]
pub struct Layout {
    pub pieces: Vec<Piece>,
    /// The ETag of the version whose blocks are kept.
    pub base: Option<String>,
}

impl Staged {
    /// Whether a block with this id can join `other` among a blob's uncommitted blocks.
    pub fn goes_with(id: &str, other: &str) -> bool {
        id::length(id) == id::length(other)
    }
}

impl Layout {
    /// Finds the block of each entry. `staged` has those that wait here, in the entries' order, and
    /// `noted` says which bytes a gate last acknowledged for an id.
    pub fn resolve(
        entries: Vec<Entry>,
        staged: Vec<Option<Staged>>,
        stored: Stored,
        etag: Option<String>,
        noted: impl Fn(&str) -> Option<Tag>,
    ) -> Result<Self, Unsupported> {
        let committed: HashMap<_, _> =
            stored.committed.iter().map(|block| (block.id.as_str(), block)).collect();
        let outside: HashSet<_> = stored.outside.iter().map(|(id, _)| id).collect();
        let piece = |(Entry { id, kind }, staged): (Entry, Option<Staged>)| {
            let kept = committed.get(id.as_str()).filter(|_| kind != Kind::Uncommitted);
            let kept_tag = kept.and_then(|block| block.tag);
            let lost =
                kind != Kind::Committed && noted(&id).is_some_and(|tag| Some(tag) != kept_tag);
            match (staged, kept) {
                (Some(staged), _) => Ok(Piece::Staged(id, staged)),
                _ if kind != Kind::Committed && outside.contains(&id) => Ok(Piece::Outside(id)),
                // Taking the committed block of the same id would store old bytes, and succeed.
                _ if lost => invalid!(
                    "InvalidBlockList",
                    "the block {id:?} was staged, but has expired, or its gate has stopped or is another one; stage it again"
                ),
                (None, Some(&block)) => Ok(Piece::Kept(block.clone())),
                (None, None) => {
                    invalid!("InvalidBlockList", "the blob has no {kind:?} block {id:?}")
                }
            }
        };
        let mut pieces = Vec::with_capacity(entries.len());
        for found in entries.into_iter().zip(staged).map(piece) {
            pieces.push(found?);
        }
        let keeps = pieces.iter().any(|piece| matches!(piece, Piece::Kept(_)));
        if keeps && etag.is_none() {
            unsupported!("the storage service gave no ETag for the blob that the list builds on");
        }
        let layout = Self { pieces, base: etag.filter(|_| keeps) };
        layout.check_ids().map(|()| layout)
    }

    /// Whether the whole content is in the spool, so that the list is a plain upload.
    pub fn is_whole(&self) -> bool {
        self.pieces
            .iter()
            .all(|piece| matches!(piece, Piece::Staged(_, Staged { kind: StagedAs::Bytes, .. })))
    }

    /// A block that the gate cannot vouch for, if the list names one.
    pub fn outside(&self) -> Option<&str> {
        self.pieces.iter().find_map(|piece| match piece {
            Piece::Outside(id) => Some(id.as_str()),
            _ => None,
        })
    }

    /// Whether the kept blocks must be sent again under ids of ours, since theirs have another length.
    pub fn renames_kept(&self) -> bool {
        let other_length = |piece: &Piece| matches!(piece, Piece::Kept(block) if !block.upstream.iter().all(|id| id::has_our_length(id)));
        self.outside().is_none()
            && self.pieces.iter().any(other_length)
            && !self.pieces.iter().all(other_length)
    }

    /// Stands for the order, size and origin of the pieces. Ids are left out, since clients draw new
    /// ones at each try.
    pub fn digest(&self) -> Digest {
        let mut layout = Sha256::new();
        for piece in &self.pieces {
            layout.update(match piece {
                Piece::Staged(_, Staged { kind: StagedAs::Bytes, size, .. }) => {
                    format!("new {size}\n")
                }
                Piece::Staged(_, Staged { kind: StagedAs::Copy(action), .. }) => {
                    format!("copied {action}\n")
                }
                Piece::Kept(StoredBlock { offset, size, .. }) => format!("kept {offset} {size}\n"),
                Piece::Outside(id) => format!("outside {id}\n"),
            });
        }
        layout.into()
    }

    /// What the action binds besides the new bytes.
    pub fn binding(&self) -> BTreeMap<String, String> {
        let (mut kept, mut copied, mut seen) = (0, 0, HashSet::new());
        for piece in &self.pieces {
            match piece {
                Piece::Kept(block) if seen.insert(block.offset) => kept += block.size,
                // A block that is kept twice makes the blob grow as a copy does.
                Piece::Kept(StoredBlock { size, .. })
                | Piece::Staged(_, Staged { kind: StagedAs::Copy(_), size, .. }) => copied += size,
                _ => {}
            }
        }
        let members = [
            ("base_etag", self.base.clone()),
            ("copied_bytes", Some(copied.to_string())),
            ("kept_bytes", Some(kept.to_string())),
            ("layout_sha256", Some(self.digest().to_string())),
        ];
        members.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).collect()
    }

    fn check_ids(&self) -> Result<(), Unsupported> {
        let (mut count, renames) = (0, self.renames_kept());
        for piece in &self.pieces {
            let (id, size) = match piece {
                Piece::Staged(id, staged) => (id, staged.size),
                Piece::Kept(block) if renames => (&block.id, block.size),
                Piece::Kept(block) => {
                    count += block.upstream.len();
                    continue;
                }
                Piece::Outside(_) => return Ok(()),
            };
            let Some(blocks) = id::upstream_blocks(id, Tag(0), size) else {
                unsupported!(
                    "the block {id:?} has under two bytes, and so needs an id of at most 48 bytes"
                )
            };
            count += blocks.len();
        }
        if count > MAX_BLOCKS {
            invalid!(
                "BlockListTooLong",
                "with ids of over 48 bytes, a blob has at most {} blocks",
                MAX_BLOCKS / 2
            );
        }
        Ok(())
    }
}

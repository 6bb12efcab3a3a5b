//! Block uploads: ids, lists, and what a list makes of a blob.

mod id;
mod layout;
mod list;
mod listing;

pub use id::{Tag, parse_id, upstream_blocks};
pub use layout::{Layout, Piece, Staged, StagedAs};
pub use list::{
    Entry, Kind, ListWriter, MAX_LIST_BYTES, Stored, StoredBlock, memory_for_entries,
    memory_for_list, parse_list, write_list,
};
pub use listing::{Marker, Page};

//! Block uploads: ids, lists, and what a list makes of a blob.

mod id;
mod layout;
mod list;
mod listing;

pub use id::{Tag, parse_id, upstream_blocks};
pub use layout::{Layout, Piece, Staged, StagedAs};
pub use list::{Entry, Kind, MAX_LIST_BYTES, Stored, StoredBlock, parse_list, write_list};
pub use listing::{Marker, Page};

//! Block ids, as clients choose them and as the gate stores them.
//!
//! The service keeps one set of uncommitted blocks for all writers of a blob, and many clients
//! count their ids from zero. So each block goes upstream under an id with a random tag, which no
//! other writer's block has. The client's id travels inside it, so any gate can read it back:
//!
//! ```text
//! mark (4) | tag (8) | share (1) | run start, length, byte (3) | length (1) | the rest (47)
//! ```
//!
//! The longest run of one byte is left out, which makes room for the padded 64-byte ids of the Go
//! and C++ SDKs. A block whose id still does not fit goes as two, each with half of the id.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::destination::blob::protocol::{Unsupported, invalid};

/// Azure's limit, and the length of every id of ours: the ids of one blob must have one length.
const ID_BYTES: usize = 64;
const MARK: [u8; 4] = *b"\xD9zg1";

/// Stands for the bytes of one staged block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tag(pub i64);

impl Tag {
    pub fn random() -> Self {
        Self(rand::random())
    }
}

/// How much of the client's id an upstream id holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Share {
    Whole,
    FirstHalf,
    SecondHalf,
}

/// Checks an id. A `+` that the client left unencoded in the query has become a space.
pub fn parse_id(id: &str) -> Result<String, Unsupported> {
    let id = id.replace(' ', "+");
    match BASE64_STANDARD.decode(&id).map(|bytes| bytes.len()) {
        Ok(1..=ID_BYTES) => Ok(id),
        Ok(0) | Err(_) => invalid!("InvalidQueryParameterValue", "a block id is in base64"),
        Ok(_) => invalid!("OutOfRangeInput", "a block id has at most {ID_BYTES} bytes"),
    }
}

pub(super) fn length(id: &str) -> usize {
    id.trim_end_matches('=').len() * 3 / 4
}

/// Whether blocks with ids of ours can be listed beside this one.
pub(super) fn has_our_length(id: &str) -> bool {
    length(id) == ID_BYTES
}

/// The upstream ids and sizes of one block. `None` if it would take two, and is too small for that.
pub fn upstream_blocks(id: &str, tag: Tag, size: u64) -> Option<Vec<(String, u64)>> {
    let id = BASE64_STANDARD.decode(id).ok()?;
    if let Some(whole) = wrap(&id, tag, Share::Whole) {
        return Some(vec![(whole, size)]);
    }
    let (first, second) = id.split_at(id.len() / 2);
    let rest = size.checked_sub(1).filter(|rest| *rest > 0)?;
    Some(vec![
        (wrap(first, tag, Share::FirstHalf)?, 1),
        (wrap(second, tag, Share::SecondHalf)?, rest),
    ])
}

fn wrap(id: &[u8], tag: Tag, share: Share) -> Option<String> {
    let mut next = 0;
    let runs = id.chunk_by(|a, b| a == b).map(|run| {
        next += run.len();
        (next - run.len(), run)
    });
    let (start, run) = runs.max_by_key(|(_, run)| run.len())?;
    let rest = [&id[..start], &id[start + run.len()..]].concat();
    let counts = [share as u8, start as u8, run.len() as u8, run[0], rest.len() as u8];
    let mut bytes = [&MARK[..], &tag.0.to_be_bytes(), &counts, &rest].concat();
    (bytes.len() <= ID_BYTES).then(|| {
        bytes.resize(ID_BYTES, 0);
        BASE64_STANDARD.encode(bytes)
    })
}

/// What an upstream id holds, if it is one of ours.
pub(super) fn unwrap(upstream: &str) -> Option<(Vec<u8>, Tag, Share)> {
    let bytes = BASE64_STANDARD.decode(upstream).ok()?;
    let (tag, bytes) = bytes.strip_prefix(&MARK)?.split_first_chunk()?;
    let (&[share, start, run, byte, length], bytes) = bytes.split_first_chunk()?;
    let share = *[Share::Whole, Share::FirstHalf, Share::SecondHalf].get(usize::from(share))?;
    let (before, after) = bytes.get(..length.into())?.split_at_checked(start.into())?;
    let (id, tag) =
        ([before, &vec![byte; run.into()], after].concat(), Tag(i64::from_be_bytes(*tag)));
    (id.len() <= ID_BYTES && wrap(&id, tag, share)? == upstream).then_some((id, tag, share))
}

//! The service's lists that the gate reads whole, and the answers that it makes of them.
//!
//! A list can have tens of megabytes, so only one request at a time holds a long one. Its answer
//! then waits on the disk, where a slow client keeps nobody else waiting.

use gate_core::Holder;

use crate::spool::{Spool, Turn};
use crate::wire::{Content, Filter, Problem, ResponseBody};

/// Room for Azure's 50,000 committed and 100,000 uncommitted blocks.
const MAX_BYTES: usize = 24 << 20;
/// A list up to this size needs no turn.
const SHORT: usize = 16 << 10;

/// Held while a list, or what was parsed from it, is in memory. A short one has no turn.
#[derive(Default)]
pub(super) struct Reading(Option<Turn>);

/// Begins to read a list, to which the gate will add up to `own_bytes`.
pub(super) async fn begin_list(
    spool: &Spool,
    holder: &Holder,
    own_bytes: usize,
) -> Result<Reading, Problem> {
    let long = own_bytes > SHORT;
    Ok(Reading(if long { Some(spool.memory.for_document(holder).await?) } else { None }))
}

pub(super) async fn read_list(
    spool: &Spool,
    holder: &Holder,
    reading: &mut Reading,
    body: &mut ResponseBody,
    mut scrubber: Option<&mut Box<dyn Filter>>,
) -> Result<Vec<u8>, Problem> {
    let mut document = Vec::new();
    loop {
        let chunk = body.chunk().await.map_err(unreadable)?;
        let size = document.len() + chunk.as_ref().map_or(0, |chunk| chunk.len());
        if size > MAX_BYTES {
            return Err(unreadable("the answer is too large"));
        }
        if reading.0.is_none() {
            *reading = begin_list(spool, holder, size).await?;
        }
        if size > 1 << 20 {
            // Pages that are never written cost nothing, while growing by steps leaves copies.
            document.reserve_exact(MAX_BYTES - document.len());
        }
        match &mut scrubber {
            Some(scrubber) => document.extend(scrubber.push(chunk.as_deref()).map_err(unreadable)?),
            None => document.extend_from_slice(chunk.as_deref().unwrap_or_default()),
        }
        if chunk.is_none() {
            return Ok(document);
        }
    }
}

pub(super) async fn answer_list(
    spool: &Spool,
    holder: &Holder,
    reading: &Reading,
    parts: impl Iterator<Item = impl AsRef<str>>,
) -> Result<Content, Problem> {
    Ok(match reading.0 {
        Some(_) => Content::Spooled(spool.keep_answer(holder, parts).await?),
        None => Content::Whole(parts.fold(String::new(), |all, part| all + part.as_ref()).into()),
    })
}

pub(super) fn unreadable(cause: &str) -> Problem {
    Problem::new(
        503,
        "ZeroGateUpstreamUnreadable",
        format!("cannot read the storage service's list: {cause}"),
    )
}

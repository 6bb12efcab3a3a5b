//! What a request may hold beyond the little that `limits.in_flight` allows for each.
//!
//! There are three rooms. A request enters each at most once at a time, and in the order of the
//! fields of [`Memory`], so no two requests can wait for each other. The rest is never waited for:
//! who finds none goes on more slowly.

use std::sync::Arc;

use gate_core::Holder;

use super::room::{Room, Turn};
use super::{Budget, Reservation, Share};
use crate::config::{Limits, Size};
use crate::wire::Problem;

/// A head up to this size needs no room.
pub const SMALL_HEAD: usize = 8 << 10;
/// A head is copied into the action, the pass, the receipt and the request that is sent.
pub const HEAD_COPIES: u64 = 12;
const LARGE_HEADS: Size = Size::mib(12);
/// Work up to this size needs no room, so that it never waits behind large work.
const SMALL_WORK: Size = Size::kib(64);
/// The upstream requests that all requests together make beside their first.
const EXTRA_LANES: u64 = 56;

pub struct Memory {
    heads: Room,
    work: Room,
    documents: Room,
    lanes: Arc<Budget>,
}

/// Lets one request have several of its own under way upstream.
pub struct Lanes {
    budget: Arc<Budget>,
    extra: Vec<Reservation>,
}

impl Memory {
    pub(super) fn new(limits: &Limits, shared: bool) -> Self {
        let (work, wait) = (limits.working_memory, limits.memory_wait);
        let room = |purpose, Size(total)| {
            Room::new(purpose, total, if shared { total / 2 } else { total }, wait)
        };
        Self {
            heads: room("another request with large headers".into(), LARGE_HEADS),
            work: room(format!("this request in {work} (limits.working_memory)"), work),
            documents: Room::new("another long list".into(), 1, 1, wait),
            lanes: Budget::new(EXTRA_LANES, Share::All),
        }
    }

    /// Waits for room for the copies of a head of `size` bytes.
    pub async fn for_head(&self, holder: &Holder, size: usize) -> Result<Turn, Problem> {
        if size <= SMALL_HEAD {
            return Ok(Turn::default());
        }
        Box::pin(self.heads.enter(holder, size as u64 * HEAD_COPIES)).await
    }

    /// Waits for room for a body that the gate parses, and all that it makes of it.
    pub async fn for_work(&self, holder: &Holder, bytes: u64) -> Result<Turn, Problem> {
        if bytes <= SMALL_WORK.0 {
            return Ok(Turn::default());
        }
        self.work.enter(holder, bytes).await
    }

    /// Waits until no other request holds a long answer of the upstream's, whose size nobody knows
    /// beforehand. The turn must end before any wait for a client or a person.
    pub async fn for_document(&self, holder: &Holder) -> Result<Turn, Problem> {
        self.documents.enter(holder, 1).await
    }

    /// At least one lane, and up to `wanted` if they are free.
    pub fn lanes(&self, wanted: usize) -> Lanes {
        let mut lanes = Lanes { budget: self.lanes.clone(), extra: Vec::new() };
        lanes.widen(wanted);
        lanes
    }
}

impl Lanes {
    pub fn count(&self) -> usize {
        1 + self.extra.len()
    }

    /// Takes those that have become free, up to `wanted` in all.
    pub fn widen(&mut self, wanted: usize) {
        self.extra.extend((self.count()..wanted).map_while(|_| self.budget.take(1).ok()));
    }
}

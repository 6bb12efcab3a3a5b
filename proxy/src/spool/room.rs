//! Memory that requests wait their turn for.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use gate_core::Holder;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::budget::Agent;
use crate::config::Span;
use crate::wire::Problem;

/// A request queues for its agent's share first. So one agent's backlog is never ahead of another
/// agent in the queue for the total.
pub(super) struct Room {
    /// Completes "no room for".
    purpose: String,
    patience: Span,
    /// In KiB, as are the semaphores' permits.
    share: u32,
    total: Arc<Semaphore>,
    agents: Mutex<HashMap<Agent, Weak<Semaphore>>>,
}

/// Gives its part of a room back when dropped.
#[derive(Debug, Default)]
pub struct Turn(Option<[OwnedSemaphorePermit; 2]>);

impl Room {
    pub(super) fn new(purpose: String, total: u64, share: u64, patience: Span) -> Self {
        let total = Arc::new(Semaphore::new(kib(total) as usize));
        Self { purpose, patience, share: kib(share), total, agents: Mutex::default() }
    }

    /// What needs more than an agent's share takes all of it, so that it is slow and not impossible.
    pub(super) async fn enter(&self, holder: &Holder, bytes: u64) -> Result<Turn, Problem> {
        let (own, amount) = (self.share_of(holder), kib(bytes).min(self.share));
        let permits = async {
            let own = own.acquire_many_owned(amount).await.ok()?;
            Some([own, self.total.clone().acquire_many_owned(amount).await.ok()?])
        };
        match timeout(self.patience.0, permits).await {
            Ok(permits @ Some(_)) => Ok(Turn(permits)),
            _ => Err(no_room(&self.purpose, self.patience)),
        }
    }

    fn share_of(&self, holder: &Holder) -> Arc<Semaphore> {
        let (agent, mut agents) = (Agent::of(holder), self.agents.lock());
        agents.get(&agent).and_then(Weak::upgrade).unwrap_or_else(|| {
            let share = Arc::new(Semaphore::new(self.share as usize));
            agents.retain(|_, share| share.strong_count() > 0);
            agents.insert(agent, Arc::downgrade(&share));
            share
        })
    }
}

impl Turn {
    /// Gives back all but `bytes`.
    pub fn shrink_to(&mut self, bytes: u64) {
        for permit in self.0.iter_mut().flatten() {
            drop(permit.split(permit.num_permits().saturating_sub(kib(bytes) as usize)));
        }
    }

    /// Lasts as long as `buffer` does, and covers only that.
    pub fn keep_with(mut self, buffer: Vec<u8>) -> bytes::Bytes {
        struct Kept {
            buffer: Vec<u8>,
            _turn: Turn,
        }
        impl AsRef<[u8]> for Kept {
            fn as_ref(&self) -> &[u8] {
                &self.buffer
            }
        }
        self.shrink_to(buffer.capacity() as u64);
        bytes::Bytes::from_owner(Kept { buffer, _turn: self })
    }
}

pub fn no_room(purpose: &str, waited: Span) -> Problem {
    Problem::overloaded(format!(
        "for {waited} (limits.memory_wait) there was no room for {purpose}"
    ))
}

fn kib(bytes: u64) -> u32 {
    u32::try_from(bytes.div_ceil(1024)).unwrap_or(u32::MAX).max(1)
}

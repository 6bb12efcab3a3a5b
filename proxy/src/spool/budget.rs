//! Counts what is held, in total and by holder.

use std::collections::HashMap;
use std::sync::Arc;

use gate_core::Holder;
use parking_lot::Mutex;

/// The limit that a reservation would pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exceeded {
    Total,
    Share,
}

/// How much of the total one agent may hold.
#[derive(Clone, Copy, Debug)]
pub enum Share {
    All,
    Fixed(u64),
    /// An equal part among the agents that hold any, with one part kept free for a newcomer.
    Fair,
}

#[derive(Debug)]
pub struct Budget {
    total: u64,
    share: Share,
    used: Mutex<Used>,
}

#[derive(Debug, Default)]
struct Used {
    total: u64,
    by_agent: HashMap<Agent, u64>,
}

/// A holder without its session, which an agent could multiply.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Agent(String, String);

impl Agent {
    pub(super) fn of(holder: &Holder) -> Self {
        Self(holder.workspace_id.clone(), holder.agent_id.clone())
    }
}

/// Gives its amount back when dropped.
#[derive(Debug)]
pub struct Reservation {
    budget: Arc<Budget>,
    agent: Option<Agent>,
    amount: u64,
}

impl Budget {
    pub fn new(total: u64, share: Share) -> Arc<Self> {
        Arc::new(Self { total, share, used: Mutex::default() })
    }

    pub fn used(&self) -> u64 {
        self.used.lock().total
    }

    pub fn reserve(
        self: &Arc<Self>,
        holder: &Holder,
        amount: u64,
    ) -> Result<Reservation, Exceeded> {
        let shared = !matches!(self.share, Share::All);
        self.reserve_for(shared.then(|| Agent::of(holder)), amount)
    }

    /// Reserves against the total alone.
    pub(super) fn take(self: &Arc<Self>, amount: u64) -> Result<Reservation, Exceeded> {
        self.reserve_for(None, amount)
    }

    fn reserve_for(
        self: &Arc<Self>,
        agent: Option<Agent>,
        amount: u64,
    ) -> Result<Reservation, Exceeded> {
        let mut reservation = Reservation { budget: self.clone(), agent, amount: 0 };
        reservation.grow_to(amount)?;
        Ok(reservation)
    }
}

impl Reservation {
    pub fn grow_to(&mut self, amount: u64) -> Result<(), Exceeded> {
        let Some(more @ 1..) = amount.checked_sub(self.amount) else { return Ok(()) };
        let Budget { total, share, used } = &*self.budget;
        let mut used = used.lock();
        if more > total - used.total {
            return Err(Exceeded::Total);
        }
        if let Some(agent) = &self.agent {
            let own = used.by_agent.get(agent).copied();
            let agents = used.by_agent.len() as u64 + u64::from(own.is_none());
            let limit = if let Share::Fixed(limit) = share {
                *limit
            } else {
                (total / (agents + 1)).max(1)
            };
            if own.unwrap_or(0) + more > limit {
                return Err(Exceeded::Share);
            }
            used.by_agent.insert(agent.clone(), own.unwrap_or(0) + more);
        }
        used.total += more;
        self.amount = amount;
        Ok(())
    }

    /// Takes over what `other`, a reservation of the same holder in the same budget, holds.
    pub fn absorb(&mut self, mut other: Self) {
        self.amount += std::mem::take(&mut other.amount);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut used = self.budget.used.lock();
        used.total -= self.amount;
        if let Some(agent) = &self.agent
            && let Some(own) = used.by_agent.get_mut(agent)
        {
            *own -= self.amount;
            if *own == 0 {
                used.by_agent.remove(agent);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_noisy_agent_leaves_room_for_others() {
        let budget = Budget::new(12, Share::Fair);
        let take_all = |name| {
            std::iter::from_fn(|| budget.reserve(&Holder::new(name, "w"), 1).ok())
                .collect::<Vec<_>>()
        };
        let (noisy, second, third) = (take_all("noisy"), take_all("second"), take_all("third"));
        assert_eq!([noisy.len(), second.len(), third.len()], [6, 4, 2]);
        drop((noisy, second, third));
        assert_eq!((budget.used(), take_all("noisy").len()), (0, 6));
    }
}

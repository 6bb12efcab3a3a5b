//! An agent that is refused faster than any honest one gets a count, in place of more receipts.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;

use crate::{Holder, Timestamp};

/// Receipts that an agent can get at once: several whole batches.
const BURST: u32 = 1000;
/// It earns another this often, which is faster than a client that waits for an approval asks.
const INTERVAL: Duration = Duration::from_millis(200);

/// For each workspace and agent that has drawn on its allowance, when that is whole again.
#[derive(Default)]
pub(super) struct Allowances(Mutex<HashMap<(String, String), Timestamp>>);

impl Allowances {
    /// Takes one receipt from the allowance, if it has any left.
    pub(super) fn take(&self, holder: &Holder, now: Timestamp) -> bool {
        let mut all = self.0.lock();
        let whole_at =
            all.entry((holder.workspace_id.clone(), holder.agent_id.clone())).or_insert(now);
        // A new domain can set the time back, which must not leave a debt.
        let empty = now + INTERVAL * BURST;
        let next = (*whole_at).max(now) + INTERVAL;
        *whole_at = if next <= empty { next } else { empty.min(*whole_at) };
        next <= empty
    }

    /// Forgets the agents whose allowance is whole again.
    pub(super) fn forget_whole(&self, now: Timestamp) {
        self.0.lock().retain(|_, whole_at| *whole_at > now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_agent_has_a_burst_and_then_a_rate() {
        let (allowances, start) = (Allowances::default(), Timestamp::from_millis(1 << 40));
        let granted = |agent, now| {
            (0..2 * BURST).filter(|_| allowances.take(&Holder::new(agent, "w"), now)).count()
        };
        assert_eq!(
            [granted("a", start), granted("a", start), granted("b", start)],
            [1000, 0, 1000]
        );
        assert_eq!(granted("a", start + Duration::from_secs(2)), 10);
        let set_back = Timestamp::default();
        assert_eq!([granted("a", set_back), granted("a", set_back + INTERVAL)], [0, 1]);
    }
}

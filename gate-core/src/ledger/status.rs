//! The ledger's own row.

use std::sync::Arc;

use super::admission::Attempt;
use crate::record::Link;
use crate::{Snapshot, Timestamp};

/// The state of the ledger as a whole.
#[derive(Clone, Debug)]
pub struct Status {
    /// The random id of this ledger, which passes name.
    pub domain: String,
    pub(super) domain_since: Timestamp,
    pub head: Link,
    /// The latest time that the ledger has seen. It never goes back.
    pub now: Timestamp,
    /// Why the ledger spends nothing until an operator starts a new domain.
    pub fenced: Option<String>,
    pub snapshot: Option<Arc<Snapshot>>,
    /// How many prepared passes are waiting.
    pub(super) prepared: i64,
    /// The bytes that the transaction could write for agents.
    pub(super) room: u64,
}

impl Status {
    #[deprecated(note = "renamed to `may_have_candidates`")]
    pub fn may_have_leads(&self, attempt: &Attempt) -> bool {
        self.may_have_candidates(attempt)
    }

    /// Whether there is cause to look for the attempt's [`Candidates`](super::Candidates) before minting.
    pub fn may_have_candidates(&self, attempt: &Attempt) -> bool {
        self.prepared > 0 || attempt.has_key()
    }
}

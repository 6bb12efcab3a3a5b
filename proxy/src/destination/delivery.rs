//! One admitted action on its way upstream, and its answer on the way back.

use gate_core::Action;
use gate_core::ledger::Admission;
use gate_core::record::Answer;

use super::blob;
use crate::gate::Call;
use crate::wire::{Failure, Reply, Response};

/// All that sending needs but the admission: bytes, secrets and credentials. It is in hand before
/// a pass is spent.
pub enum Delivery<'a> {
    Blob(blob::Delivery<'a>),
}

/// What an answer says about the action.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Meaning {
    Done,
    Refused,
    /// The upstream did not take it up, and it may come again.
    NotTaken,
    Unclear,
}

/// What reading back shows.
#[derive(Debug)]
pub enum Finding {
    /// The stored state is the action's. The answer is what the write would have got.
    Applied(Answer),
    /// The stored state shows that the action did not happen.
    Absent(&'static str),
    /// Something else was stored since, so the action may have happened first.
    Differs { etag: Option<String> },
    /// No stored state could say.
    Unknown(&'static str),
}

impl Delivery<'_> {
    /// Sends once. With `fresh`, on a new connection.
    pub async fn send(&self, admission: &Admission, fresh: bool) -> Result<Response, Failure> {
        match self {
            Self::Blob(delivery) => delivery.send(admission, fresh).await,
        }
    }

    /// Also returns what a retry needs to be answered alike. Where a status does not tell success,
    /// this may read the body, and keeps what it has read for [`relay`](Self::relay).
    pub async fn meaning(&self, response: &mut Response) -> (Meaning, Answer) {
        match self {
            Self::Blob(_) => blob::meaning(response),
        }
    }

    /// The answer for the agent: whole, or as a stream with a filter.
    pub async fn relay(&self, call: Call<'_>, admission: &Admission, response: Response) -> Reply {
        match self {
            Self::Blob(delivery) => delivery.relay(call, admission, response).await,
        }
    }

    /// The answer for the agent, from a record of it.
    pub fn replay(&self, answer: &Answer, action: &Action) -> Reply {
        match self {
            Self::Blob(delivery) => delivery.replay(answer, action),
        }
    }
}

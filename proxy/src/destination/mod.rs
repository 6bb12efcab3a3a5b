//! The seam between the gate and what it governs. Each destination is one folder, and one arm of
//! each `match` here. It answers these questions, and the gate keeps the pass, the ledger and the
//! socket:
//!
//! | Question | Answered by |
//! |---|---|
//! | What does this request ask for: one action, several, or something answered here? | [`Destination::plan`], [`Plan::carry_out`] |
//! | Which actions does it conflict with, and may it be repeated? | The attempt in its [`Intent`](crate::gate::Intent) |
//! | What goes on the wire, with which credential? | [`Delivery::send`] |
//! | What does the answer mean, and how is it relayed? | [`Delivery::meaning`], [`Delivery::relay`] |
//! | How is a refusal said so that the client shows it? | [`Destination::refusal`] |
//! | Can the effect be read back? | [`Destination::read_back`] |

pub mod blob;
mod delivery;
mod settings;
mod token;

use std::net::SocketAddr;
use std::sync::Arc;

use gate_core::ledger::Ledger;
use gate_core::{Action, Digest, Timestamp};

use self::blob::Blob;
pub use self::blob::protocol::{add_implied, error_message as refusal_message};
pub use self::delivery::{Delivery, Finding, Meaning};
pub use self::settings::{
    Upstreams, check, configured, credentials_in_environment, governed_hosts, is_name_of,
    side_name, with_side_names,
};
use crate::config::Config;
use crate::gate::{Call, Gate, Gone};
use crate::spool::{Body, Check, Spool};
use crate::wire::{Framing, Head, Problem, Reply};

/// Every destination of one gate.
pub struct Destinations {
    blob: Destination,
}

pub enum Destination {
    Blob(Blob),
}

/// What a destination is given to work with.
pub struct Tools {
    pub gate: Arc<Gate>,
    pub ledger: Arc<Ledger>,
    pub spool: Arc<Spool>,
    /// The same in all gates of one ledger, and known to nobody else.
    pub secret: Digest,
}

/// What a head comes to. The plan is not boxed: nearly every request has one.
#[expect(clippy::large_enum_variant)]
pub enum Planned<'a> {
    /// The body is not wanted.
    Answered(Reply),
    Read(Plan<'a>),
}

/// A request that waits for its body.
pub enum Plan<'a> {
    Blob(blob::Plan<'a>),
}

impl Destinations {
    pub fn new(config: &Config, upstreams: Upstreams, tools: &Tools) -> Self {
        Self { blob: Destination::Blob(Blob::new(config, upstreams.blob, tools)) }
    }

    pub fn all(&self) -> [&Destination; 1] {
        [&self.blob]
    }

    /// The destination that a URL names. If none knows it, the fallback says why.
    pub fn find(&self, authority: &str, target: &str) -> &Destination {
        self.all().into_iter().find(|one| one.is_at(authority, target)).unwrap_or(self.fallback())
    }

    /// The destination that made `action`.
    pub fn of(&self, action: &Action) -> &Destination {
        self.all()
            .into_iter()
            .find(|one| one.adapter() == action.adapter)
            .unwrap_or(self.fallback())
    }

    /// Speaks for the gate where a request has no destination.
    pub fn fallback(&self) -> &Destination {
        &self.blob
    }

    /// Where the upstreams resolve to now. No tunnel may go there.
    pub async fn addresses(&self) -> std::io::Result<Vec<SocketAddr>> {
        Ok(futures_util::future::try_join_all(self.all().map(Destination::addresses))
            .await?
            .concat())
    }
}

/// One request.
impl Destination {
    pub async fn plan(&self, call: Call<'_>, framing: Framing) -> Result<Planned<'_>, Problem> {
        match self {
            Self::Blob(blob) => blob.plan(call, framing).await,
        }
    }

    /// The action of a request that is still to come, and its API version.
    pub async fn action_for(
        &self,
        call: Call<'_>,
        body_bytes: u64,
        body_sha256: impl FnOnce() -> Result<Digest, Problem>,
    ) -> Result<(Action, Option<String>), Problem> {
        match self {
            Self::Blob(blob) => blob.action_for(call, body_bytes, body_sha256).await,
        }
    }

    /// Stands in the receipt of a request that has no action.
    pub fn placeholder(&self, call: Call) -> Option<Action> {
        match self {
            Self::Blob(blob) => blob.placeholder(call).ok(),
        }
    }

    pub fn refusal(&self, problem: &Problem, receipt: Option<u64>, review: Option<&str>) -> Reply {
        match self {
            Self::Blob(_) => blob::reply::refusal(problem, receipt, review).explained(problem),
        }
    }

    /// The last touch to every answer.
    pub fn answering(&self, reply: Reply, request: &Head) -> Reply {
        match self {
            Self::Blob(_) => blob::reply::answering(reply, request),
        }
    }

    /// What messages call the upstream, and the thing that an action is aimed at.
    pub fn nouns(&self) -> (&'static str, &'static str) {
        match self {
            Self::Blob(_) => ("the storage service", "the blob"),
        }
    }

    fn is_at(&self, authority: &str, target: &str) -> bool {
        match self {
            Self::Blob(blob) => blob.is_at(authority, target),
        }
    }
}

/// One action.
impl Destination {
    /// Finds out, by reading alone, whether `action` happened. An error means "ask again later".
    pub async fn read_back(
        &self,
        action: &Action,
        admitted_at: Timestamp,
    ) -> Result<Finding, String> {
        match self {
            Self::Blob(blob) => blob.upstream().read_back(action, admitted_at).await,
        }
    }

    pub fn changes_nothing_unanswered(&self, action: &Action) -> bool {
        match self {
            Self::Blob(_) => blob::protocol::changes_nothing_unanswered(action),
        }
    }

    /// See [`Intent::one_winner`](crate::gate::Intent::one_winner).
    pub fn has_one_winner(&self, action: &Action) -> bool {
        match self {
            Self::Blob(_) => blob::protocol::has_one_winner(action),
        }
    }

    /// See [`Intent::reviewable`](crate::gate::Intent::reviewable).
    pub fn is_reviewable(&self, action: &Action) -> bool {
        match self {
            Self::Blob(_) => !blob::protocol::has_unbound_source(action),
        }
    }

    fn adapter(&self) -> &'static str {
        match self {
            Self::Blob(_) => blob::protocol::ADAPTER,
        }
    }
}

/// The life of the process.
impl Destination {
    /// Called twice a second, and never twice at once. It may wait for the network.
    pub async fn upkeep(&self) {
        match self {
            Self::Blob(blob) => blob.upstream().upkeep().await,
        }
    }

    /// Lets go of what has expired. It does not wait.
    pub fn sweep(&self) {
        match self {
            Self::Blob(blob) => blob.staging().expire_stages(),
        }
    }

    /// Ends once no work that spans several requests is left, and lets none begin.
    pub async fn finish(&self) {
        match self {
            Self::Blob(blob) => blob.staging().finish_uploads().await,
        }
    }

    /// The name of each upstream, and whether its credential is usable.
    pub fn credentials(&self) -> Vec<(&str, bool)> {
        match self {
            Self::Blob(blob) => blob.upstream().credential_states().collect(),
        }
    }

    /// How many parts of uploads wait in the spool.
    pub fn staged_parts(&self) -> u64 {
        match self {
            Self::Blob(blob) => blob.staging().count_staged(),
        }
    }

    async fn addresses(&self) -> std::io::Result<Vec<SocketAddr>> {
        match self {
            Self::Blob(blob) => blob.upstream().addresses().await,
        }
    }
}

impl Plan<'_> {
    /// What the body must be shown to meet as it arrives.
    pub fn check(&self) -> Option<Box<dyn Check>> {
        match self {
            Self::Blob(plan) => plan.check(),
        }
    }

    /// Has the gate govern each action in the request, and makes one answer of theirs.
    pub async fn carry_out(
        self,
        call: Call<'_>,
        body: &Body,
        gone: Gone<'_>,
    ) -> Result<Reply, Problem> {
        match self {
            Self::Blob(plan) => plan.carry_out(call, body, gone).await,
        }
    }
}

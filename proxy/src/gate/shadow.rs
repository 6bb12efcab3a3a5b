//! Shadow mode forwards even a request that it does not understand, and records that it did.

use gate_core::ledger::{Admission, Attempt, Effect};
use gate_core::record::{Mode, PassSource, RequestNote};
use gate_core::{Digest, Reason, Verdict};

use super::passes::Authorized;
use super::reply::Reply;
use super::{Call, Gate, Gone};
use crate::azure::blocks::Entry;
use crate::azure::{self, Outgoing, Place};
use crate::problem::Problem;
use crate::spool::{BlockList, Body, Ending};
use crate::upstream::{Credentials, Payload};

/// The headers of a block list that each of its blocks needs too.
const BLOCK_HEADERS: [&str; 3] = ["x-ms-version", "x-ms-lease-id", "x-ms-encryption-"];

impl Gate {
    /// Returns `problem` as it is in enforce mode, and wherever forwarding cannot help.
    pub(super) async fn shadow(
        &self,
        call: Call<'_>,
        problem: Problem,
        body: &Body,
        gone: Gone<'_>,
    ) -> Result<Reply, Problem> {
        if self.config.mode == Mode::Enforce || !problem.not_understood {
            return Err(problem);
        }
        let Ok(request) = azure::passthrough(call.head, call.addressing) else {
            return Err(problem);
        };
        let credentials =
            self.upstream.credentials(&request.account, request.source.as_ref()).await?;
        let effect =
            if matches!(call.head.method, "GET" | "HEAD") { Effect::Read } else { Effect::Once };
        let attempt = Attempt::new(
            azure::placeholder(call.head, call.addressing)?,
            call.holder.clone(),
            effect,
            RequestNote::default(),
        );
        let ruling = self
            .decline(
                &attempt,
                Verdict::new(Reason::RequestUnsupported, problem.detail),
                PassSource::None,
            )
            .await;
        Ok(match self.conclude(call, &attempt, ruling) {
            Authorized::Send(admission) => {
                if request.method == "PUT" && request.has_query("comp", "blocklist") {
                    self.send_staged_blocks(call, &admission, &request, &credentials).await?;
                }
                self.deliver(call, admission, Payload::Verbatim(&request, body), credentials, gone)
                    .await
            }
            Authorized::Done(reply) => reply,
        })
    }

    /// A block list that goes upstream as it is needs its blocks there first.
    async fn send_staged_blocks(
        &self,
        call: Call<'_>,
        admission: &Admission,
        list: &Outgoing,
        credentials: &Credentials,
    ) -> Result<(), Problem> {
        let key = call.stage(&Place::of(admission.action()));
        let mut block = Outgoing { source: None, ..list.clone() };
        block.headers.retain(|(name, _)| {
            BLOCK_HEADERS.iter().any(|kept| name.to_ascii_lowercase().starts_with(kept))
        });
        for (id, _) in self.spool.staged(&key) {
            block.query = vec![("comp".into(), "block".into()), ("blockid".into(), id.clone())];
            let (digest, checksums) = Default::default();
            let only = BlockList {
                entries: &[Entry { id, committed: false }],
                digest,
                encryption: None,
                checksums,
            };
            let body = self.spool.assemble(&key, only).await?;
            let sent = self
                .upstream
                .send(admission, Payload::Verbatim(&block, &body), credentials, false)
                .await;
            let mut response = sent.map_err(|failure| {
                Problem::new(503, "ZeroGateUpstreamUnreachable", failure.cause)
            })?;
            // If the block was refused, the list will be too, with the service's own reason.
            let _ = response.body.bytes(64 << 10).await;
        }
        self.spool.end_stage(&key, Ending::Committed(Digest::default()));
        Ok(())
    }
}

//! The data plane. [`Gate::govern`] is the request path; the other files are its steps.

mod batch;
mod block_list;
mod blocks;
mod client;
mod connection;
mod control;
mod deliver;
mod head;
mod health;
mod lists;
mod passes;
mod reconciler;
mod record;
mod reply;
mod screen;
mod shadow;
mod source;
mod tunnel;

use std::sync::Arc;
use std::time::Instant;

use gate_core::ledger::{Attempt, Ledger};
use gate_core::record::{Mode, RequestNote};
use gate_core::{Digest, Holder};

use self::client::Client;
pub use self::head::HeadReader;
use self::passes::Authorized;
use self::reply::Reply;
pub use self::tunnel::Egress;
use crate::authority::Authority;
use crate::azure::{
    self, Addressing, Checksums, Handling, Head, Place, Request, Source, Unsupported,
};
use crate::config::Config;
use crate::identity::Identity;
use crate::metrics::{GateMetrics, IssuerMetrics};
use crate::net::Drain;
use crate::problem::Problem;
use crate::spool::{Body, Budget, Spool, StageKey};
use crate::tls::Acceptor;
use crate::upstream::{Payload, Sent, Upstream};

pub struct Gate {
    pub config: Config,
    pub identity: Identity,
    pub tls: Option<Acceptor>,
    pub egress: Egress,
    pub heads: HeadReader,
    pub in_flight: Arc<Budget>,
    pub spool: Spool,
    pub authority: Authority,
    pub ledger: Arc<Ledger>,
    pub upstream: Upstream,
    pub metrics: GateMetrics,
    pub issuer_metrics: Option<IssuerMetrics>,
    pub drain: Drain,
    /// The same in all gates of one ledger, and known to nobody else.
    pub lease_secret: Digest,
}

/// One request of an authenticated holder. A batch makes one for each part.
#[derive(Clone, Copy)]
struct Call<'a> {
    head: &'a Head<'a>,
    addressing: Addressing<'a>,
    /// The client's URL starts with `https`.
    secure: bool,
    holder: &'a Arc<Holder>,
    arrived: Instant,
    /// When the body was in. All the parts of a batch wait for a person from this one moment.
    buffered: Instant,
}

/// Says whether the caller has hung up.
type Gone<'a> = &'a mut (dyn FnMut() -> bool + Send);

impl Gate {
    async fn handle(&self, call: Call<'_>, client: &mut Client) -> Result<Reply, Problem> {
        if let Some(endpoint) = call.head.path_and_query().0.strip_prefix("/_zerogate/") {
            return Box::pin(self.control(call, endpoint, client)).await;
        }
        if call.head.is_namespace_probe() {
            // What a flat account says. The client then keeps to the Blob API, which any account has.
            return Ok(
                Reply::local(400, "").with("x-ms-error-code", "HierarchicalNamespaceNotEnabled")
            );
        }
        let request = azure::parse(call.head, call.addressing);
        let checksums = match &request {
            Ok(request) => {
                client.check_length(request.operation).map(|()| request.checksums.clone())?
            }
            // Only shadow mode has a use for the body of a request that is not understood.
            Err(unsupported) if self.config.mode == Mode::Enforce => {
                return Err(unsupported.clone().into());
            }
            Err(_) => Checksums::default(),
        };
        if let Ok(request) = &request
            && request.operation.handling != Handling::Plain
            && let Some(refusal) =
                Box::pin(self.screen_head(call, request, client.declared_length())).await?
        {
            client.skip_body().await;
            return Ok(refusal);
        }
        let block = request.as_ref().ok().filter(|request| request.operation.comp == "block");
        let _arriving =
            block.map(|block| self.spool.expect_block(&call.stage(&block.place))).transpose()?;
        let body = client.buffer(&self.spool, call.holder, checksums).await?;
        self.metrics.buffer.observe(call.arrived.elapsed().as_secs_f64());

        let call = Call { buffered: Instant::now(), ..call };
        // The rarer paths are boxed, to keep the future of the common one small.
        let gone = &mut || client.is_gone();
        let understood = match request {
            Ok(request) => match request.operation.handling {
                Handling::StageBlock => Box::pin(self.stage_block(call, &request, &body)).await,
                Handling::CopyBlock => Box::pin(self.copy_block(call, request, &body, gone)).await,
                Handling::CommitBlocks => {
                    Box::pin(self.commit_blocks(call, request, &body, gone)).await
                }
                Handling::Batch => Box::pin(self.batch(call, &request, &body, gone)).await,
                _ if request.operation.name == "get_block_list" => {
                    Box::pin(self.list_blocks(call, request, &body, gone)).await
                }
                _ if request.operation.name == "list_blobs" => {
                    Box::pin(self.list_blobs(call, request, &body, gone)).await
                }
                _ => self.act(call, request, &body, gone).await,
            },
            Err(unsupported) => Err(unsupported.into()),
        };
        match understood {
            Err(problem) => Box::pin(self.shadow(call, problem, &body, gone)).await,
            reply => reply,
        }
    }

    /// Governs a request that is one action, and does to staged blocks what it does to the service's.
    async fn act(
        &self,
        call: Call<'_>,
        request: Request,
        body: &Body,
        gone: Gone<'_>,
    ) -> Result<Reply, Problem> {
        let request = if request.has_source() {
            Box::pin(self.bind_source(call, request)).await?
        } else {
            request
        };
        let discards =
            (request.discards_blocks() && self.spool.has_stages()).then(|| request.place.clone());
        let reply = self.govern(call, request, Sent::Whole(body), gone).await?;
        let Some(place) = discards.filter(|_| !reply.has("x-zerogate-retry", "answered")) else {
            return Ok(reply);
        };
        // A blob that has only uncommitted blocks can be deleted too.
        let absent = call.head.method == "DELETE" && reply.has("x-ms-error-code", "BlobNotFound");
        let discarded =
            (absent || reply.head.status.is_success()) && self.discard_blocks(call, &place).await;
        Ok(if absent && discarded {
            reply.succeeded(202).with("x-ms-delete-type-permanent", "true")
        } else {
            reply
        })
    }

    /// No receipt, no action: `deliver` needs the admission that only the ledger makes.
    async fn govern(
        &self,
        call: Call<'_>,
        request: Request,
        sent: Sent<'_>,
        gone: Gone<'_>,
    ) -> Result<Reply, Problem> {
        let (account, effect, body) =
            (request.place.account.clone(), request.effect(), sent.body());
        let (action, mut extras) = request.into_action(body.size(), body.sha256())?;
        let credentials = self.upstream.credentials(&account, Source::of(&action).as_ref()).await?;
        credentials.check_version(&extras.version)?;
        // A recorded answer must not stand for blocks that were never sent.
        let form = match sent {
            Sent::InBlocks(upload) => Some(upload.layout.digest()),
            Sent::Whole(_) => extras.block_id.as_ref().map(Digest::of),
        };
        let note = call.note(&extras.version)?;
        let lease_id = extras.lease_id(&action, || {
            let claim = call.holder.claim(action.fingerprint());
            let id = Digest::of_parts(&[&self.lease_secret.0, &claim.0, &note.idempotency_key?.0]);
            id.0.first_chunk().copied().map(u128::from_be_bytes)
        });
        let attempt = Attempt::in_form(action, call.holder.clone(), effect, note, form);
        Ok(match self.authorize(call, &attempt, body, gone).await {
            Authorized::Send(admission) => {
                self.deliver(call, admission, Payload::Action(&extras, sent), credentials, gone)
                    .await
            }
            Authorized::Done(reply) => match lease_id {
                Some(id) if reply.head.status.is_success() => reply.with("x-ms-lease-id", id),
                _ => reply,
            },
        })
    }
}

impl<'a> Call<'a> {
    /// The value of a header that may come once.
    fn single(&self, name: &str) -> Result<Option<&'a [u8]>, Unsupported> {
        let mut values = self.head.values(name);
        match (values.next(), values.next()) {
            (value, None) => Ok(value),
            _ => Err(Unsupported::new(format!("the header {name} is repeated"))),
        }
    }

    fn stage(&self, place: &Place) -> StageKey {
        (self.holder.clone(), place.as_stored())
    }

    fn note(&self, api_version: &str) -> Result<RequestNote, Unsupported> {
        let key = self.single("idempotency-key")?.filter(|key| !key.is_empty());
        Ok(RequestNote {
            api_version: Some(api_version.to_owned()),
            idempotency_key: key.map(Digest::of),
            preparing: false,
        })
    }
}

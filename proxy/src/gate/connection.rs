//! One connection from an agent: who it is, where each request points, and CONNECT.
//!
//! This drives pingora's HTTP/1 sessions directly. Its `HttpServerApp` loop could not bound
//! connections, give up the stream after a CONNECT, or close idle connections when draining.

use std::sync::Arc;
use std::time::{Duration, Instant};

use gate_core::record::Mode;
use pingora_core::protocols::Stream;
use tokio::net::TcpStream;
use tokio::sync::SemaphorePermit;
use tokio::time::timeout;

use super::client::{self, Client};
use super::head::Arrived;
use super::reply::Reply;
use super::{Call, Gate};
use crate::azure::{self, Addressing, Head, Unsupported, split_authority};
use crate::identity::Proof;
use crate::net;
use crate::problem::Problem;
use crate::spool::Exceeded;

/// How long a connection over the limit may take to send the request that will be refused.
const REFUSAL_PATIENCE: Duration = Duration::from_secs(1);

/// What is known about a connection.
#[derive(Default)]
pub(super) struct Peer {
    pub proof: Option<Proof>,
    /// The governed host and port that its CONNECT named.
    pub intercepted: Option<(String, u16)>,
    local_port: u16,
}

/// Where a request points.
enum Route<'a> {
    /// At an account, or the gate itself: the authority, and the path and query.
    Governed(&'a str, &'a str),
    /// At an account's `dfs` name, and not the namespace probe: its Blob host, and the path and query.
    DataLake(&'a str, &'a str),
    Connect,
    /// A plain proxy request for some other host.
    Elsewhere(&'a str, &'a str),
}

impl Gate {
    pub async fn serve_connection(self: Arc<Self>, socket: TcpStream, within_limit: bool) {
        let (limits, local_port) =
            (&self.config.limits, socket.local_addr().map_or(0, |address| address.port()));
        let Some(Some(mut stream)) =
            self.drain.unless_begun(net::open(socket, self.tls.as_ref())).await
        else {
            return;
        };
        let mut peer =
            Peer { proof: self.identity.of_connection(&stream), local_port, ..Peer::default() };
        let (patience, mut first) =
            (if within_limit { limits.idle_timeout.0 } else { REFUSAL_PATIENCE }, true);
        loop {
            let read = timeout(patience, self.heads.read(&mut stream, limits));
            let read = self.drain.unless_begun(read).await;
            let mut client = Client::new(stream, limits);
            let problem = match read {
                Some(_) if !within_limit => Problem::overloaded(format!(
                    "the limit of {} connections is reached (limits.connections)",
                    limits.connections
                )),
                Some(Ok(Ok(Some(Arrived { bytes, place })))) => match client.begin(bytes) {
                    Ok(raw) => {
                        let Some(next) = self.serve_request(client, &raw, place, &mut peer).await
                        else {
                            return;
                        };
                        (stream, first) = (next, false);
                        continue;
                    }
                    Err(problem) => problem,
                },
                Some(Ok(Err(problem))) => problem,
                // On a connection that is merely idle, an answer could be taken for the next request's.
                Some(Err(_)) if first => Problem::new(
                    408,
                    "RequestTimeout",
                    format!(
                        "no whole request came within {} (limits.idle_timeout)",
                        limits.idle_timeout
                    ),
                ),
                _ => return,
            };
            return client.refuse_connection(self.fail(&problem)).await;
        }
    }

    /// Returns the connection if another request may come on it.
    async fn serve_request(
        &self,
        mut client: Client,
        raw: &[u8],
        mut place: Option<SemaphorePermit<'_>>,
        peer: &mut Peer,
    ) -> Option<Stream> {
        let (arrived, mut head) = (Instant::now(), client::parse_head(raw)?);
        let framing = client.check(&head, raw.len(), self.config.limits.headers);
        let proxied = peer.intercepted.is_none() && !head.target.starts_with('/');
        let secure = if proxied {
            head.target.starts_with("https:")
        } else {
            peer.intercepted.is_some() || self.tls.is_some()
        };
        let proof = match self.identity.of_request(peer.proof.as_ref(), &head, proxied).await {
            Ok(proof) => proof,
            Err(problem) => return client.answer(self.fail(&problem), false).await.1,
        };
        let (authority, sound) = match framing.and_then(|()| Ok(self.route(&head, peer)?)) {
            Ok(Route::Governed(authority, target)) => {
                head.target = target;
                (authority, Ok(()))
            }
            Ok(Route::DataLake(authority, target)) => {
                head.target = target;
                let detail = "Data Lake calls are not supported; use the account's blob endpoint";
                (authority, Err(Unsupported::new(detail).into()))
            }
            Ok(Route::Connect) => {
                return Box::pin(self.connect(client, head.target, proof, peer)).await;
            }
            Ok(Route::Elsewhere(authority, target)) => {
                return Box::pin(self.proxy_plain(
                    client,
                    &Head { target, ..head },
                    authority,
                    &proof,
                ))
                .await;
            }
            Err(problem) => {
                // The receipt gets the path alone: an absolute target can hold a password.
                head.target = azure::split_url(head.target).map_or(head.target, |(_, path)| path);
                ("", Err(problem))
            }
        };

        let call = Call {
            head: &head,
            addressing: Addressing { sites: &self.upstream.sites, authority },
            secure,
            holder: &proof.holder,
            arrived,
            buffered: arrived,
        };
        let slot = self.in_flight.reserve(call.holder, 1).map_err(|limit| self.crowded(limit));
        // A large head now counts against its agent.
        drop(place.take_if(|_| slot.is_ok()));
        let turn = match slot.as_ref().map_err(Problem::clone).and(sound) {
            Ok(()) => self.spool.memory.for_head(call.holder, raw.len()).await,
            Err(problem) => Err(problem),
        };
        let handled = match &turn {
            Ok(_) => self.handle(call, &mut client).await,
            Err(problem) => Err(problem.clone()),
        };
        let reply = match handled {
            Ok(reply) => reply,
            Err(problem) => self.refuse(call, problem).await,
        };
        // A client learns of an expired proof by connecting again, with a new one.
        self.finish(client, &head, reply, !proof.has_expired()).await
    }

    async fn finish(
        &self,
        mut client: Client,
        head: &Head<'_>,
        mut reply: Reply,
        keep_alive: bool,
    ) -> Option<Stream> {
        reply = reply.answering(head);
        if self.config.mode == Mode::Shadow {
            reply = reply.with("x-zerogate-mode", "shadow");
        }
        let tells = std::mem::take(&mut reply.tells);
        let gone = !tells.is_empty() && client.is_gone();
        let (sent, stream) = client.answer(reply, keep_alive && !self.drain.has_begun()).await;
        if gone || !sent {
            tells.into_iter().for_each(|receipt| self.ledger.report_unanswered(receipt));
        }
        stream
    }

    fn route<'a>(&'a self, head: &Head<'a>, peer: &Peer) -> Result<Route<'a>, Unsupported> {
        let host_header = head
            .values("host")
            .next()
            .and_then(|host| str::from_utf8(host).ok())
            .unwrap_or_default();
        let absolute = azure::split_url(head.target).filter(|_| !head.target.starts_with('/'));
        let (authority, target) = absolute.unwrap_or((host_header, head.target));
        let (host, port) = split_authority(authority);
        let data_lake = self.egress.blob_host(host).map(|blob_host| {
            if is_namespace_probe(head) {
                Route::Governed(blob_host, target)
            } else {
                Route::DataLake(blob_host, target)
            }
        });
        if let Some((tunnel_host, tunnel_port)) = &peer.intercepted {
            if head.method == "CONNECT"
                || !host.eq_ignore_ascii_case(tunnel_host)
                || port.unwrap_or(443) != *tunnel_port
            {
                return Err(Unsupported::new(format!(
                    "the request's Host is not {tunnel_host}:{tunnel_port}, which its tunnel is for"
                )));
            }
            return Ok(data_lake.unwrap_or(Route::Governed(authority, target)));
        }
        if let Some(route) = data_lake.filter(|_| head.method != "CONNECT") {
            return Ok(route);
        }
        // With HTTP_PROXY set, a client sends even the gate's own URL through the gate.
        let own = net::is_loopback(host) && port == Some(peer.local_port);
        Ok(match absolute {
            _ if head.method == "CONNECT" => Route::Connect,
            Some(_)
                if !own
                    && (Addressing { sites: &self.upstream.sites, authority })
                        .hosted()
                        .is_none() =>
            {
                Route::Elsewhere(authority, target)
            }
            _ => Route::Governed(authority, target),
        })
    }

    fn crowded(&self, limit: Exceeded) -> Problem {
        let total = self.config.limits.in_flight;
        Problem::overloaded(match limit {
            Exceeded::Total => {
                format!("the limit of {total} requests in flight is reached (limits.in_flight)")
            }
            Exceeded::Share => format!(
                "this agent has its fair share of the {total} requests in flight (limits.in_flight)"
            ),
        })
    }
}

/// How a client asks whether an account has a hierarchical namespace.
fn is_namespace_probe(head: &Head) -> bool {
    head.method == "HEAD"
        && head.path_and_query().1.split('&').any(|pair| pair == "action=getAccessControl")
}

//! The egress proxy. A governed host is intercepted; any other is refused, unless the operator
//! has allowed a tunnel to it. The gate sees nothing inside a tunnel.

mod interception;
mod rewound;
mod rules;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use gate_core::Holder;
use gate_core::record::Mode;
use pingora_core::protocols::Stream;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use self::interception::Interception;
use self::rewound::Rewound;
use self::rules::Rules;
use super::Gate;
use super::client::Client;
use super::connection::Peer;
use crate::azure::{Addressing, Checksums, Head, split_authority};
use crate::config::Config;
use crate::identity::Proof;
use crate::problem::Problem;
use crate::spool::{Budget, Reservation, Share};

const ESTABLISHED: &[u8] = b"HTTP/1.1 200 Connection Established\r\n\r\n";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A model can think for minutes before it sends a byte.
const TUNNEL_IDLE: Duration = Duration::from_secs(15 * 60);
const REVOCATION_POLL: Duration = Duration::from_millis(500);
const HOP_BY_HOP: &[&str] = &[
    "connection",
    "content-length",
    "expect",
    "host",
    "keep-alive",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
    "x-zerogate-pass",
    "x-zerogate-token",
];

pub struct Egress {
    interception: Option<Interception>,
    rules: Rules,
    /// Tunnels last, so they get at most half of the connections.
    open: Arc<Budget>,
}

impl Egress {
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        let share = if config.identity.is_some() { Share::Fair } else { Share::All };
        let open = Budget::new(config.limits.connections.div_ceil(2).into(), share);
        Ok(Self { interception: Interception::load(config)?, rules: Rules::new(config), open })
    }

    /// Says so if the CA is too narrow for a `dfs` name.
    pub fn warning(&self) -> Option<String> {
        self.interception.as_ref()?.warning(|_| true)
    }

    /// The governed host whose `dfs` name `host` is.
    pub(super) fn blob_host(&self, host: &str) -> Option<&str> {
        self.interception.as_ref()?.blob_host(host)
    }
}

#[derive(Default)]
struct Traffic {
    sent: AtomicU64,
    received: AtomicU64,
}

struct Tunnel {
    socket: TcpStream,
    _slot: Reservation,
}

impl Gate {
    /// For a governed host or its `dfs` name, returns the decrypted connection.
    pub(super) async fn connect(
        &self,
        client: Client,
        authority: &str,
        proof: Proof,
        peer: &mut Peer,
    ) -> Option<Stream> {
        let (host, port) = split_authority(authority);
        let governed = Addressing { sites: &self.upstream.sites, authority }.hosted().is_some();
        let data_lake = self.egress.blob_host(host).is_some();
        let Some(interception) =
            self.egress.interception.as_ref().filter(|_| governed || data_lake)
        else {
            match self.open_tunnel(authority, 443, &proof).await {
                Ok(tunnel) => self.splice(established(client).await?, tunnel, &proof.holder).await,
                Err(problem) => drop(client.answer(self.fail(&problem), false).await),
            }
            return None;
        };
        if data_lake && let Some(why) = interception.warning(|name| name.eq_ignore_ascii_case(host))
        {
            client.answer(self.fail(&refused(&why)), false).await;
            return None;
        }
        let handshake = interception.acceptor.accept(established(client).await?);
        let stream = self.drain.unless_begun(handshake).await??;
        if !stream.get_ssl()?.server_name().is_some_and(|name| name.eq_ignore_ascii_case(host)) {
            let problem = Problem::new(
                421,
                "ZeroGateMisdirected",
                format!("the TLS server name is not {host}, which the tunnel is for"),
            );
            Client::new(stream, &self.config.limits).refuse_connection(self.fail(&problem)).await;
            return None;
        }
        (peer.proof, peer.intercepted) =
            (Some(proof), Some((host.to_ascii_lowercase(), port.unwrap_or(443))));
        Some(stream)
    }

    /// Sends one plain proxy request to an allowed host, and passes back whatever it answers.
    pub(super) async fn proxy_plain(
        &self,
        mut client: Client,
        head: &Head<'_>,
        authority: &str,
        proof: &Proof,
    ) -> Option<Stream> {
        let sent = async {
            let mut tunnel = self.open_tunnel(authority, 80, proof).await?;
            let body = client.buffer(&self.spool, &proof.holder, Checksums::default()).await?;
            // The agent chooses how long its body takes.
            self.may_tunnel(&proof.holder).map_err(refused)?;
            let (slash, length) =
                (if head.target.starts_with('/') { "" } else { "/" }, body.size());
            let mut wire = format!("{} {slash}{} HTTP/1.1\r\nhost: {authority}\r\nconnection: close\r\ncontent-length: {length}\r\n", head.method, head.target).into_bytes();
            for (name, value) in head
                .headers
                .iter()
                .filter(|(name, _)| !HOP_BY_HOP.contains(&&*name.to_ascii_lowercase()))
            {
                wire.extend([name.as_bytes(), b": ", value, b"\r\n"].concat());
            }
            wire.extend(b"\r\n");
            let written =
                body.send(wire, &mut tunnel.socket, self.config.limits.upstream_timeout.0);
            written.await.map_err(|error| unreachable(&error))?;
            Ok::<_, Problem>((tunnel, length))
        };
        match sent.await {
            Ok((mut tunnel, sent)) => {
                // Only the answer is copied: a second request could be for another host.
                let traffic = Traffic { sent: sent.into(), ..Traffic::default() };
                let (mut stream, _) = client.into_stream().await?;
                let down = pump(&mut tunnel.socket, &mut stream, &traffic.received);
                self.supervise(down, &traffic, &proof.holder).await;
            }
            Err(problem) => drop(client.answer(self.fail(&problem), false).await),
        }
        None
    }

    async fn open_tunnel(
        &self,
        authority: &str,
        default_port: u16,
        proof: &Proof,
    ) -> Result<Tunnel, Problem> {
        let (host, port) = split_authority(authority);
        let (host, port) =
            (host.trim_end_matches('.').to_ascii_lowercase(), port.unwrap_or(default_port));
        let rule = self.egress.rules.allowing(&host, port);
        let opened = async {
            rule.map_err(refused)?;
            self.may_tunnel(&proof.holder).map_err(refused)?;
            let slot = self.egress.open.reserve(&proof.holder, 1);
            let _slot = slot.map_err(|_| {
                Problem::overloaded(
                    "tunnels hold their half of the connections (limits.connections)",
                )
            })?;
            // The addresses that are checked are the ones that are dialled: there is no second lookup.
            let addresses: Vec<SocketAddr> = tokio::net::lookup_host((&*host, port))
                .await
                .map_err(|error| unreachable(&error))?
                .collect();
            let governed = self.upstream.addresses().await.map_err(|_| {
                refused("the governed accounts do not resolve, so it cannot be told from them")
            })?;
            addresses
                .iter()
                .try_for_each(|address| self.egress.rules.check_address(*address, &governed))
                .map_err(refused)?;
            Ok(Tunnel {
                socket: TcpStream::connect(&*addresses)
                    .await
                    .map_err(|error| unreachable(&error))?,
                _slot,
            })
        };
        let opened = timeout(CONNECT_TIMEOUT, opened)
            .await
            .unwrap_or_else(|elapsed| Err(unreachable(&elapsed.into())));
        let result = match &opened {
            Ok(_) => "opened",
            Err(problem) if problem.status == 403 => "refused",
            Err(_) => "failed",
        };
        self.metrics.tunnels.with_label_values(&[result, rule.unwrap_or("none")]).inc();
        tracing::info!(
            agent = proof.holder.agent_id,
            host = &host[..host.floor_char_boundary(255)],
            port,
            result,
            "unmediated tunnel"
        );
        opened
    }

    async fn splice(&self, agent: Rewound, mut tunnel: Tunnel, holder: &Holder) {
        let _ = tunnel.socket.set_nodelay(true);
        let ((mut from_agent, mut to_agent), (mut from_host, mut to_host)) =
            (tokio::io::split(agent), tunnel.socket.split());
        let traffic = Traffic::default();
        let up = async {
            pump(&mut from_agent, &mut to_host, &traffic.sent).await;
            // The agent may have closed only its sending half.
            std::future::pending().await
        };
        let down = pump(&mut from_host, &mut to_agent, &traffic.received);
        let both = async {
            tokio::select! { () = up => {}, () = down => {} }
        };
        self.supervise(both, &traffic, holder).await;
    }

    /// Lets `copying` run until it ends or stalls, its holder is cut off, or the gate stops.
    async fn supervise(
        &self,
        copying: impl Future<Output = ()>,
        traffic: &Traffic,
        holder: &Holder,
    ) {
        let totals = || (traffic.sent.load(Relaxed), traffic.received.load(Relaxed));
        let watch = async {
            let (mut seen, mut moved_at) = (totals(), Instant::now());
            while self.may_tunnel(holder).is_ok() && moved_at.elapsed() < TUNNEL_IDLE {
                tokio::time::sleep(REVOCATION_POLL).await;
                if totals() != seen {
                    (seen, moved_at) = (totals(), Instant::now());
                }
            }
        };
        self.drain
            .unless_begun(async {
                tokio::select! { () = copying => {}, () = watch => {} }
            })
            .await;
        let (sent, received) = totals();
        self.metrics.tunnel_bytes.with_label_values(&["sent"]).inc_by(sent);
        self.metrics.tunnel_bytes.with_label_values(&["received"]).inc_by(received);
    }

    fn may_tunnel(&self, holder: &Holder) -> Result<(), &'static str> {
        if self.config.mode == Mode::Shadow {
            return Ok(());
        }
        let status = self.ledger.status();
        let revoked = status.snapshot.as_ref().map(|snapshot| &snapshot.revoked);
        if revoked.is_some_and(|it| it.everything || it.covers_agent(&holder.agent_id)) {
            return Err("this agent is revoked, or everything is stopped");
        }
        // Past its lease, the gate cannot know that the agent is not revoked.
        if self.lease_remaining().is_zero() {
            return Err("no snapshot from the issuer is within its lease");
        }
        Ok(())
    }
}

/// Accepts a CONNECT. A client need not wait for that before it sends its first bytes.
async fn established(client: Client) -> Option<Rewound> {
    let (mut stream, early) = client.into_stream().await?;
    timeout(CONNECT_TIMEOUT, async {
        stream.write_all(ESTABLISHED).await.and(stream.flush().await)
    })
    .await
    .ok()?
    .ok()?;
    Some(Rewound { early, stream })
}

/// Copies until the end or an error. Then it closes the way out.
async fn pump(
    from: &mut (impl AsyncRead + Unpin),
    to: &mut (impl AsyncWrite + Unpin),
    count: &AtomicU64,
) {
    let mut buffer = vec![0; 16 << 10];
    loop {
        let step = async {
            let length = from.read(&mut buffer).await?;
            to.write_all(&buffer[..length]).await?;
            to.flush().await.map(|()| length)
        };
        let Ok(length @ 1..) = step.await else { break };
        count.fetch_add(length as u64, Relaxed);
    }
    let _ = timeout(CONNECT_TIMEOUT, to.shutdown()).await;
}

fn refused(why: &str) -> Problem {
    Problem::new(403, "ZeroGateEgressDenied", format!("no tunnel to this host: {why}"))
}

fn unreachable(error: &std::io::Error) -> Problem {
    Problem::new(502, "ZeroGateTunnelFailed", format!("cannot reach the host: {error}"))
}

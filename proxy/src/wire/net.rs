//! Listening, serving small HTTP services, and shutting down.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::middleware::{self, Next};
use axum::response::IntoResponse;
use gate_core::{Clock, SystemClock, Timestamp};
use http::HeaderMap;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use pingora_core::protocols::{Stream, l4};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::wire::tls::Acceptor;

/// Connections past the limit that are accepted only to be told so.
const REFUSALS: usize = 64;
const SERVICE_CONNECTIONS: usize = 4096;
const SERVICE_TIMEOUT: Duration = Duration::from_secs(15);

pub fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

/// How long an answer's `Retry-After` says to wait. The caller bounds it.
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok();
    let date = |name| httpdate::parse_http_date(text(name)?).ok().map(Timestamp::from);
    let seconds = text("retry-after")?.parse().ok().map(Duration::from_secs);
    // Counted from the server's own date, so the two clocks need not agree.
    seconds.or_else(|| Some(date("retry-after")?.since(date("date").unwrap_or(SystemClock.now()))))
}

/// Binds `address`, the value of the configuration's `key`.
pub fn bind(key: &str, address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    listen().with_context(|| format!("cannot listen on {address} ({key})"))
}

/// Stops accepting, then waits for what is in flight.
#[derive(Clone, Default)]
pub struct Drain {
    token: CancellationToken,
    tasks: TaskTracker,
}

impl Drain {
    pub fn has_begun(&self) -> bool {
        self.token.is_cancelled()
    }

    /// Runs `work`, unless or until draining begins.
    pub async fn unless_begun<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.token.run_until_cancelled(work).await
    }

    /// Returns how many connections were still busy at the deadline.
    pub async fn finish(&self, deadline: Duration) -> usize {
        self.token.cancel();
        self.tasks.close();
        let _ = timeout(deadline, self.tasks.wait()).await;
        self.tasks.len()
    }

    /// Accepts until draining begins. `serve` is told whether the connection is within `limit`.
    pub fn accept<F>(
        &self,
        listener: TcpListener,
        limit: usize,
        serve: impl Fn(TcpStream, bool) -> F + Send + 'static,
    ) where
        F: Future<Output = ()> + Send + 'static,
    {
        let (drain, slots) = (self.clone(), Arc::new(Semaphore::new(limit + REFUSALS)));
        let accepting = async move {
            while let Ok(slot) = slots.clone().acquire_owned().await {
                match listener.accept().await {
                    Ok((socket, _)) => {
                        let _ = socket.set_nodelay(true);
                        let connection = serve(socket, slots.available_permits() >= REFUSALS);
                        drain.tasks.spawn(async move { (connection.await, drop(slot)) });
                    }
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept a connection");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                }
            }
        };
        tokio::spawn(self.token.clone().run_until_cancelled_owned(accepting));
    }

    /// Serves `router`, with every wait bounded.
    pub fn serve(&self, listener: TcpListener, tls: Option<Acceptor>, router: axum::Router) {
        let router = router.layer(middleware::from_fn(async |request: Request, next: Next| {
            timeout(SERVICE_TIMEOUT, next.run(request))
                .await
                .unwrap_or_else(|_| StatusCode::REQUEST_TIMEOUT.into_response())
        }));
        let (drain, tls) = (self.clone(), tls.map(Arc::new));
        self.accept(listener, SERVICE_CONNECTIONS, move |socket, within_limit| {
            let (drain, tls, service) =
                (drain.clone(), tls.clone(), TowerToHyperService::new(router.clone()));
            async move {
                if !within_limit {
                    return;
                }
                let Some(Some(stream)) = drain.unless_begun(open(socket, tls.as_deref())).await
                else {
                    return;
                };
                let mut http = hyper::server::conn::http1::Builder::new();
                http.timer(TokioTimer::new())
                    .header_read_timeout(SERVICE_TIMEOUT)
                    .max_buf_size(64 << 10);
                let mut connection =
                    std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
                if drain.unless_begun(connection.as_mut()).await.is_none() {
                    connection.as_mut().graceful_shutdown();
                    let _ = connection.await;
                }
            }
        });
    }
}

/// Wraps an accepted socket for pingora, after a TLS handshake if the listener has one.
pub async fn open(socket: TcpStream, tls: Option<&Acceptor>) -> Option<Stream> {
    let stream = l4::stream::Stream::from(socket);
    match tls {
        Some(tls) => Box::pin(tls.accept(stream)).await,
        None => Some(Box::new(stream)),
    }
}

/// Starts listening for SIGTERM and SIGINT. The future ends when one has come.
pub fn termination() -> anyhow::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

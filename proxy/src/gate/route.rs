//! Where a request points.

use super::Origin;
use crate::egress::Egress;
use crate::identity::Proof;
use crate::wire::{Head, Problem, net, split_authority, split_url};

/// What is known about a connection.
#[derive(Default)]
pub(super) struct Peer {
    pub proof: Option<Proof>,
    /// The governed host and port that its CONNECT named.
    pub intercepted: Option<(String, u16)>,
    pub local_port: u16,
    /// The listener has TLS.
    pub secure: bool,
}

pub(super) enum Route<'a> {
    /// At a destination, or the gate itself, with the path and query.
    Governed(Origin<'a>, &'a str),
    Connect,
    /// A plain proxy request for some other host: its authority, and the path and query.
    Elsewhere(&'a str, &'a str),
}

impl Peer {
    /// Whether the request is addressed to a proxy.
    pub(super) fn proxies(&self, head: &Head) -> bool {
        self.intercepted.is_none() && !head.target.starts_with('/')
    }

    pub(super) fn route<'a>(
        &self,
        head: &Head<'a>,
        egress: &'a Egress,
    ) -> Result<Route<'a>, Problem> {
        let host_header = head.values("host").next().and_then(|host| str::from_utf8(host).ok());
        let absolute = split_url(head.target).filter(|_| !head.target.starts_with('/'));
        let (authority, target) =
            absolute.unwrap_or((host_header.unwrap_or_default(), head.target));
        let (host, port) = split_authority(authority);
        if let Some((tunnel_host, tunnel_port)) = &self.intercepted
            && (head.method == "CONNECT"
                || !host.eq_ignore_ascii_case(tunnel_host)
                || port.unwrap_or(443) != *tunnel_port)
        {
            let detail = format!(
                "the request's Host is not {tunnel_host}:{tunnel_port}, which its tunnel is for"
            );
            return Err(Problem::not_understood(detail));
        }
        if head.method == "CONNECT" {
            return Ok(Route::Connect);
        }
        // With HTTP_PROXY set, a client sends even the gate's own URL through the gate.
        let own = net::is_loopback(host) && port == Some(self.local_port);
        if absolute.is_some() && self.intercepted.is_none() && !own && !egress.intercepts(host) {
            return Ok(Route::Elsewhere(authority, target));
        }
        let secure = if self.proxies(head) {
            head.target.starts_with("https:")
        } else {
            self.secure || self.intercepted.is_some()
        };
        let main_name = egress.main_name(host);
        Ok(Route::Governed(
            Origin {
                secure,
                authority: main_name.unwrap_or(authority),
                side_name: main_name.is_some(),
            },
            target,
        ))
    }
}

//! A request's head, and the parts of a URL.

use super::Problem;

/// The head of a request, whether it came over HTTP, in a batch or in a call to prepare.
#[derive(Clone, Debug)]
pub struct Head<'a> {
    pub method: &'a str,
    /// Path and query, as sent.
    pub target: &'a str,
    pub headers: Vec<(&'a str, &'a [u8])>,
}

impl<'a> Head<'a> {
    /// Reads a head that pingora has accepted. Its own view merges repeated framing headers, which
    /// must be seen to be refused.
    pub fn parse(raw: &'a [u8]) -> Option<Self> {
        let mut headers = vec![httparse::EMPTY_HEADER; memchr::memchr_iter(b'\n', raw).count()];
        let mut request = httparse::Request::new(&mut headers);
        request.parse(raw).ok()?;
        let headers = request.headers.iter().map(|header| (header.name, header.value)).collect();
        Some(Self { method: request.method?, target: request.path?, headers })
    }

    pub fn path_and_query(&self) -> (&'a str, &'a str) {
        self.target.split_once('?').unwrap_or((self.target, ""))
    }

    /// Every value of the header `name`.
    pub fn values(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.headers
            .iter()
            .filter(move |(sent, _)| sent.eq_ignore_ascii_case(name))
            .map(|(_, value)| *value)
    }

    /// The value of a header that may come once.
    pub fn single(&self, name: &str) -> Result<Option<&'a [u8]>, Problem> {
        let mut values = self.values(name);
        match (values.next(), values.next()) {
            (value, None) => Ok(value),
            _ => Err(Problem::not_understood(format!("the header {name} is repeated"))),
        }
    }
}

/// Splits an http(s) URL into its authority and the rest.
pub fn split_url(url: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = url.split_once("://")?;
    let known = scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https");
    known.then(|| rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len())))
}

/// Splits `host:port`. An IPv6 host loses its brackets.
pub fn split_authority(authority: &str) -> (&str, Option<u16>) {
    let split =
        authority.rsplit_once(':').and_then(|(host, port)| Some((host, Some(port.parse().ok()?))));
    let (host, port) = split.unwrap_or((authority, None));
    (host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host), port)
}

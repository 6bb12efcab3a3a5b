//! An answer on its way to the agent. Every refusal is written here, in Azure's form.

use bytes::Bytes;
use gate_core::record::Answer;
use gate_core::{Action, Reason, Verdict};
use http::header::CONTENT_LENGTH;
use http::{HeaderValue, StatusCode};
use pingora_http::{IntoCaseHeaderName, ResponseHeader};

use crate::azure::scrub::{self, ListingScrubber, Urls};
use crate::azure::{self, DEFAULT_VERSION, Head, error_body};
use crate::problem::Problem;
use crate::upstream::{Response, ResponseBody};

/// Errors and answers to writes are read whole. Azure's are a few hundred bytes.
const MAX_SMALL_BODY: usize = 64 << 10;

/// Marks the answers that are not the service's own.
const OUR_SERVER: &str = "ZeroGate";

/// Belongs to the upstream connection or its credential, or would speak for the gate.
const NOT_RELAYED: &[&str] = &[
    "connection",
    "keep-alive",
    "location",
    "set-cookie",
    "trailer",
    "upgrade",
    "www-authenticate",
    "x-ms-client-request-id",
];

pub(super) struct Reply {
    pub head: Box<ResponseHeader>,
    pub content: Content,
    /// Admitted writes whose callers learn the outcome from this reply.
    pub tells: Vec<u64>,
}

pub(super) enum Content {
    Whole(Bytes),
    Spooled(crate::spool::Content),
    Streamed(ResponseBody, Option<Box<ListingScrubber>>),
}

impl Reply {
    pub(super) fn new(status: u16, body: impl Into<Bytes>) -> Self {
        let (mut parts, ()) = http::Response::new(()).into_parts();
        parts.status = StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY);
        // The builder keeps the case of names. It fails only for a bad status, which this is not.
        let head = ResponseHeader::build(parts.status, Some(8)).unwrap_or_else(|_| parts.into());
        Self { head: head.into(), content: Content::Whole(body.into()), tells: Vec::new() }
    }

    /// An answer that the gate gives in Azure's place.
    pub(super) fn local(status: u16, body: impl Into<Bytes>) -> Self {
        Self::new(status, body)
            .with("Server", OUR_SERVER)
            .with("x-ms-request-id", azure::random_guid())
    }

    /// Adds what the service repeats from the request.
    pub(super) fn answering(mut self, request: &Head) -> Self {
        let sent = |name| request.values(name).next().filter(|value| value.len() <= 1024);
        if self.has("server", OUR_SERVER) {
            self = self
                .with("x-ms-version", sent("x-ms-version").unwrap_or(DEFAULT_VERSION.as_bytes()));
        }
        let id = sent("x-ms-client-request-id");
        id.into_iter().fold(self, |reply, id| reply.with("x-ms-client-request-id", id))
    }

    pub(super) fn json(status: u16, value: &impl serde::Serialize) -> Self {
        Self::new(status, serde_json::to_vec(value).unwrap_or_default())
            .with("content-type", "application/json")
    }

    pub(super) fn problem(problem: &Problem, receipt: Option<u64>, review: Option<&str>) -> Self {
        let Problem { status, code, reason, detail, .. } = problem;
        let message = match reason {
            Some(reason) => format!(
                "ZeroGate: {} ({reason}): {detail}. {}",
                reason.decision(),
                reason.next_step()
            ),
            None => format!("ZeroGate: {detail}."),
        };
        let extra = [
            ("Reason", reason.map(|reason| reason.to_string())),
            ("Receipt", receipt.map(|r| r.to_string())),
            ("Review", review.map(str::to_owned)),
        ];
        let extra: Vec<_> =
            extra.into_iter().filter_map(|(name, text)| Some((name, text?))).collect();
        // The answer to a HEAD has no body to give the cause in.
        let ascii = detail.replace(|c: char| !matches!(c, ' '..='~'), "?");
        let reply = Self::error(*status, code, error_body(code, &message, &extra))
            .with("x-zerogate-detail", ascii);
        match status {
            407 => reply.with("proxy-authenticate", "Basic realm=\"zerogate\""),
            503 => reply.with("retry-after", "1"),
            _ => reply,
        }
    }

    pub(super) fn refusal(verdict: &Verdict, receipt: Option<u64>) -> Self {
        Self::problem(&verdict.clone().into(), receipt, verdict.review.as_deref())
            .judged(verdict, receipt)
    }

    fn error(status: u16, code: &str, body: String) -> Self {
        Self::local(status, body)
            .with("Content-Type", "application/xml")
            .with("x-ms-error-code", code)
    }

    /// Gives a retry of `action` what the first request was answered.
    pub(super) fn recorded(Answer { status, headers }: &Answer, action: &Action) -> Self {
        let reply = match headers.get("x-ms-error-code") {
            Some(code) => Self::error(
                *status,
                code,
                error_body(code, "The storage service refused the first try of this request.", &[]),
            ),
            None => {
                let implied = azure::implied_headers(action).into_iter();
                implied
                    .fold(Self::local(*status, ""), |reply, (name, value)| reply.with(name, value))
            }
        };
        headers.iter().fold(reply, |reply, (name, value)| reply.with(name.clone(), value))
    }

    /// Passes on the upstream's answer, less anything that came from the gate's credential, and
    /// with the `urls` that the client knows.
    pub(super) async fn relay(
        Response { mut head, mut body }: Response,
        streamed: bool,
        listing: bool,
        urls: impl Fn() -> Urls,
    ) -> Self {
        let withheld = |name: &&http::HeaderName| {
            NOT_RELAYED.contains(&name.as_str()) || name.as_str().starts_with("x-zerogate-")
        };
        for name in Vec::from_iter(head.headers.keys().filter(withheld).cloned()) {
            head.remove_header(&name);
        }
        if let Some(url) = head.remove_header("x-ms-copy-source") {
            let _ = head.insert_header(
                "x-ms-copy-source",
                urls().source(&String::from_utf8_lossy(url.as_bytes())),
            );
        }
        let content = if streamed && head.status.as_u16() < 400 {
            if listing {
                head.remove_header(&CONTENT_LENGTH);
            }
            Content::Streamed(body, listing.then(|| ListingScrubber::new(urls()).into()))
        } else {
            let body = body.bytes(MAX_SMALL_BODY).await.unwrap_or_default();
            let code = head.headers.get("x-ms-error-code").and_then(|code| code.to_str().ok());
            let clean = scrub::error(head.status.as_u16(), code.unwrap_or("Unknown"), &body);
            Content::Whole(clean.map_or_else(|| body.into(), Bytes::from))
        };
        Self { head, content, tells: Vec::new() }
    }

    /// Sets a header. A value that no header can hold is left out.
    pub(super) fn with(
        mut self,
        name: impl IntoCaseHeaderName,
        value: impl TryInto<HeaderValue>,
    ) -> Self {
        let _ = self.head.insert_header(name, value);
        self
    }

    pub(super) fn has(&self, name: &str, value: &str) -> bool {
        self.head.headers.get(name).is_some_and(|found| found == value)
    }

    /// Turns the service's error into a success with no body, where the gate knows better.
    pub(super) fn succeeded(mut self, status: u16) -> Self {
        for name in ["content-type", "x-ms-error-code"] {
            self.head.remove_header(name);
        }
        let _ = self.head.set_status(status).and_then(|()| self.head.set_reason_phrase(None));
        Self { content: Content::Whole(Bytes::new()), ..self }.with("Server", OUR_SERVER)
    }

    /// Adds the headers that every verdict carries.
    pub(super) fn judged(self, verdict: &Verdict, receipt: Option<u64>) -> Self {
        let mut reply = self.decided(verdict.reason, receipt);
        if let Some(review) = &verdict.review {
            reply = reply.with("x-zerogate-review", review);
        }
        reply
    }

    pub(super) fn decided(self, reason: Reason, receipt: Option<u64>) -> Self {
        let reply = self
            .with("x-zerogate-decision", reason.decision().as_str())
            .with("x-zerogate-reason", reason.as_str());
        receipt.into_iter().fold(reply, |reply, receipt| reply.with("x-zerogate-receipt", receipt))
    }

    /// The whole answer as HTTP/1.1. As in the parts of a batch, only a body has a length.
    pub(super) fn into_bytes(mut self) -> Vec<u8> {
        for name in ["content-length", "transfer-encoding"] {
            self.head.remove_header(name);
        }
        match &self.content {
            Content::Whole(body) if !body.is_empty() => {
                let length = body.len();
                self.with("Content-Length", length).into_wire()
            }
            _ => self.into_wire(),
        }
    }

    /// The answer as HTTP/1.1. A streamed body is left out.
    fn into_wire(self) -> Vec<u8> {
        let body = if let Content::Whole(body) = self.content { body } else { Bytes::new() };
        let status = self.head.status;
        let mut wire = format!(
            "HTTP/1.1 {} {}\r\n",
            status.as_u16(),
            status.canonical_reason().unwrap_or("Status")
        )
        .into_bytes();
        self.head.header_to_h1_wire(&mut wire);
        wire.extend(b"\r\n");
        wire.extend(body);
        wire
    }
}

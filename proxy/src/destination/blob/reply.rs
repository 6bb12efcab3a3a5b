//! Answers in Azure's form: those that the gate makes up, and the service's own as they are relayed.

use bytes::Bytes;
use gate_core::Action;
use gate_core::record::Answer;
use http::header::CONTENT_LENGTH;

use super::protocol::scrub::{self, ListingScrubber, Urls};
use super::protocol::{self, DEFAULT_VERSION, error_body};
use crate::wire::{Content, Filter, Head, Problem, Reply, Response};

/// Errors and answers to writes are read whole. Azure's are a few hundred bytes.
const MAX_SMALL_BODY: usize = 64 << 10;
/// Marks the answers that are not the service's own.
const OUR_SERVER: &str = "ZeroGate";

/// An answer that the gate gives in Azure's place.
pub(super) fn local(status: u16, body: impl Into<Bytes>) -> Reply {
    Reply::new(status, body)
        .with("Server", OUR_SERVER)
        .with("x-ms-request-id", protocol::random_guid())
}

/// Adds what the service repeats from the request.
pub fn answering(mut reply: Reply, request: &Head) -> Reply {
    let sent = |name| request.values(name).next().filter(|value| value.len() <= 1024);
    if reply.has("server", OUR_SERVER) {
        reply =
            reply.with("x-ms-version", sent("x-ms-version").unwrap_or(DEFAULT_VERSION.as_bytes()));
    }
    let id = sent("x-ms-client-request-id");
    id.into_iter().fold(reply, |reply, id| reply.with("x-ms-client-request-id", id))
}

pub fn refusal(problem: &Problem, receipt: Option<u64>, review: Option<&str>) -> Reply {
    let extra = [
        ("Reason", problem.reason.map(|reason| reason.to_string())),
        ("Receipt", receipt.map(|receipt| receipt.to_string())),
        ("Review", review.map(str::to_owned)),
    ];
    let extra: Vec<_> = extra.into_iter().filter_map(|(name, text)| Some((name, text?))).collect();
    error(problem.status, &problem.code, error_body(&problem.code, &problem.message(), &extra))
}

fn error(status: u16, code: &str, body: String) -> Reply {
    local(status, body).with("Content-Type", "application/xml").with("x-ms-error-code", code)
}

/// Gives a retry of `action` what the first request was answered.
pub(super) fn recorded(Answer { status, headers }: &Answer, action: &Action) -> Reply {
    let reply = match headers.get("x-ms-error-code") {
        Some(code) => {
            let message = "The storage service refused the first try of this request.";
            error(*status, code, error_body(code, message, &[]))
        }
        None => {
            let implied = protocol::implied_headers(action).into_iter();
            implied.fold(local(*status, ""), |reply, (name, value)| reply.with(name, value))
        }
    };
    headers.iter().fold(reply, |reply, (name, value)| reply.with(name.clone(), value))
}

/// Passes on the service's answer, less anything that came from the gate's credential, and with
/// the `urls` that the client knows.
pub(super) async fn relay(
    Response { mut head, mut body }: Response,
    streamed: bool,
    listing: bool,
    urls: impl Fn() -> Urls,
) -> Reply {
    head.remove_header("x-ms-client-request-id");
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
        Content::Streamed(body, listing.then(|| Box::new(ListingScrubber::new(urls())) as _))
    } else {
        let body = body.bytes(MAX_SMALL_BODY).await.unwrap_or_default();
        let code = head.headers.get("x-ms-error-code").and_then(|code| code.to_str().ok());
        let clean = scrub::error(head.status.as_u16(), code.unwrap_or("Unknown"), &body);
        Content::Whole(clean.map_or_else(|| body.into(), Bytes::from))
    };
    Reply::relayed(head, content)
}

/// Turns the service's error into a success with no body, where the gate knows better.
pub(super) fn succeeded(mut reply: Reply, status: u16) -> Reply {
    for name in ["content-type", "x-ms-error-code"] {
        reply.head.remove_header(name);
    }
    let _ = reply.head.set_status(status).and_then(|()| reply.head.set_reason_phrase(None));
    Reply { content: Content::Whole(Bytes::new()), ..reply }.with("Server", OUR_SERVER)
}

impl Filter for ListingScrubber {
    fn push(&mut self, chunk: Option<&[u8]>) -> Result<Vec<u8>, &'static str> {
        Self::push(self, chunk)
    }
}

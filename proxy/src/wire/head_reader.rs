//! Reads a request's head off the connection. pingora would take a megabyte of it, from every
//! connection, before any limit of ours is checked.

use std::mem::MaybeUninit;
use std::time::Duration;

use bytes::{BufMut, BytesMut};
use memchr::memmem;
use pingora_core::protocols::Stream;
use tokio::io::AsyncReadExt;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout, timeout_at};

use super::Problem;
use crate::config::{Limits, Size};
use crate::spool::{SMALL_HEAD, no_room};

/// pingora's own limit.
const MAX_HEADERS: usize = 256;
const FIRST_READ: usize = 4 << 10;
/// The connections that may hold a large head which no agent answers for yet.
const LARGE_HEADS: usize = 128;
/// How long the rest of a large head may take. Others wait for its place meanwhile.
const LARGE_HEAD_TIME: Duration = Duration::from_secs(2);

pub struct HeadReader {
    large: Semaphore,
}

/// A whole head, and perhaps the start of what follows it.
pub struct Arrived<'a> {
    pub bytes: BytesMut,
    /// Set for a large head.
    pub place: Option<SemaphorePermit<'a>>,
}

impl Default for HeadReader {
    fn default() -> Self {
        Self { large: Semaphore::new(LARGE_HEADS) }
    }
}

impl HeadReader {
    /// `None` if the connection has ended.
    pub async fn read(
        &self,
        stream: &mut Stream,
        limits: &Limits,
    ) -> Result<Option<Arrived<'_>>, Problem> {
        let (mut bytes, limit) = (BytesMut::with_capacity(FIRST_READ), limits.headers.as_usize());
        let mut large = None;
        loop {
            let mut space = (limit + 1 - bytes.len()).min(bytes.capacity() - bytes.len());
            if space == 0 {
                let mut size = SMALL_HEAD;
                if bytes.len() >= SMALL_HEAD {
                    let place = timeout(limits.memory_wait.0, self.large.acquire()).await;
                    let place = place.ok().and_then(Result::ok).ok_or_else(|| {
                        no_room("another request with large headers", limits.memory_wait)
                    })?;
                    (large, size) = (Some((place, Instant::now() + LARGE_HEAD_TIME)), limit + 1);
                }
                space = size.min(limit + 1) - bytes.len();
                bytes.reserve(space);
            }
            let mut window = (&mut bytes).limit(space);
            let read = stream.read_buf(&mut window);
            let read = match &large {
                Some((_, deadline)) => timeout_at(*deadline, read).await.map_err(|_| too_slow())?,
                None => read.await,
            };
            if !matches!(read, Ok(1..)) {
                return Ok(None);
            }
            if is_whole(&bytes)? {
                return Ok(Some(Arrived { bytes, place: large.map(|(place, _)| place) }));
            }
            if bytes.len() > limit {
                return Err(too_large(limits.headers));
            }
        }
    }
}

fn is_whole(bytes: &[u8]) -> Result<bool, Problem> {
    let mut headers = [const { MaybeUninit::uninit() }; MAX_HEADERS];
    match httparse::Request::new(&mut []).parse_with_uninit_headers(bytes, &mut headers) {
        Ok(status) => Ok(status.is_complete()),
        Err(httparse::Error::TooManyHeaders) => {
            Err(refusal(format!("the request has over {MAX_HEADERS} headers (fixed)")))
        }
        // pingora escapes what a client left raw in its target, such as a space.
        Err(httparse::Error::Token | httparse::Error::Version)
            if bytes.first().is_some_and(u8::is_ascii_alphabetic) =>
        {
            Ok(["\n\r\n", "\n\n"].iter().any(|end| memmem::find(bytes, end.as_bytes()).is_some()))
        }
        Err(_) => Err(malformed()),
    }
}

/// Says no more, since a parser's own text can quote the request, with any credential in it.
pub fn malformed() -> Problem {
    Problem::not_understood(
        "the request is not well-formed HTTP/1.1, or its framing or Host is ambiguous",
    )
}

pub fn too_large(limit: Size) -> Problem {
    refusal(format!("the target and headers are larger than the limit of {limit} (limits.headers)"))
}

fn refusal(detail: String) -> Problem {
    Problem::unsupported(431, "RequestHeadersTooLarge", detail)
}

fn too_slow() -> Problem {
    let detail = format!("large headers took over {LARGE_HEAD_TIME:?} to arrive (fixed)");
    Problem::new(408, "RequestTimeout", detail)
}

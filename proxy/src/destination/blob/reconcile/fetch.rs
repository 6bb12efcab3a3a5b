//! The reads of a run. One busy moment must not end it, so each is tried a few times.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use gate_core::Digest;
use sha2::{Digest as _, Sha256};

use crate::destination::blob::Upstream;
use crate::destination::blob::protocol::listing::{self, Listed};
use crate::destination::blob::protocol::{Outgoing, Place};
use crate::wire::ResponseBody;
use crate::wire::net;

const MAX_PAGE_BYTES: usize = 64 << 20;
const TRIES: u32 = 5;
/// Doubled after each try, unless the service names a time.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const MAX_PAUSE: Duration = Duration::from_secs(30);

/// The blobs from `marker` on, and the marker of the next page.
pub(super) async fn page(
    upstream: &Upstream,
    container: &Place,
    prefix: &str,
    marker: &str,
) -> anyhow::Result<(Vec<Listed>, Option<String>)> {
    let mut query = vec![("restype", "container"), ("comp", "list"), ("include", "copy")];
    query.extend([("prefix", prefix), ("marker", marker)]);
    query.retain(|(_, value)| !value.is_empty());
    let request = Outgoing::read("GET", container, &query);
    let document = get(upstream, request, async |body| body.bytes(MAX_PAGE_BYTES).await).await?;
    let (blobs, next) = listing::parse_page(&document.map_err(|refusal| anyhow!(refusal))?)?;
    ensure!(next.as_deref() != Some(marker), "the service gave the same page again");
    Ok((blobs, next))
}

/// Hashes the blob as it was listed. `None` if the service will not give that out.
pub(super) async fn digest(
    upstream: &Upstream,
    container: &Place,
    blob: &Listed,
) -> anyhow::Result<Option<Digest>> {
    let place = Place { name: blob.name.clone(), ..container.clone() };
    let mut request = Outgoing::read("GET", &place, &[]);
    request.set_header("if-match", format!("\"{}\"", blob.etag));
    let hashed = get(upstream, request, async |body| {
        let mut hasher = Sha256::new();
        while let Some(chunk) = body.chunk().await? {
            hasher.update(chunk);
        }
        Ok(Digest::from(hasher))
    });
    Ok(hashed.await.with_context(|| format!("cannot read {:?}", blob.name))?.ok())
}

/// The inner error is a refusal that would only come again. The outer one means that the tries ran out.
async fn get<T>(
    upstream: &Upstream,
    request: Outgoing,
    read: impl AsyncFn(&mut ResponseBody) -> Result<T, &'static str>,
) -> anyhow::Result<Result<T, String>> {
    let (mut tries, mut pause) = (1, FIRST_PAUSE);
    loop {
        let (cause, asked) = match upstream.read(request.clone()).await {
            Ok(mut response) if response.status() == 200 => match read(&mut response.body).await {
                Ok(value) => return Ok(Ok(value)),
                Err(cause) => (cause.to_owned(), None),
            },
            Ok(response) => {
                let code = response.header("x-ms-error-code").unwrap_or_default();
                let cause = format!("{} {code}", response.status());
                if !matches!(response.status(), 408 | 429 | 500 | 502..=504) {
                    return Ok(Err(cause));
                }
                (cause, net::retry_after(&response.head.headers))
            }
            Err(cause) => (cause, None),
        };
        ensure!(tries < TRIES, "{cause}, after {TRIES} tries");
        tokio::time::sleep(asked.unwrap_or(pause).min(MAX_PAUSE)).await;
        (tries, pause) = (tries + 1, pause * 2);
    }
}

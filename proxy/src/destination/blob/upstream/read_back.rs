//! Finds out from the stored state whether a write happened. It never writes.

use std::time::Duration;

use gate_core::record::Answer;
use gate_core::{Action, Clock, Digest, SystemClock, Timestamp};
use sha2::{Digest as _, Sha256};

use super::Upstream;
use crate::destination::Finding;
use crate::destination::blob::protocol::{Outgoing, Place, is_about_whole_blob, is_condition};
use crate::wire::Response;

/// `Date` and `Last-Modified` are each cut to a whole second.
const ROUNDING: Duration = Duration::from_secs(2);

impl Upstream {
    /// Reads back an action that was admitted at `admitted_at`. An error means "ask again later".
    pub async fn read_back(
        &self,
        action: &Action,
        admitted_at: Timestamp,
    ) -> Result<Finding, String> {
        let header = |name| action.entry("headers", name);
        let (query, status): (&[_], _) = match &*action.operation {
            _ if header("x-ms-encryption-key").is_some() => {
                return Ok(Finding::Unknown("the gate does not keep customer keys"));
            }
            "put_blob" => (&[], 201),
            "put_block_list" => return self.read_back_block_list(action).await,
            "delete_blob" if is_about_whole_blob(action) => (&[], 202),
            "create_container" => (&[("restype", "container")], 201),
            "delete_container" => (&[("restype", "container")], 202),
            _ => return Ok(Finding::Unknown("this operation leaves no state that identifies it")),
        };
        let place = Place::of(action);
        let mut stored = self.read(Outgoing::read("HEAD", &place, query)).await?;
        stored.body.bytes(0).await?;
        let deletes = status == 202;
        match (stored.status(), deletes) {
            (404, true) => {
                return Ok(Finding::Applied(Answer { status, headers: Default::default() }));
            }
            (404, false) => return Ok(Finding::Absent("it does not exist")),
            (200, _) => {}
            (other, _) => return Err(format!("reading back was answered with {other}")),
        }

        // Both times are the service's, so the two clocks need not agree.
        let time = |name| httpdate::parse_http_date(stored.header(name)?).ok();
        let stored_age = time("date")
            .zip(time("last-modified"))
            .map(|(now, then)| now.duration_since(then).unwrap_or_default());
        if stored_age
            .is_some_and(|stored_age| stored_age > SystemClock.now().since(admitted_at) + ROUNDING)
        {
            return Ok(Finding::Absent("what is stored is older than the admission"));
        }
        if deletes {
            return Ok(Finding::Absent("it still exists"));
        }
        if [header("x-ms-access-tier"), stored.header("x-ms-access-tier")] == [Some("Archive"); 2] {
            return Ok(Finding::Unknown("the blob is archived, so its content cannot be read"));
        }
        if !same_properties(action, &stored) || !self.same_content(action, &place, &stored).await? {
            return Ok(Finding::Differs { etag: stored.header("etag").map(str::to_owned) });
        }
        if !action
            .map("headers")
            .keys()
            .all(|name| shown_as(name).is_some() || name == "x-ms-lease-id" || is_condition(name))
        {
            return Ok(Finding::Unknown(
                "the content is there, but it sets tags or terms that reading back does not compare",
            ));
        }
        let headers =
            ["content-md5", "etag", "last-modified", "x-ms-encryption-scope", "x-ms-version-id"]
                .into_iter()
                .filter_map(|name| Some((name.into(), stored.header(name)?.into())));
        Ok(Finding::Applied(Answer { status, headers: headers.collect() }))
    }

    /// The action does not name the whole content, so only an unchanged blob says anything.
    async fn read_back_block_list(&self, action: &Action) -> Result<Finding, String> {
        let mut stored = self.read(Outgoing::read("HEAD", &Place::of(action), &[])).await?;
        stored.body.bytes(0).await?;
        match (stored.status(), action.entry("blocks", "base_etag")) {
            (200, Some(base)) if stored.header("etag") == Some(base) => {
                Ok(Finding::Absent("the blob is still the version that the list builds on"))
            }
            (200 | 404, _) => Ok(Finding::Unknown("the action does not name all of the content")),
            (other, _) => Err(format!("reading back was answered with {other}")),
        }
    }

    async fn same_content(
        &self,
        action: &Action,
        place: &Place,
        stored: &Response,
    ) -> Result<bool, String> {
        // A container, and a new append or page blob, has no content to compare.
        if action.entry("headers", "x-ms-blob-type") != Some("BlockBlob") {
            return Ok(true);
        }
        if stored.header("content-length") != Some(&action.body_bytes().to_string()) {
            return Ok(false);
        }
        Ok(self.content_digest(place, stored.header("etag").unwrap_or("*")).await?.to_string()
            == action.body_sha256())
    }

    /// Downloads and hashes the version of a blob that has `etag`.
    pub async fn content_digest(&self, place: &Place, etag: &str) -> Result<Digest, String> {
        let mut request = Outgoing::read("GET", place, &[]);
        request.set_header("if-match", etag);
        let (mut response, mut hasher) = (self.read(request).await?, Sha256::new());
        if response.status() != 200 {
            return Err(format!("reading the content was answered with {}", response.status()));
        }
        while let Some(chunk) = response.body.chunk().await? {
            hasher.update(chunk);
        }
        Ok(hasher.into())
    }
}

/// The header in which Get Properties shows what a write's header stored.
fn shown_as(name: &str) -> Option<&str> {
    match name {
        "x-ms-blob-type"
        | "x-ms-access-tier"
        | "x-ms-encryption-scope"
        | "x-ms-blob-public-access"
        | "x-ms-blob-sequence-number" => Some(name),
        _ if name.starts_with("x-ms-meta-") => Some(name),
        _ => name
            .strip_prefix("x-ms-blob-")
            .filter(|rest| rest.starts_with("content-") || *rest == "cache-control"),
    }
}

fn same_properties(action: &Action, stored: &Response) -> bool {
    let admitted = action.map("headers");
    let same = |(name, value): (&String, &String)| {
        shown_as(name).is_none_or(|shown| stored.header(shown).unwrap_or_default() == value)
    };
    let extra = |name: &str| {
        name.starts_with("x-ms-meta-")
            && !admitted.keys().any(|known| known.eq_ignore_ascii_case(name))
    };
    admitted.iter().all(same) && !stored.head.headers.keys().any(|name| extra(name.as_str()))
}

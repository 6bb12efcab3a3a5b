//! A write's conditions, judged as the service judges them.
//!
//! The service takes one condition for a write. Where the gate needs that one to name a version, it
//! judges the caller's own against that version.

use super::Head;

pub(super) const HEADERS: [&str; 4] =
    ["if-match", "if-none-match", "if-modified-since", "if-unmodified-since"];

/// An ETag that no blob has, so the service answers a condition on it with its own refusal.
pub(super) const NO_VERSION: &str = "\"0x0\"";

/// One version of a blob.
#[derive(Clone, Debug)]
pub struct Version {
    pub etag: String,
    pub last_modified: String,
}

impl Version {
    /// The status and code that the service refuses `head` with while the blob is at this version.
    pub fn refusal(&self, head: &Head) -> Option<(u16, &'static str)> {
        let sent = HEADERS.map(|name| {
            let value = head.values(name).next().and_then(|value| str::from_utf8(value).ok());
            value.map(str::trim).filter(|value| !value.is_empty())
        });
        let modified_since = |date| {
            let [ours, theirs] = [&*self.last_modified, date].map(httpdate::parse_http_date);
            Some(ours.ok()? > theirs.ok()?)
        };
        // Of the two pairs that it allows, the service looks only at the ETag.
        let holds = match sent {
            [None, None, None, None] => Some(true),
            [Some(etags), None, None, _] => Some(matches(etags, &self.etag)),
            [None, Some("*"), _, None] => return Some((409, "BlobAlreadyExists")),
            [None, Some(etags), _, None] => Some(!matches(etags, &self.etag)),
            [None, None, Some(date), None] => modified_since(date),
            [None, None, None, Some(date)] => modified_since(date).map(|modified| !modified),
            _ => return Some((400, "MultipleConditionHeadersNotSupported")),
        };
        match holds {
            Some(true) => None,
            Some(false) => Some((412, "ConditionNotMet")),
            None => Some((400, "InvalidHeaderValue")),
        }
    }
}

/// Whether the value of an `If-Match` names `etag`. Quotes are optional.
pub(super) fn matches(wanted: &str, etag: &str) -> bool {
    wanted == "*"
        || wanted.split(',').any(|one| one.trim().trim_matches('"') == etag.trim_matches('"'))
}

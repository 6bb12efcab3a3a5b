//! Reads a page of List Blobs.

use std::collections::BTreeMap;

use super::xml::walk;
use super::{Head, Unsupported, unsupported};

/// What the SDKs accept when they ask for Arrow. The service may still answer in XML.
pub(super) const ARROW: &str = "application/vnd.apache.arrow.stream,application/xml";

/// Whether to ask the service for Arrow. The gate cannot edit that format, so a listing that it
/// must edit is asked for in XML, which the service is free to answer with too.
pub(super) fn wants_arrow(
    head: &Head,
    query: &BTreeMap<String, String>,
) -> Result<bool, Unsupported> {
    let asked = head.values("accept").any(|kinds| {
        String::from_utf8_lossy(kinds).to_ascii_lowercase().contains("vnd.apache.arrow")
    });
    let edited = query.iter().any(|(name, value)| {
        let value = value.to_ascii_lowercase();
        name.eq_ignore_ascii_case("include")
            && (value.contains("copy") || value.contains("uncommitted"))
    });
    let arrow = asked && !edited;
    if !arrow && query.contains_key("endBefore") {
        unsupported!(
            "endBefore applies only to an Arrow listing, which cannot include copy or uncommittedblobs here"
        );
    }
    Ok(arrow)
}

#[derive(Debug, Default)]
pub struct Listed {
    pub name: String,
    /// Without quotes, which a listing omits and a header has.
    pub etag: String,
    pub last_modified: String,
}

/// The blobs of one page, and the marker of the next if there is one.
pub fn parse_page(document: &[u8]) -> Result<(Vec<Listed>, Option<String>), Unsupported> {
    let (mut blobs, mut blob, mut next) = (Vec::new(), Listed::default(), None);
    walk(document, |path, text| {
        match path {
            [_, "Blobs", "Blob", "Name"] => blob.name = text.to_owned(),
            [_, "Blobs", "Blob", "Properties", "Etag"] => {
                blob.etag = text.trim_matches('"').to_owned()
            }
            [_, "Blobs", "Blob", "Properties", "Last-Modified"] => {
                blob.last_modified = text.to_owned()
            }
            [_, "Blobs", "Blob"] => blobs.push(std::mem::take(&mut blob)),
            [_, "NextMarker"] if !text.is_empty() => next = Some(text.to_owned()),
            _ => {}
        }
        Ok(())
    })?;
    Ok((blobs, next))
}

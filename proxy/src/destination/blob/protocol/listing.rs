//! Reads a page of List Blobs.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;
use quick_xml::Reader;
use quick_xml::events::Event;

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
    /// Only an account with a hierarchical namespace lists these.
    pub directory: bool,
    pub archived: bool,
    pub customer_key: bool,
    /// The copy that made the blob, if the listing was asked to include it.
    pub copy_id: String,
    pub copy_pending: bool,
    pub copy_completed: String,
}

/// The blobs of one page, and the marker of the next if there is one.
pub fn parse_page(document: &[u8]) -> Result<(Vec<Listed>, Option<String>), Unsupported> {
    let (mut blobs, mut blob, mut next) = (Vec::new(), Listed::default(), None);
    let mut encodings = name_encodings(document);
    walk(document, |path, text| {
        let encoded = path.last() == Some(&"Name") && encodings.next() == Some(true);
        match path {
            [_, "Blobs", "Blob", "Name"] if encoded => {
                let Ok(name) = percent_decode_str(text).decode_utf8() else {
                    unsupported!("a listed name does not decode to UTF-8")
                };
                blob.name = name.into_owned();
            }
            [_, "Blobs", "Blob", "Name"] => blob.name = text.to_owned(),
            [_, "Blobs", "Blob", "Properties", property] => match *property {
                "Etag" => blob.etag = text.trim_matches('"').to_owned(),
                "Last-Modified" => blob.last_modified = text.to_owned(),
                "ResourceType" => blob.directory = text == "directory",
                "AccessTier" => blob.archived = text == "Archive",
                "CustomerProvidedKeySha256" => blob.customer_key = !text.is_empty(),
                "CopyId" => blob.copy_id = text.to_owned(),
                "CopyStatus" => blob.copy_pending = text == "pending",
                "CopyCompletionTime" => blob.copy_completed = text.to_owned(),
                _ => {}
            },
            [_, "Blobs", "Blob"] => blobs.push(std::mem::take(&mut blob)),
            [_, "NextMarker"] if !text.is_empty() => next = Some(text.to_owned()),
            [root] if *root != "EnumerationResults" => unsupported!("the answer is not a listing"),
            _ => {}
        }
        Ok(())
    })?;
    Ok((blobs, next))
}

/// For each `Name` element in turn, whether it is percent-encoded, as a name is that XML cannot
/// carry. `walk` shows no attributes, and it is what reports a malformed document.
pub(super) fn name_encodings(document: &[u8]) -> impl Iterator<Item = bool> {
    let mut reader = Reader::from_reader(document);
    std::iter::from_fn(move || {
        loop {
            match reader.read_event().ok()? {
                Event::Start(element) | Event::Empty(element)
                    if element.name().as_ref() == "Name" =>
                {
                    let encoded = element.try_get_attribute("Encoded").ok().flatten();
                    return Some(encoded.is_some_and(|attribute| attribute.value == "true"));
                }
                Event::Eof => return None,
                _ => {}
            }
        }
    })
}

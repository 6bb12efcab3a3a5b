//! Adds the blobs that have only staged blocks to a listing that asks for `uncommittedblobs`.

use std::borrow::Cow;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use percent_encoding::percent_decode_str;
use quick_xml::escape::escape;
use serde::{Deserialize, Serialize};

use crate::destination::blob::protocol::listing::name_encodings;
use crate::destination::blob::protocol::xml::walk;
use crate::destination::blob::protocol::{Unsupported, unsupported};

const MARKER_PREFIX: &str = "zerogate!";
const MAX_RESULTS: usize = 5000;

/// Where a listing goes on. The service's marker alone would not say which of our entries are done.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Marker {
    pub upstream: String,
    /// The entries of that upstream page which an earlier page has shown.
    shown: usize,
    /// The last name of the page before.
    after: String,
}

impl Marker {
    pub fn parse(text: &str) -> Self {
        let ours = text.strip_prefix(MARKER_PREFIX).and_then(|text| {
            serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(text).ok()?).ok()
        });
        ours.unwrap_or(Self { upstream: text.to_owned(), ..Self::default() })
    }

    pub fn is_ours(&self) -> bool {
        !self.after.is_empty()
    }

    fn text(&self) -> String {
        let json = serde_json::to_vec(self).unwrap_or_default();
        format!("{MARKER_PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(json))
    }
}

/// The parameters of one request for a page.
pub struct Page {
    pub marker: Marker,
    pub prefix: String,
    pub delimiter: String,
    pub start_from: String,
    pub max_results: Option<usize>,
}

impl Page {
    /// The service's `document`, with those of the `staged` names that belong on this page.
    /// It comes in parts, most of which are borrowed.
    pub fn merge<'a>(
        &self,
        document: &'a str,
        staged: &[String],
    ) -> Result<Vec<Cow<'a, str>>, Unsupported> {
        let full = document
            .split_once("<Blobs>")
            .and_then(|(head, rest)| Some((head, rest.rsplit_once("</Blobs>")?.0)));
        let empty = |tag| Some((document.split_once(tag)?.0, ""));
        let Some((head, body)) = full.or_else(|| empty("<Blobs />")).or_else(|| empty("<Blobs/>"))
        else {
            unsupported!("the listing has no Blobs element")
        };
        let mut next = String::new();
        walk(document.as_bytes(), |path, text| {
            if let [_, "NextMarker"] = path {
                text.clone_into(&mut next);
            }
            Ok(())
        })?;

        let mut stored = entries(body)?;
        stored.sort_by(|a, b| a.0.cmp(&b.0));
        // A name past the last of a page that has a successor may belong on that one.
        let within = |name: &String| {
            *name > self.marker.after
                && (next.is_empty() || stored.last().is_some_and(|(last, _)| name < last))
                && stored.binary_search_by(|(other, _)| other.cmp(name)).is_err()
        };
        let mut ours: Vec<_> = staged
            .iter()
            .filter_map(|name| self.entry(name))
            .filter(|(name, _)| within(name))
            .collect();
        ours.sort();
        ours.dedup();
        let stored =
            stored.iter().skip(self.marker.shown).map(|(name, xml)| (name, Cow::from(*xml), true));
        let mut page: Vec<_> = stored
            .chain(ours.iter().map(|(name, xml)| (name, xml.clone().into(), false)))
            .collect();
        page.sort_by_key(|(name, ..)| *name);

        let limit = self.max_results.unwrap_or(MAX_RESULTS).clamp(1, MAX_RESULTS);
        let overflows = page.len() > limit;
        page.truncate(limit);
        let after = page.last().map_or(&self.marker.after, |(name, ..)| name).clone();
        let marker = if overflows {
            let shown = self.marker.shown + page.iter().filter(|(.., stored)| *stored).count();
            Some(Marker { upstream: self.marker.upstream.clone(), shown, after })
        } else {
            (!next.is_empty()).then_some(Marker { upstream: next, shown: 0, after })
        };
        let marker = marker.map(|marker| marker.text()).unwrap_or_default();
        let end = format!("</Blobs><NextMarker>{marker}</NextMarker></EnumerationResults>");
        let entries = page.into_iter().map(|(_, xml, _)| xml);
        Ok([head.into(), "<Blobs>".into()].into_iter().chain(entries).chain([end.into()]).collect())
    }

    /// The name and XML under which a staged blob is listed, if it is.
    fn entry(&self, name: &str) -> Option<(String, String)> {
        let rest = name.strip_prefix(&self.prefix).filter(|_| name >= self.start_from.as_str())?;
        Some(match rest.find(&self.delimiter).filter(|_| !self.delimiter.is_empty()) {
            Some(at) => {
                let folder = &name[..self.prefix.len() + at + self.delimiter.len()];
                (
                    folder.to_owned(),
                    format!("<BlobPrefix><Name>{}</Name></BlobPrefix>", escape(folder)),
                )
            }
            None => {
                let properties = "<Content-Length>0</Content-Length><BlobType>BlockBlob</BlobType>\
                                  <LeaseStatus>unlocked</LeaseStatus><LeaseState>available</LeaseState>";
                (
                    name.to_owned(),
                    format!(
                        "<Blob><Name>{}</Name><Properties>{properties}</Properties></Blob>",
                        escape(name)
                    ),
                )
            }
        })
    }
}

/// The name and XML of each child of `Blobs`.
fn entries(body: &str) -> Result<Vec<(String, &str)>, Unsupported> {
    let malformed =
        |error: quick_xml::Error| Unsupported::new(format!("the listing is malformed: {error}"));
    let (mut reader, mut entries) = (quick_xml::Reader::from_str(body), Vec::new());
    loop {
        let start = reader.buffer_position() as usize;
        match reader.read_event().map_err(malformed)? {
            quick_xml::events::Event::Start(element) => {
                reader.read_to_end(element.name()).map_err(malformed)?
            }
            quick_xml::events::Event::Eof => return Ok(entries),
            _ => continue,
        };
        let (xml, mut name) =
            (body.get(start..reader.buffer_position() as usize).unwrap_or_default(), String::new());
        walk(xml.as_bytes(), |path, text| {
            if let [_, "Name"] = path {
                let encoded = name_encodings(xml.as_bytes()).next() == Some(true);
                name = if encoded {
                    percent_decode_str(text).decode_utf8_lossy().into()
                } else {
                    text.into()
                };
            }
            Ok(())
        })?;
        entries.push((name, xml));
    }
}

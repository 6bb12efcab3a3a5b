//! The XML of Put Block List and Get Block List.

use std::iter::once;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use quick_xml::escape::escape;

use super::id::{self, Share, Tag};
use crate::destination::blob::protocol::xml::{DECLARATION, walk};
use crate::destination::blob::protocol::{Unsupported, invalid};

/// Azure's limit on the blocks of one blob.
pub(super) const MAX_BLOCKS: usize = 50_000;
/// Room for the longest list of the longest ids.
pub const MAX_LIST_BYTES: u64 = 8 << 20;
/// The longest id, in base64.
const MAX_ID_CHARS: usize = 88;

/// The most memory that a list of `size` bytes takes, from parsing it to sending ours.
pub fn memory_for_list(size: u64) -> u64 {
    let entries = (size as usize / "<Latest>YQ==</Latest>".len()).min(MAX_BLOCKS);
    // The document, and the text of one element, are gone before the layout is made.
    memory_for_entries(entries).max(3 * size)
}

/// The same, once a list is parsed.
pub fn memory_for_entries(count: usize) -> u64 {
    count as u64 * 420
}

/// One entry of a Put Block List.
#[derive(Debug, PartialEq, Eq)]
pub struct Entry {
    pub id: String,
    pub kind: Kind,
}

/// Where to look for a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Committed,
    Uncommitted,
    /// Among the uncommitted blocks first.
    Latest,
}

pub fn parse_list(document: &[u8]) -> Result<Vec<Entry>, Unsupported> {
    let mut entries = Vec::new();
    walk(document, |path, text| {
        let kind = match path {
            ["BlockList"] => return Ok(()),
            ["BlockList", "Committed"] => Kind::Committed,
            ["BlockList", "Uncommitted"] => Kind::Uncommitted,
            ["BlockList", "Latest"] => Kind::Latest,
            _ => invalid!(
                "InvalidXmlDocument",
                "a block list holds only Latest, Uncommitted and Committed elements"
            ),
        };
        if entries.len() == MAX_BLOCKS {
            invalid!("BlockListTooLong", "a block list has at most {MAX_BLOCKS} blocks");
        }
        if text.trim().len() > MAX_ID_CHARS {
            invalid!("InvalidBlockList", "a block id has at most {MAX_ID_CHARS} characters");
        }
        let id = id::parse_id(text.trim());
        let id = id.map_err(|error| Unsupported { code: Some("InvalidBlockList"), ..error })?;
        entries.push(Entry { id, kind });
        Ok(())
    })?;
    Ok(entries)
}

pub fn write_list<'a>(entries: impl IntoIterator<Item = (Kind, &'a str)>) -> String {
    let mut list = ListWriter::new(0);
    entries.into_iter().for_each(|(kind, id)| list.push(kind, id));
    list.finish()
}

/// Writes a Put Block List, entry by entry.
pub struct ListWriter(String);

impl ListWriter {
    pub fn new(entries: usize) -> Self {
        let entry = "<Uncommitted></Uncommitted>".len() + MAX_ID_CHARS;
        let mut text = String::with_capacity((entries + 1) * entry);
        text.extend([DECLARATION, "<BlockList>"]);
        Self(text)
    }

    pub fn push(&mut self, kind: Kind, id: &str) {
        self.0 += &format!("<{kind:?}>{}</{kind:?}>", escape(id));
    }

    pub fn finish(self) -> String {
        self.0 + "</BlockList>"
    }
}

/// The blocks that the service holds for one blob, as clients know them.
#[derive(Debug, Default)]
pub struct Stored {
    pub committed: Vec<StoredBlock>,
    /// The id and size of each uncommitted block that did not come through a gate.
    pub outside: Vec<(String, u64)>,
    /// The tag and size of each uncommitted block that did.
    pub tagged: Vec<(Tag, u64)>,
}

#[derive(Clone, Debug)]
pub struct StoredBlock {
    pub id: String,
    /// Absent if it did not come through a gate.
    pub tag: Option<Tag>,
    /// The service's ids for it: one, or two.
    pub upstream: Vec<String>,
    pub offset: u64,
    pub size: u64,
}

impl Stored {
    /// Reads the service's answer to Get Block List.
    pub fn parse(document: &[u8]) -> Result<Self, Unsupported> {
        let (mut stored, mut name, mut size) = (Self::default(), String::new(), None);
        walk(document, |path, text| {
            let committed = match path {
                [_, "CommittedBlocks", "Block"] => true,
                [_, "UncommittedBlocks", "Block"] => false,
                [_, _, "Block", "Name"] => {
                    text.clone_into(&mut name);
                    return Ok(());
                }
                [_, _, "Block", "Size"] => {
                    size = text.parse::<u32>().ok();
                    return Ok(());
                }
                _ => return Ok(()),
            };
            let size = size.take().ok_or_else(|| Unsupported::new("a block has no size"))?;
            let (name, size) = (std::mem::take(&mut name), size.into());
            if committed {
                add(&mut stored.committed, name, size);
            } else if let Some((_, tag, _)) = id::unwrap(&name) {
                stored.tagged.push((tag, size));
            } else {
                stored.outside.push((name, size));
            }
            Ok(())
        })?;
        Ok(stored)
    }

    /// The answer to Get Block List for `blocklisttype`, with the blocks that are `staged` here.
    /// Uncommitted blocks of a gate's are another commit on its way, and no client's to see.
    /// It comes in parts, so that it need not be in memory all at once.
    pub fn answer(
        self,
        kind: &str,
        mut staged: Vec<(String, u64)>,
    ) -> impl Iterator<Item = String> + use<> {
        // Azure lists them in the order of their ids, each with its latest size.
        staged.extend(self.outside);
        staged.sort_by_cached_key(|(id, _)| BASE64_STANDARD.decode(id).ok());
        staged.dedup_by(|later, earlier| later.0 == earlier.0);
        let committed = self.committed.into_iter().map(|block| (block.id, block.size));
        let committed = (kind != "uncommitted").then(|| section("CommittedBlocks", committed));
        let uncommitted = (kind != "committed").then(|| section("UncommittedBlocks", staged));
        once(format!("{DECLARATION}<BlockList>"))
            .chain(committed.into_iter().flatten())
            .chain(uncommitted.into_iter().flatten())
            .chain(once("</BlockList>".into()))
    }
}

/// Adds an upstream block to `list`, or joins it to the first half of its id.
fn add(list: &mut Vec<StoredBlock>, name: String, size: u64) {
    let ours = id::unwrap(&name);
    if let Some((second, tag, Share::SecondHalf)) = &ours
        && let Some(last) = list.last_mut()
        && let [only] = &last.upstream[..]
        && let Some((first, first_tag, Share::FirstHalf)) = id::unwrap(only)
        && first_tag == *tag
    {
        last.id = BASE64_STANDARD.encode([first.as_slice(), second].concat());
        last.size += size;
        return last.upstream.push(name);
    }
    let id = match &ours {
        Some((id, _, Share::Whole)) => BASE64_STANDARD.encode(id),
        _ => name.clone(),
    };
    let offset = list.last().map_or(0, |last| last.offset + last.size);
    list.push(StoredBlock {
        id,
        tag: ours.map(|(_, tag, _)| tag),
        upstream: vec![name],
        offset,
        size,
    });
}

fn section(
    name: &'static str,
    blocks: impl IntoIterator<Item = (String, u64)>,
) -> impl Iterator<Item = String> {
    let block = |(id, size): (String, u64)| {
        format!("<Block><Name>{}</Name><Size>{size}</Size></Block>", escape(id))
    };
    once(format!("<{name}>")).chain(blocks.into_iter().map(block)).chain(once(format!("</{name}>")))
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::destination::blob::protocol::blocks::upstream_blocks;

    #[test]
    fn any_id_reads_back_from_the_stored_list() {
        let rng = &mut StdRng::seed_from_u64(11);
        let (mut sent, mut upstream, mut split) = (Vec::new(), Vec::new(), 0);
        for round in 0..2000 {
            let alphabet = [1, 2, 255][round % 3];
            let id: Vec<u8> = (0..=round % 64).map(|_| rng.random_range(0..=alphabet)).collect();
            let (id, size) = (BASE64_STANDARD.encode(id), rng.random_range(2..9));
            let blocks = upstream_blocks(&id, Tag(rng.random()), size).unwrap();
            assert!(blocks.iter().all(|(id, size)| id::has_our_length(id) && *size > 0));
            split += blocks.len() - 1;
            upstream.extend(blocks);
            sent.push((id, size));
        }
        let blocks = String::from_iter(section("CommittedBlocks", upstream));
        let document = format!("<BlockList>{blocks}</BlockList>");
        let stored = Stored::parse(document.as_bytes()).unwrap().committed;
        assert_eq!(Vec::from_iter(stored.into_iter().map(|block| (block.id, block.size))), sent);
        assert!(split > 100);
    }

    #[test]
    fn the_padded_ids_of_stock_clients_take_one_block() {
        let go = [&[7, 1, 9, 3][..].repeat(5), &[0; 44][..]].concat();
        for id in [&go[..], format!("{:064}", 49_999).as_bytes()] {
            assert_eq!(upstream_blocks(&BASE64_STANDARD.encode(id), Tag(1), 1).unwrap().len(), 1);
        }
    }

    #[test]
    fn reads_each_clients_spelling() {
        let list = b"\xEF\xBB\xBF<?xml version='1.0'?>\n<BlockList>\n\t<Uncommitted> YQ== </Uncommitted><Latest>Yg&#61;=</Latest></BlockList>";
        let ids: Vec<_> = parse_list(list).unwrap().into_iter().map(|entry| entry.id).collect();
        assert_eq!(ids, ["YQ==", "Yg=="]);
        assert_eq!(parse_list(b"<BlockList />").unwrap(), []);
    }

    #[test]
    fn refuses_what_is_not_one_whole_list() {
        let bad = [
            "",
            "<BlockList>",
            "<BlockList/><BlockList/>",
            "<Other/>",
            "<BlockList><Latest/></BlockList>",
            "<BlockList><Latest><Latest>YQ==</Latest></Latest></BlockList>",
            "<!DOCTYPE a [<!ENTITY e 'YQ=='>]><BlockList><Latest>&e;</Latest></BlockList>",
        ];
        for document in bad {
            assert!(parse_list(document.as_bytes()).is_err(), "{document}");
        }
    }
}

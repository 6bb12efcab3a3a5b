//! Block ids and block lists.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::xml::walk;
use super::{Unsupported, unsupported};

/// Azure's limit on the blocks of one blob.
const MAX_BLOCKS: usize = 50_000;
/// Room for the longest list of the longest ids.
pub const MAX_LIST_BYTES: u64 = 8 << 20;

/// Checks an id. A `+` that the client left unencoded in the query has become a space.
pub fn parse_id(id: &str) -> Result<String, Unsupported> {
    let id = id.replace(' ', "+");
    match BASE64_STANDARD.decode(&id).map(|bytes| bytes.len()) {
        Ok(1..=64) => Ok(id),
        _ => unsupported!("a block id is 1 to 64 bytes in base64"),
    }
}

/// One entry of a Put Block List.
#[derive(Debug, PartialEq, Eq)]
pub struct Entry {
    pub id: String,
    /// It names a block of the stored blob, which the gate has never seen.
    pub committed: bool,
}

pub fn parse_list(document: &[u8]) -> Result<Vec<Entry>, Unsupported> {
    let mut entries = Vec::new();
    walk(document, |path, text| {
        match path {
            ["BlockList"] => {}
            ["BlockList", _] if entries.len() == MAX_BLOCKS => {
                unsupported!("a block list has at most {MAX_BLOCKS} blocks")
            }
            ["BlockList", kind @ ("Latest" | "Uncommitted" | "Committed")] => {
                entries.push(Entry { id: parse_id(text.trim())?, committed: *kind == "Committed" });
            }
            _ => unsupported!("a block list holds only Latest, Uncommitted and Committed elements"),
        }
        Ok(())
    })?;
    Ok(entries)
}

/// The answer to Get Block List: the `stored` answer, if there was one, with `staged` added.
pub fn with_staged(stored: Option<&[u8]>, staged: &[(String, u64)]) -> Result<String, Unsupported> {
    let block = |name: &str, size: u64| {
        format!(
            "<Block><Name>{}</Name><Size>{size}</Size></Block>",
            quick_xml::escape::escape(name)
        )
    };
    let (mut committed, mut uncommitted, mut name, mut size) =
        (String::new(), String::new(), String::new(), 0);
    if let Some(stored) = stored {
        walk(stored, |path, text| {
            match path {
                [_, _, "Block", "Name"] => name = text.to_owned(),
                [_, _, "Block", "Size"] => size = text.parse().unwrap_or_default(),
                [_, "CommittedBlocks", "Block"] => committed += &block(&name, size),
                _ => {}
            }
            Ok(())
        })?;
    }
    uncommitted.extend(staged.iter().map(|(name, size)| block(name, *size)));
    Ok(format!(
        r#"<?xml version="1.0" encoding="utf-8"?><BlockList><CommittedBlocks>{committed}</CommittedBlocks><UncommittedBlocks>{uncommitted}</UncommittedBlocks></BlockList>"#
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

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

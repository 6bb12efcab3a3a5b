//! Receipts and passes are mostly the same words, so they are stored compressed against a
//! dictionary of those. Three receipts then share the page that one would fill.

use crate::ledger::error::{LedgerError, Result};

/// Frozen, like the schema. Another dictionary needs another first byte.
const DICTIONARY: &[u8] = include_bytes!("dictionary-1.txt");
const PACKED: u8 = 1;
/// Shorter text, such as an outcome, is stored as it is.
const WORTH_PACKING: usize = 1024;
const MAX_BYTES: usize = 16 << 20;

/// JSON as it is, or `PACKED`, its length in four little-endian bytes, and an LZ4 block.
pub(crate) fn pack(text: String) -> Vec<u8> {
    if text.len() < WORTH_PACKING {
        return text.into_bytes();
    }
    let mut packed = lz4_flex::block::compress_prepend_size_with_dict(text.as_bytes(), DICTIONARY);
    packed.insert(0, PACKED);
    packed
}

pub(crate) fn unpack(stored: Vec<u8>) -> Result<String> {
    let bytes = match stored.split_first_chunk() {
        Some((&[PACKED, a, b, c, d], block)) => {
            let length = (u32::from_le_bytes([a, b, c, d]) as usize).min(MAX_BYTES);
            lz4_flex::block::decompress_with_dict(block, length, DICTIONARY).ok()
        }
        _ => Some(stored),
    };
    let text = bytes.and_then(|bytes| String::from_utf8(bytes).ok());
    text.ok_or_else(|| LedgerError::Damaged("a record cannot be unpacked".into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_of_any_length_comes_back() {
        for text in ["{}".to_owned(), format!(r#"{{"subject":"{}"}}"#, "é".repeat(5000))] {
            assert_eq!(unpack(pack(text.clone())).unwrap(), text);
        }
        assert!(matches!(
            unpack(vec![PACKED, 255, 255, 255, 255, 255]),
            Err(LedgerError::Damaged(_))
        ));
    }
}

//! Sorts a request's headers into bound, dropped and refused, and gives each one spelling.

use std::collections::BTreeMap;

use super::address::{encode_pairs, parse_pairs, unique};
use super::operations::Group;
use super::table::{COPY_SOURCE, METADATA_PREFIX};
use super::{Operation, Unsupported, invalid, unsupported};

/// Standard headers that Azure acts on. Any other that does not start with `x-ms-` is dropped.
const STANDARD: &[&str] = &[
    "cache-control",
    "content-encoding",
    "content-language",
    "content-md5",
    "content-type",
    "if-match",
    "if-modified-since",
    "if-none-match",
    "if-unmodified-since",
    "range",
];
const METHOD_OVERRIDES: &[&str] = &["x-http-method", "x-http-method-override", "x-method-override"];
/// Dropping one of these when empty would overwrite a blob that the caller meant to keep.
const NEVER_EMPTY: &[&str] = &[COPY_SOURCE, "if-match", "if-none-match"];
/// No effect, or a dummy credential.
const IGNORED: &[&str] = &[
    "x-ms-date",
    "x-ms-copy-source-authorization",
    "x-ms-return-client-request-id",
    "x-ms-useragent",
];

/// Put Blob stores these plain headers unless the `x-ms-blob-` form is there too.
const STORED_FALLBACKS: [(&str, &str); 4] = [
    ("content-type", "x-ms-blob-content-type"),
    ("content-encoding", "x-ms-blob-content-encoding"),
    ("content-language", "x-ms-blob-content-language"),
    ("cache-control", "x-ms-blob-cache-control"),
];

/// Headers that take one of a few words, in any case. Policy sees only this spelling.
const WORDS: &[(&str, &[&str])] = &[
    (
        "x-ms-access-tier",
        &[
            "Hot", "Cool", "Cold", "Archive", "Premium", "Smart", "P4", "P6", "P10", "P15", "P20",
            "P30", "P40", "P50", "P60", "P70", "P80",
        ],
    ),
    ("x-ms-blob-public-access", &["blob", "container"]),
    ("x-ms-blob-type", &["BlockBlob", "AppendBlob", "PageBlob"]),
    ("x-ms-copy-source-blob-properties", BOOLEAN),
    ("x-ms-copy-source-tag-option", &["REPLACE", "COPY"]),
    ("x-ms-delete-snapshots", &["include", "only"]),
    ("x-ms-deny-encryption-scope-override", BOOLEAN),
    ("x-ms-immutability-policy-mode", &["Locked", "Unlocked", "Mutable"]),
    ("x-ms-lease-action", &["acquire", "renew", "change", "release", "break"]),
    ("x-ms-legal-hold", BOOLEAN),
    ("x-ms-page-write", &["update", "clear"]),
    ("x-ms-range-get-content-crc64", BOOLEAN),
    ("x-ms-range-get-content-md5", BOOLEAN),
    ("x-ms-rehydrate-priority", &["Standard", "High"]),
    ("x-ms-requires-sync", BOOLEAN),
    ("x-ms-seal-blob", BOOLEAN),
];
const BOOLEAN: &[&str] = &["true", "false"];
const FALSE_BY_DEFAULT: &[&str] = &[
    "x-ms-legal-hold",
    "x-ms-requires-sync",
    "x-ms-range-get-content-md5",
    "x-ms-range-get-content-crc64",
];

/// The headers that could matter, by lower-case name, each with its name as it was sent.
pub(super) struct Relevant<'a>(BTreeMap<String, (&'a str, &'a str)>);

impl<'a> Relevant<'a> {
    pub(super) fn collect(headers: &[(&'a str, &'a [u8])]) -> Result<Self, Unsupported> {
        let mut relevant = BTreeMap::new();
        for &(sent, value) in headers {
            let name = sent.to_ascii_lowercase();
            if METHOD_OVERRIDES.contains(&&*name) {
                unsupported!("the method override {name} is refused");
            }
            if IGNORED.contains(&&*name)
                || !(name.starts_with("x-ms-") || STANDARD.contains(&&*name))
            {
                continue;
            }
            let printable =
                |text: &&str| text.bytes().all(|byte| matches!(byte, b'\t' | b' '..=b'~'));
            let Some(value) = str::from_utf8(value.trim_ascii()).ok().filter(printable) else {
                let refusal =
                    Unsupported::new(format!("the header {name:?} must be printable ASCII"));
                let metadata = name.starts_with(METADATA_PREFIX);
                return Err(if metadata { refusal.coded("InvalidMetadata") } else { refusal });
            };
            if value.is_empty() && NEVER_EMPTY.contains(&&*name) {
                unsupported!("the header {name} is empty");
            }
            let metadata = name.starts_with(METADATA_PREFIX);
            if relevant.insert(name, (sent, value)).is_some() {
                let code = if metadata { "InvalidMetadata" } else { "InvalidHeaderValue" };
                invalid!(code, "the header {:?} is repeated", sent.to_ascii_lowercase());
            }
        }
        // An empty header says what an absent one does. Empty metadata is a value.
        relevant.retain(|name, (_, value)| !value.is_empty() || name.starts_with(METADATA_PREFIX));
        Ok(Self(relevant))
    }

    pub(super) fn get(&self, name: &str) -> Option<&'a str> {
        self.0.get(name).map(|(_, value)| *value)
    }

    pub(super) fn take(&mut self, name: &str) -> Option<&'a str> {
        self.0.remove(name).map(|(_, value)| value)
    }

    /// What is left must all be on the operation's list.
    pub(super) fn bind(
        mut self,
        operation: &Operation,
    ) -> Result<BTreeMap<String, String>, Unsupported> {
        let stores = matches!(operation.name, "put_blob" | "put_blob_from_url");
        let fallbacks = STORED_FALLBACKS.map(|(plain, own)| (plain, own, stores));
        for (plain, own, applies) in fallbacks.into_iter().chain([(
            "range",
            "x-ms-range",
            operation.binds_header("x-ms-range"),
        )]) {
            if let Some(value) = self.take(plain).filter(|_| applies) {
                self.0.entry(own.to_owned()).or_insert((own, value));
            }
        }

        let mut bound = BTreeMap::new();
        for (name, (sent, value)) in self.0 {
            let metadata = name.starts_with(METADATA_PREFIX);
            if name.starts_with("x-ms-structured-") {
                unsupported!(
                    "structured (CRC64-framed) bodies are refused: the body's hash would not be the content's"
                );
            }
            if metadata && operation.binds_header(METADATA_PREFIX) {
                bound.insert(metadata_name(&sent[METADATA_PREFIX.len()..])?, value.to_owned());
                continue;
            }
            // Python's SDK repeats a blob's metadata on each block, page and append, and leaks it
            // into reads that share a dict of headers. Azure ignores it there.
            if metadata
                && (operation.group == Group::Read
                    || matches!(operation.name, "put_block" | "append_block" | "put_page"))
            {
                continue;
            }
            if !operation.binds_header(&name) {
                unsupported!("the header {name:?} is not supported on {}", operation.title());
            }
            let value = spelling(&name, value)?;
            if value != "false"
                || !FALSE_BY_DEFAULT.contains(&&*name)
                || operation.name == "set_legal_hold"
            {
                bound.insert(name, value);
            }
        }
        Ok(bound)
    }
}

/// Azure stores the case of a metadata name, so the action keeps it.
fn metadata_name(name: &str) -> Result<String, Unsupported> {
    let starts_well = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_');
    if !(starts_well && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')) {
        invalid!("InvalidMetadata", "the metadata name {name:?} is not an identifier");
    }
    Ok(format!("{METADATA_PREFIX}{name}"))
}

fn spelling(name: &str, value: &str) -> Result<String, Unsupported> {
    if name == "x-ms-tags" {
        let tags = unique(parse_pairs(value)?)?;
        return Ok(encode_pairs(tags.iter().map(|(key, value)| (key.as_str(), value.as_str()))));
    }
    let Some((_, words)) = WORDS.iter().find(|(header, _)| *header == name) else {
        return Ok(value.to_owned());
    };
    match words.iter().find(|word| word.eq_ignore_ascii_case(value)) {
        Some(word) => Ok((*word).to_owned()),
        None => {
            invalid!("InvalidHeaderValue", "the header {name} must be one of {}", words.join(", "))
        }
    }
}

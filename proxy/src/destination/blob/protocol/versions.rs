//! API versions. The service ignores what a request's version does not know, and would then report
//! success for another action than the one that was judged.

use super::{DEFAULT_VERSION, Unsupported, invalid, unsupported};

/// Earlier versions are signed by other rules.
const OLDEST: &str = "2015-02-21";
/// The service takes a token for a copy's source from this version on.
pub const SOURCE_TOKENS: &str = "2020-10-02";
pub const TOKENS: &str = "2017-11-09";

/// The first version of each operation, parameter and header. A name that ends in `-` is a prefix.
/// The last row's were announced with later versions, and may be known from this one on.
const SINCE: &[(&str, &[&str])] = &[
    ("2015-07-08", &["prevsnapshot"]),
    ("2017-04-17", &["x-ms-access-tier"]),
    ("2018-03-28", &["put_block_from_url", "x-ms-requires-sync"]),
    ("2018-11-09", &["append_block_from_url", "put_page_from_url", BLOCK_BLOB_TIER]),
    (
        "2019-02-02",
        &[
            "x-ms-default-encryption-scope",
            "x-ms-deny-encryption-scope-override",
            "x-ms-encryption-",
            "x-ms-range-get-content-crc64",
            "x-ms-rehydrate-priority",
            "x-ms-source-content-crc64",
        ],
    ),
    (
        "2019-12-12",
        &["versionid", "x-ms-if-tags", "x-ms-seal-blob", "x-ms-source-if-tags", "x-ms-tags"],
    ),
    ("2020-02-10", &["deletetype"]),
    ("2020-04-08", &["put_blob_from_url"]),
    ("2020-06-12", &["x-ms-immutability-policy-", "x-ms-legal-hold"]),
    ("2020-08-04", &["showonly"]),
    ("2021-04-10", &["x-ms-copy-source-tag-option"]),
    (
        "2025-11-05",
        &["endBefore", "x-ms-access-tier-if-", "x-ms-blob-if-", "x-ms-source-encryption-"],
    ),
];
/// Stands for a tier on an upload or a copy, which came later than one for page blobs.
pub(super) const BLOCK_BLOB_TIER: &str = "x-ms-access-tier on a new block blob";

pub(super) fn parse(sent: Option<&str>) -> Result<String, Unsupported> {
    let version = sent.unwrap_or(DEFAULT_VERSION);
    let shaped = |(at, byte): (usize, u8)| {
        if matches!(at, 4 | 7) { byte == b'-' } else { byte.is_ascii_digit() }
    };
    if version.len() != 10 || !version.bytes().enumerate().all(shaped) {
        invalid!("InvalidHeaderValue", "x-ms-version must be a date");
    }
    if version < OLDEST {
        unsupported!("x-ms-version must be {OLDEST} or later");
    }
    Ok(version.to_owned())
}

/// Refuses the first of `names` that `version` would ignore.
pub(super) fn check<'a>(
    version: &str,
    names: impl Iterator<Item = &'a str>,
) -> Result<(), Unsupported> {
    let later = || SINCE.iter().rev().take_while(|(since, _)| version < *since);
    for name in names {
        let covers =
            |known: &&str| *known == name || (known.ends_with('-') && name.starts_with(known));
        if let Some((since, _)) = later().find(|(_, known)| known.iter().any(covers)) {
            unsupported!(
                "{name} needs x-ms-version {since} or later; with {version} the service would ignore it"
            );
        }
    }
    Ok(())
}

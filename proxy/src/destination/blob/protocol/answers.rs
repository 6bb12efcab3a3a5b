//! What the service answers to a write, for when the gate must give that answer again.
//!
//! The C++ and Java SDKs fail on an answer that lacks a header which the service always sends.

use gate_core::ActionFields;

/// What only the service can say.
pub const RECORDED_HEADERS: &[&str] = &[
    "content-md5",
    "etag",
    "last-modified",
    "x-ms-blob-append-offset",
    "x-ms-blob-committed-block-count",
    "x-ms-blob-sequence-number",
    "x-ms-content-crc64",
    "x-ms-copy-id",
    "x-ms-copy-status",
    "x-ms-delete-type-permanent",
    "x-ms-encryption-scope",
    "x-ms-error-code",
    "x-ms-lease-time",
    "x-ms-snapshot",
    "x-ms-version-id",
];

/// The headers of a success that follow from its action, and so need no record.
pub fn implied_headers(action: &ActionFields) -> Vec<(&'static str, &str)> {
    let repeated = |names: &[&'static str]| {
        Vec::from_iter(
            names.iter().filter_map(|&name| Some((name, action.entry("headers", name)?))),
        )
    };
    match &*action.operation {
        "seal_append_blob" => vec![("x-ms-blob-sealed", "true")],
        "set_legal_hold" => repeated(&["x-ms-legal-hold"]),
        "set_immutability_policy" => {
            let mode =
                action.entry("headers", "x-ms-immutability-policy-mode").unwrap_or("Unlocked");
            let mode = if mode == "Locked" { "locked" } else { "unlocked" };
            let until = repeated(&["x-ms-immutability-policy-until-date"]);
            [until, vec![("x-ms-immutability-policy-mode", mode)]].concat()
        }
        // The service encrypts all that it stores.
        name if name.starts_with("put_")
            || name.starts_with("append_")
            || matches!(name, "set_blob_metadata" | "snapshot_blob") =>
        {
            let key = repeated(&["x-ms-encryption-key-sha256", "x-ms-encryption-scope"]);
            [key, vec![("x-ms-request-server-encrypted", "true")]].concat()
        }
        _ => Vec::new(),
    }
}

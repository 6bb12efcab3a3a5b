//! Shared Key signatures, and the short-lived SAS that lets the service read a copy's source.

use std::collections::BTreeMap;
use std::fmt::Write;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use gate_core::Timestamp;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::address::encode_pairs;
use super::{Outgoing, Source};

const SIGNED_HEADERS: [&str; 11] = [
    "content-encoding",
    "content-language",
    "content-length",
    "content-md5",
    "content-type",
    "date",
    "if-modified-since",
    "if-match",
    "if-none-match",
    "if-unmodified-since",
    "range",
];
const SAS_VERSION: &str = "2020-12-06";

/// An account key. It cannot be printed.
pub struct SharedKey(Hmac<Sha256>);

impl SharedKey {
    pub fn from_base64(text: &str) -> Result<Self, &'static str> {
        if text.contains("AccountKey=") {
            return Err("this is a connection string; the file must hold only its AccountKey");
        }
        let key =
            BASE64_STANDARD.decode(text).map_err(|_| "an account key is one line of base64")?;
        Hmac::new_from_slice(&key).map(Self).map_err(|_| "the key is unusable")
    }

    /// The `Authorization` header for `request`, which will be sent to `path`.
    pub fn authorization(&self, request: &Outgoing, path: &str) -> String {
        format!("SharedKey {}:{}", request.account, self.sign(&string_to_sign(request, path)))
    }

    /// A SAS that reads this one blob, snapshot or version from `start` until `expiry`. An account
    /// with an expiration policy refuses a SAS that has no start.
    pub fn read_sas(&self, source: &Source, start: Timestamp, expiry: Timestamp) -> String {
        let Source { place, query, .. } = source;
        let (resource, instant) = match query.first() {
            Some((name, time)) => (if name == "snapshot" { "bs" } else { "bv" }, time.as_str()),
            None => ("b", ""),
        };
        let [start, expiry] = [start, expiry].map(|time| format!("{:.19}Z", time.to_string()));
        let rights = if source.with_tags { "rt" } else { "r" };
        let blob = format!("/blob/{}/{}/{}", place.account, place.container, place.name);
        let fields = [
            rights,
            &start,
            &expiry,
            &blob,
            "",
            "",
            "",
            SAS_VERSION,
            resource,
            instant,
            "",
            "",
            "",
            "",
            "",
            "",
        ];
        let signature = self.sign(&fields.join("\n"));
        encode_pairs([
            ("sv", SAS_VERSION),
            ("sr", resource),
            ("sp", rights),
            ("st", &start),
            ("se", &expiry),
            ("sig", &signature),
        ])
    }

    fn sign(&self, text: &str) -> String {
        BASE64_STANDARD.encode(self.0.clone().chain_update(text).finalize().into_bytes())
    }
}

fn string_to_sign(request: &Outgoing, path: &str) -> String {
    let mut text = String::with_capacity(512);
    text.push_str(&request.method);
    for name in SIGNED_HEADERS {
        let value = request.header(name).filter(|value| (name, *value) != ("content-length", "0"));
        text.extend(["\n", value.unwrap_or_default()]);
    }
    let named = request.headers.iter().map(|(name, value)| (name.to_ascii_lowercase(), value));
    let signs_empty = request.header("x-ms-version").is_none_or(|version| version >= "2016-05-31");
    let signed = |(name, value): &(String, &String)| {
        name.starts_with("x-ms-") && (signs_empty || !value.is_empty())
    };
    let mut own: Vec<_> = named.filter(signed).collect();
    own.sort_by(|(a, _), (b, _)| collation(a).cmp(collation(b)).then_with(|| b.cmp(a)));
    for (name, value) in own {
        text.extend(["\n", &name, ":", value]);
    }
    text.extend(["\n/", &request.account, path]);
    let mut query = BTreeMap::<_, Vec<&str>>::new();
    for (name, value) in &request.query {
        query.entry(name.to_ascii_lowercase()).or_default().push(value);
    }
    for (name, mut values) in query {
        values.sort_unstable();
        let _ = write!(text, "\n{name}:{}", values.join(","));
    }
    text
}

/// Azure sorts header names as a culture does: hyphens are skipped, and `_` precedes the digits.
fn collation(name: &str) -> impl Iterator<Item = u8> {
    name.bytes().filter(|&byte| byte != b'-').map(|byte| if byte == b'_' { 0 } else { byte })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::destination::blob::protocol::Place;

    #[test]
    fn headers_are_signed_in_azures_order() {
        let sorted =
            ["foo_bar", "foo2_bar", "i_", "i0", "ia", "test", "test_a", "test_z", "test-a"];
        let mut request = Outgoing::read("GET", &Place::default(), &[]);
        request.headers =
            sorted.iter().rev().map(|name| (format!("x-ms-meta-{name}"), String::new())).collect();
        let text = string_to_sign(&request, "/");
        let signed: Vec<_> = text
            .lines()
            .filter_map(|line| line.strip_prefix("x-ms-meta-")?.strip_suffix(':'))
            .collect();
        assert_eq!(signed, sorted);
    }
}

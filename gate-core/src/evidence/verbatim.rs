//! A receipt that the strict parser refuses, read from its bytes as they stand.

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::record::{self, Kind};
use crate::{Digest, Envelope};

#[derive(Deserialize)]
pub(super) struct Verbatim<'a> {
    #[serde(skip)]
    pub text: &'a str,
    pub envelope: Option<Envelope>,
    pub hash: Digest,
    kind: Kind,
    #[serde(borrow)]
    pub pass: Option<&'a RawValue>,
    pub prev: Digest,
    pub seq: u64,
    pub signature: Option<&'a str>,
}

impl<'a> Verbatim<'a> {
    /// Nothing, unless `line` is a receipt whose hash is that of exactly these bytes.
    pub(super) fn read(line: &'a [u8]) -> Option<Self> {
        let text = str::from_utf8(line).ok()?;
        let line: Self = serde_json::from_str(text).ok()?;
        let members = text.strip_suffix(&record::sealed("", line.hash, line.signature))?;
        let whole = line.kind == Kind::Decision && Digest::of(format!("{members}}}")) == line.hash;
        whole.then_some(Self { text, ..line })
    }
}

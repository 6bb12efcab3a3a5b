//! An export of the trail: its entries as JSON Lines, and then a head that the issuer signs.

use std::io::{BufRead, Read};

use gate_core::record::Link;
use gate_core::{PublicKey, Purpose};
use serde_json::{Value, json};

use crate::error::{IssuerError, Result};
use crate::keys::KeyState;
use crate::store::Store;
use crate::trail::{TrailEntry, hash_of, parse};

/// It is under the signature, so the head of a trail never passes for that of a ledger.
const FORMAT: &str = "zerogate.trail.v1";
const PAGE: u32 = 500;
const MAX_LINE_BYTES: u64 = 1 << 20;

impl Store {
    /// Visits every entry of the trail in order, and returns where the chain ends.
    pub fn walk_trail<E: From<IssuerError>>(
        &self,
        mut visit: impl FnMut(TrailEntry) -> Result<(), E>,
    ) -> Result<Link, E> {
        let mut last = Link::default();
        loop {
            let page = self.trail(last.seq, PAGE)?;
            let Some(end) = page.last() else { return Ok(last) };
            last = end.link();
            page.into_iter().try_for_each(&mut visit)?;
        }
    }

    /// The last line of an export whose entries end at `last`.
    pub fn trail_head(&self, last: Link) -> Result<Value> {
        let active = self.keys()?.into_iter().find(|key| key.state == KeyState::Active);
        let active = active.ok_or_else(|| IssuerError::Store("no key is active".into()))?.public;
        let mut head = json!({
            "at": self.now(), "format": FORMAT, "key": active.id(), "kind": "head", "last": last,
        });
        let hash = hash_of(&head)?;
        head["hash"] = json!(hash);
        head["signature"] = self.secret_key(&active)?.sign(Purpose::ExportHead, hash).into();
        Ok(head)
    }
}

/// Checks an export, and returns where its chain ends. The chain must pass through `earlier`, the
/// end of an older export: that is what shows a trail that was rewritten or cut short since.
pub fn verify_trail(
    mut export: impl BufRead,
    keys: &[PublicKey],
    earlier: Option<Link>,
) -> Result<Link, String> {
    let mut last = Link::default();
    let head = loop {
        let line = next_line(&mut export).map_err(|why| format!("line {}: {why}", last.seq + 1))?;
        match line.ok_or("it ends without a signed head")? {
            head if head["kind"] == "head" => break head,
            line => last = TrailEntry::following(last, line)?.link(),
        }
        if earlier.is_some_and(|earlier| earlier.seq == last.seq && earlier != last) {
            return Err(format!("entry {} is not the one in the earlier export", last.seq));
        }
    };
    let hash = hash_of(&head).map_err(|error| error.to_string())?;
    let signature = head["signature"].as_str().unwrap_or_default();
    let signed = keys.iter().any(|key| key.verifies(Purpose::ExportHead, hash, signature));
    if !signed || head["hash"] != json!(hash) || head["format"] != FORMAT {
        return Err("its head is not that of a trail, signed by one of these keys".into());
    }
    if head["last"] != json!(last) {
        return Err(format!("its entries end at {}, and not where its head says", last.seq));
    }
    if !matches!(next_line(&mut export), Ok(None)) {
        return Err("it goes on past its head".into());
    }
    match earlier.filter(|earlier| earlier.seq > last.seq) {
        Some(earlier) => Err(format!("it lacks entry {} of the earlier export", earlier.seq)),
        None => Ok(last),
    }
}

fn next_line(export: &mut impl BufRead) -> Result<Option<Value>, String> {
    let mut line = Vec::new();
    let read = export.take(MAX_LINE_BYTES).read_until(b'\n', &mut line);
    match read.map_err(|error| error.to_string())? as u64 {
        0 => Ok(None),
        MAX_LINE_BYTES => Err("it is longer than any entry".into()),
        _ => parse(&line).map(Some).map_err(|error| error.to_string()),
    }
}

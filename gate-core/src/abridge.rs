//! A refusal costs its sender nothing, so its receipt is bounded. Digests stand for what is cut.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::json::JsonError;
use crate::record::{Abridged, DecisionRecord, RequestNote};
use crate::{Action, ActionFields, Digest, Field, SignedPass};

const MAX_BYTES: usize = 4096;
// With the members of fixed size, these come to about `MAX_BYTES`.
const SUBJECT_BYTES: usize = 1024;
const METADATA_BYTES: usize = 640;
const DETAIL_BYTES: usize = 400;
const NAME_BYTES: usize = 128;

/// The text of a receipt after which nothing is sent. The pass goes first, and then what is long.
pub(crate) fn refusal(
    record: DecisionRecord,
    pass: Option<&SignedPass>,
) -> Result<String, JsonError> {
    let whole = record.text(pass.map(SignedPass::text))?;
    if whole.len() <= MAX_BYTES {
        return Ok(whole);
    }
    let mut abridged = Abridged {
        action: false,
        bytes: whole.len(),
        pass_hash: pass.map(SignedPass::hash),
        pass_id: pass.map(|pass| clip(&pass.pass().pass_id, NAME_BYTES)),
        sha256: Digest::of(&whole),
    };
    let record = DecisionRecord {
        abridged: Some(abridged.clone()),
        envelope: None,
        issuer_key: None,
        ..record
    };
    let without_pass = record.text(None)?;
    if without_pass.len() <= MAX_BYTES {
        return Ok(without_pass);
    }
    let action = Action::new(shorten(record.action))?;
    abridged.action = action.fingerprint() != record.fingerprint;
    let name = |name: Option<&str>| name.map(|name| clip(name, NAME_BYTES));
    let (approver, review) = (name(record.approver), name(record.review));
    let request =
        RequestNote { api_version: name(record.request.api_version.as_deref()), ..*record.request };
    let short = DecisionRecord {
        abridged: Some(abridged),
        action: &action,
        approver: approver.as_deref(),
        detail: &clip(record.detail, DETAIL_BYTES),
        request: &request,
        review: review.as_deref(),
        ..record
    };
    Ok(short.text(None)?)
}

/// Keeps what an agent does not choose, the start of its names, and the shorter metadata.
fn shorten(action: &ActionFields) -> ActionFields {
    let mut fields: Vec<_> = action.metadata.clone().into_iter().collect();
    fields.sort_by_cached_key(size);
    let (mut left, mut metadata) = (METADATA_BYTES, BTreeMap::new());
    for (name, mut field) in fields {
        if let Field::Map(map) = &mut field {
            let mut share = left.saturating_sub(size(&name) + 8);
            map.retain(|key, value| {
                *value = clip(value, NAME_BYTES);
                take(&mut share, size(&(key, value)))
            });
        }
        if take(&mut left, size(&(&name, &field))) {
            metadata.insert(name, field);
        }
    }
    ActionFields {
        metadata,
        subject: clip(&action.subject, SUBJECT_BYTES),
        target: clip(&action.target, NAME_BYTES),
        ..action.clone()
    }
}

fn take(left: &mut usize, wanted: usize) -> bool {
    left.checked_sub(wanted).map(|rest| *left = rest).is_some()
}

fn size(value: &impl Serialize) -> usize {
    serde_json::to_string(value).map_or(MAX_BYTES, |text| text.len())
}

/// The start of `text` that takes at most `limit` bytes in JSON, and `…` if there was more.
fn clip(text: &str, mut limit: usize) -> String {
    let escaped = |c: char| match c {
        '"' | '\\' => 2,
        ..' ' => 6,
        _ => c.len_utf8(),
    };
    match text.char_indices().find(|(_, c)| !take(&mut limit, escaped(*c))) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

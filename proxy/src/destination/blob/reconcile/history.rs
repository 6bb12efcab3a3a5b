//! What a container should hold, going by the ledger.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound::{Included, Unbounded};

use gate_core::evidence::Scan;
use gate_core::record::{Answer, EffectState};
use gate_core::{ActionFields, Timestamp};

use crate::destination::blob::protocol::is_about_whole_blob;

/// What the ledger knows about one name.
#[derive(Clone, Default)]
pub(super) struct Expected {
    pub receipt: u64,
    /// The receipt of the last write that surely left a blob here.
    pub written: u64,
    pub presence: Presence,
    /// The other names under which the service may have stored it.
    pub also_named: Vec<String>,
    /// The ETags that admitted writes got. Concurrent writes may land in any order.
    pub etags: BTreeSet<String>,
    /// The ids of copies that were still running when they were answered.
    pub copies: BTreeSet<String>,
    /// The digest of the last whole upload. There are more if several histories may be this blob's.
    pub digests: BTreeSet<String>,
    /// The content may be from a write that has no digest of it, such as a copy or a block list.
    pub unhashed: bool,
    /// Such a write may have landed without an answer.
    pub unanswered: bool,
    /// The digests of uploads that may have landed without an answer.
    pub unconfirmed: BTreeSet<String>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Presence {
    /// Nothing is amiss if it is not there.
    #[default]
    Optional,
    Required,
    /// Required in a deleted container that may be the one that was restored.
    Unknown,
}

impl Expected {
    /// Accepts what `other` would too.
    pub(super) fn merge(&mut self, other: &Self) {
        self.receipt = self.receipt.max(other.receipt);
        self.etags.extend(other.etags.iter().cloned());
        self.copies.extend(other.copies.iter().cloned());
        self.digests.extend(other.digests.iter().cloned());
        self.unconfirmed.extend(other.unconfirmed.iter().cloned());
        self.unhashed |= other.unhashed;
        self.unanswered |= other.unanswered;
    }
}

#[derive(Default)]
pub(super) struct History {
    pub blobs: BTreeMap<String, Expected>,
    /// For a name, the other names whose writes the service may have stored under it.
    spellings: BTreeMap<String, BTreeSet<String>>,
    /// What the container held each time that it was deleted.
    deleted: Vec<BTreeMap<String, Expected>>,
    /// Nothing is known about writes before this.
    pub pruned_until: Option<Timestamp>,
    /// When the container took over the blobs of one with another name.
    pub renamed_at: Option<Timestamp>,
}

impl History {
    /// `target` is `account/container`.
    pub(super) fn read(mut scan: Scan, target: &str, prefix: &str) -> anyhow::Result<Self> {
        let pruned_until = scan.checkpoint.as_ref().map(|(checkpoint, _)| checkpoint.pruned_until);
        let mut history = Self { pruned_until, ..Self::default() };
        let mut awaiting = HashMap::new();
        while let Some(record) = scan.next_record()? {
            if let Some(receipt) = record.receipt()? {
                let action = &receipt.action;
                let certain = match receipt.state {
                    Some(EffectState::Delivered | EffectState::Verified) => true,
                    Some(
                        EffectState::Admitted | EffectState::Pending | EffectState::Unresolved,
                    ) => false,
                    Some(EffectState::Rejected | EffectState::NotApplied) | None => continue,
                };
                if action.target != target || action.category == "read" {
                    continue;
                }
                if action.subject.is_empty() {
                    history.apply_to_container(action, receipt.at, certain);
                } else if names(action).any(|name| name.starts_with(prefix))
                    && history.apply(receipt.receipt, action, certain)
                    && let Some((_, Some(last))) = record.effect
                {
                    awaiting.insert(last, action.subject.clone());
                }
            } else if let Some(name) = awaiting.remove(&record.link.seq)
                && let Some(answer) = record.outcome()?.and_then(|outcome| outcome.answer)
            {
                history.answered(name, &answer);
            }
        }
        Ok(history)
    }

    /// Every name whose writes may be stored as `name`, which is one of them.
    pub(super) fn stored_as<'a>(
        &'a self,
        name: &'a str,
    ) -> impl Iterator<Item = (&'a String, &'a Expected)> {
        let others = self.spellings.get(name).into_iter().flatten().map(String::as_str);
        [name].into_iter().chain(others).filter_map(|name| self.blobs.get_key_value(name))
    }

    /// Whether an admitted write would have made `directory` on its way.
    pub(super) fn wrote_below(&self, directory: &str) -> bool {
        let start = format!("{directory}/");
        let from = (Included(start.as_str()), Unbounded);
        let next = [
            self.blobs.range::<str, _>(from).next().map(|(name, _)| name),
            self.spellings.range::<str, _>(from).next().map(|(name, _)| name),
        ];
        next.into_iter().flatten().any(|name| name.starts_with(&start))
    }

    /// Returns whether the action's answer describes its blob.
    pub(super) fn apply(&mut self, receipt: u64, action: &ActionFields, certain: bool) -> bool {
        let operation = &*action.operation;
        // A staged block is no part of a blob until a list commits it.
        if matches!(operation, "put_block" | "put_block_from_url") {
            return false;
        }
        for name in action.list("also_named") {
            self.spellings.entry(name.clone()).or_default().insert(action.subject.clone());
        }
        let blob = self.blobs.entry(action.subject.clone()).or_default();
        (blob.receipt, blob.also_named) = (receipt, action.list("also_named").to_vec());

        let digest = (operation == "put_blob"
            && action.entry("headers", "x-ms-blob-type") == Some("BlockBlob"))
        .then(|| action.body_sha256().to_owned());
        let writes = matches!(operation, "put_blob" | "put_block_list")
            || action.entry("source", "name").is_some();
        match operation {
            "delete_blob" | "set_blob_expiry" if is_about_whole_blob(action) => self.remove(action),
            "unsupported" => blob.unhashed = true,
            _ if !writes => {}
            _ if certain => {
                (blob.written, blob.presence) = (receipt, Presence::Required);
                (blob.unhashed, blob.unanswered) = (digest.is_none(), false);
                blob.digests = digest.into_iter().collect();
            }
            _ if digest.is_some() => blob.unconfirmed.extend(digest),
            _ => (blob.unhashed, blob.unanswered) = (true, true),
        }
        true
    }

    pub(super) fn answered(&mut self, name: String, answer: &Answer) {
        let blob = self.blobs.entry(name).or_default();
        blob.etags.extend(answer.etag().map(|etag| etag.trim_matches('"').to_owned()));
        if answer.headers.get("x-ms-copy-status").is_some_and(|status| status == "pending") {
            blob.copies.extend(answer.headers.get("x-ms-copy-id").cloned());
        }
    }

    /// A delete may take a blob that was written under another spelling.
    fn remove(&mut self, action: &ActionFields) {
        for name in names(action) {
            for spelling in self.spellings.get(name).into_iter().flatten().chain([name]) {
                if let Some(blob) = self.blobs.get_mut(spelling) {
                    blob.presence = Presence::Optional;
                }
            }
        }
    }

    fn apply_to_container(&mut self, action: &ActionFields, at: Timestamp, certain: bool) {
        let container = action.target.split_once('/').map(|(_, container)| container);
        let deleted_as = action.entry("headers", "x-ms-deleted-container-name");
        match &*action.operation {
            "delete_container" if certain => self.deleted.push(std::mem::take(&mut self.blobs)),
            "restore_container" if deleted_as.is_none() || deleted_as == container => {
                self.restore(certain)
            }
            "restore_container" | "rename_container" => self.renamed_at = Some(at),
            _ => {}
        }
    }

    /// A restore names a version of the container, and no delete's answer says which it made.
    fn restore(&mut self, certain: bool) {
        // A container that is restored was deleted, if not through the gate then around it.
        if !self.blobs.is_empty() {
            self.deleted.push(std::mem::take(&mut self.blobs));
        }
        if certain && self.deleted.len() == 1 {
            self.blobs = self.deleted.pop().unwrap_or_default();
            return;
        }
        for (name, old) in self.deleted.iter().flatten() {
            let blob = self.blobs.entry(name.clone()).or_default();
            blob.merge(old);
            if old.presence != Presence::Optional {
                blob.presence = Presence::Unknown;
            }
        }
    }
}

fn names(action: &ActionFields) -> impl Iterator<Item = &String> {
    [&action.subject].into_iter().chain(action.list("also_named"))
}

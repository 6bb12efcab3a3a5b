//! Whether the history accounts for a blob that is listed, or for one that is not. No I/O.

use std::collections::HashSet;
use std::time::Duration;

use gate_core::{Digest, Timestamp, named_enum};

use super::history::{Expected, History, Presence};
use crate::destination::blob::protocol::listing::Listed;

/// A copy's end and the change that it makes are each cut to a whole second.
const ROUNDING: Duration = Duration::from_secs(1);

named_enum! {
    pub(super) enum Finding {
        /// Written around the gate.
        Unreceipted = "unreceipted",
        ContentDiffers = "content_differs",
        /// Deleted around the gate.
        Missing = "missing",
    }
}

/// Why a blob could not be judged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Doubt {
    Archived,
    CustomerKey,
    Unreadable,
    Unanswered,
    Copying,
    Pruned,
    Renamed,
    Restored,
    OutsidePrefix,
}

impl Doubt {
    pub(super) fn explanation(self) -> &'static str {
        match self {
            Self::Archived => "archived, so the content cannot be read",
            Self::CustomerKey => "encrypted with a customer's key, which the gate does not keep",
            Self::Unreadable => "changed since the listing, or the service refused the read",
            Self::Unanswered => "changed, perhaps by an admitted write that got no answer",
            Self::Copying => "an admitted copy is not known to have ended",
            Self::Pruned => "last changed before the oldest record that is kept",
            Self::Renamed => "last changed while the container had another name",
            Self::Restored => {
                "absent, and the ledger cannot tell which deleted container was restored"
            }
            Self::OutsidePrefix => "absent, and perhaps stored under a name outside the prefix",
        }
    }

    /// Whether it leaves a change unexplained, or a check undone that could have been made.
    pub(super) fn fails_the_run(self) -> bool {
        matches!(self, Self::Unreadable | Self::Unanswered)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Judgement {
    Agrees,
    Differs(Finding, &'static str),
    Unjudged(Doubt),
}

const OTHER_CONTENT: Judgement =
    Judgement::Differs(Finding::ContentDiffers, "the content is not what was last admitted");

/// A listed blob, beside all that the ledger may know about it.
pub(super) struct Comparison<'a> {
    blob: &'a Listed,
    history: &'a History,
    expected: Option<Expected>,
    /// Why the ledger would not know the blob's last write.
    too_old: Option<Doubt>,
}

impl<'a> Comparison<'a> {
    pub(super) fn new(blob: &'a Listed, history: &'a History) -> Self {
        let before = |limit: Option<Timestamp>| {
            time(&blob.last_modified).zip(limit).is_some_and(|(modified, limit)| modified <= limit)
        };
        let too_old = (before(history.pruned_until).then_some(Doubt::Pruned))
            .or(before(history.renamed_at).then_some(Doubt::Renamed));
        let mut expected: Option<Expected> = None;
        for (name, known) in history.stored_as(&blob.name) {
            // A write under another spelling did not land on a blob that is older than it.
            if *name == blob.name || too_old.is_none() || known.etags.contains(&blob.etag) {
                expected.get_or_insert_default().merge(known);
            }
        }
        Self { blob, history, expected, too_old }
    }

    pub(super) fn receipt(&self) -> Option<u64> {
        self.expected.as_ref().map(|expected| expected.receipt)
    }

    /// The names that are not missing, since this blob is there.
    pub(super) fn accounts_for(&self) -> impl Iterator<Item = String> {
        let (blob, history) = (self.blob, self.history);
        let last_writer =
            history.stored_as(&blob.name).find(|(_, known)| known.etags.contains(&blob.etag));
        // Had a later write under another spelling landed here, it would have changed the ETag.
        let since = last_writer.map_or(u64::MAX, |(_, known)| known.receipt);
        history
            .stored_as(&blob.name)
            .filter(move |(name, known)| {
                **name == blob.name || blob.directory || known.written <= since
            })
            .map(|(name, _)| name.clone())
    }

    pub(super) fn wants_content(&self, deep: bool) -> bool {
        self.expected.as_ref().is_some_and(|expected| {
            let comparable = has_digest(expected) || !expected.unconfirmed.is_empty();
            let settled = expected.etags.contains(&self.blob.etag) || self.too_old.is_some();
            comparable && (deep || !settled) && !self.blob.directory
        })
    }

    /// `content` is the blob's digest or why there is none, if it was wanted.
    pub(super) fn judge(&self, content: Option<Result<Digest, Doubt>>) -> Judgement {
        if self.blob.directory {
            return self.judge_directory();
        }
        let Some(expected) = &self.expected else {
            return self.unreceipted("no admission wrote this blob");
        };
        let doubt = content.and_then(Result::err);
        if let Some(Ok(digest)) = content {
            let digest = digest.to_string();
            if expected.unconfirmed.contains(&digest) {
                return Judgement::Agrees;
            }
            if has_digest(expected) && !expected.digests.contains(&digest) {
                return OTHER_CONTENT;
            }
        }
        let copied = expected.copies.contains(&self.blob.copy_id);
        if copied && self.blob.copy_pending {
            return Judgement::Unjudged(Doubt::Copying);
        }
        if expected.etags.contains(&self.blob.etag) {
            return doubt.map_or(Judgement::Agrees, Judgement::Unjudged);
        }
        // A copy's end changes the ETag. Its id also outlives some later writes, hence the times.
        if copied {
            match time(&self.blob.last_modified).zip(time(&self.blob.copy_completed)) {
                Some((modified, ended)) if modified <= ended + ROUNDING => {
                    return Judgement::Agrees;
                }
                Some(_) => {}
                None => return Judgement::Unjudged(Doubt::Copying),
            }
        }
        if expected.unanswered || (doubt.is_some() && !expected.unconfirmed.is_empty()) {
            return Judgement::Unjudged(Doubt::Unanswered);
        }
        self.unreceipted("changed by a write that no admission accounts for")
    }

    /// The service makes the directories above a blob itself, and they outlast the blob.
    fn judge_directory(&self) -> Judgement {
        let empty = Digest::of(b"").to_string();
        let replaces_a_blob =
            self.history.blobs.get(&self.blob.name).is_some_and(|own| {
                own.presence == Presence::Required && !own.digests.contains(&empty)
            });
        if replaces_a_blob {
            OTHER_CONTENT
        } else if self.expected.is_some() || self.history.wrote_below(&self.blob.name) {
            Judgement::Agrees
        } else {
            self.unreceipted("no admission wrote this directory, or anything in it")
        }
    }

    fn unreceipted(&self, detail: &'static str) -> Judgement {
        self.too_old.map_or(Judgement::Differs(Finding::Unreceipted, detail), Judgement::Unjudged)
    }
}

/// Judges the names that a whole listing of `prefix` did not account for.
pub(super) fn absent<'a>(
    history: &'a History,
    seen: &'a HashSet<String>,
    prefix: &'a str,
) -> impl Iterator<Item = (&'a String, u64, Judgement)> {
    history.blobs.iter().filter(|(name, _)| !seen.contains(*name)).map(move |(name, expected)| {
        let listable =
            expected.also_named.iter().chain([name]).all(|name| name.starts_with(prefix));
        let judgement = match expected.presence {
            Presence::Optional => Judgement::Agrees,
            Presence::Unknown => Judgement::Unjudged(Doubt::Restored),
            Presence::Required if !listable => Judgement::Unjudged(Doubt::OutsidePrefix),
            Presence::Required => Judgement::Differs(
                Finding::Missing,
                "written through the gate, and gone without an admitted delete",
            ),
        };
        (name, expected.receipt, judgement)
    })
}

fn has_digest(expected: &Expected) -> bool {
    !expected.unhashed && !expected.digests.is_empty()
}

fn time(text: &str) -> Option<Timestamp> {
    httpdate::parse_http_date(text).ok().map(Timestamp::from)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Each step is an operation and a name. Step `n` writes the content `n`, and gets the ETag `n`.
    fn history(steps: &[(&str, &str)]) -> History {
        let mut history = History::default();
        for (number, (operation, name)) in (1..).zip(steps) {
            let (operation, certain) = (operation.trim_end_matches('?'), !operation.ends_with('?'));
            let stored = name.replace("./", "/").replace("//", "/");
            let mut action = json!({
                "adapter": "", "category": "write", "executable": null, "operation": operation,
                "reversible": false, "runtime": "", "schema_version": "", "subject": name,
                "systems_touched": [], "target": "account/box",
                "metadata": {
                    "also_named": Vec::from_iter(Some(&stored).filter(|stored| stored != name)),
                    "body_sha256": Digest::of(number.to_string()),
                    "headers": { "x-ms-blob-type": "BlockBlob" },
                },
            });
            if operation.ends_with("from_url") {
                action["metadata"]["source"] = json!({ "name": "source" });
            }
            if history.apply(number, &serde_json::from_value(action).unwrap(), certain) && certain {
                let answer = json!({ "status": 201, "headers": { "etag": number.to_string() } });
                history.answered(name.to_string(), &serde_json::from_value(answer).unwrap());
            }
        }
        history
    }

    /// What a deep run has to say about blobs, each a name, an ETag and a content.
    fn run(steps: &[(&str, &str)], prefix: &str, blobs: &[(&str, u8, u8)]) -> Vec<String> {
        let history = history(steps);
        let listed = |&(name, etag, _): &(&str, u8, u8)| Listed {
            name: name.into(),
            etag: etag.to_string(),
            ..Listed::default()
        };
        let listed: Vec<_> = blobs.iter().map(listed).collect();
        let (mut seen, mut said) = (HashSet::new(), Vec::new());
        for (blob, (.., content)) in listed.iter().zip(blobs) {
            let comparison = Comparison::new(blob, &history);
            seen.extend(comparison.accounts_for());
            let digest =
                comparison.wants_content(true).then(|| Ok(Digest::of(content.to_string())));
            said.push((&blob.name, comparison.judge(digest)));
        }
        said.extend(absent(&history, &seen, prefix).map(|(name, _, judgement)| (name, judgement)));
        let line = |(name, judgement)| match judgement {
            Judgement::Agrees => None,
            Judgement::Differs(finding, _) => Some(format!("{name} {finding}")),
            Judgement::Unjudged(doubt) => Some(format!("{name} {doubt:?}")),
        };
        said.into_iter().filter_map(line).collect()
    }

    const AGREES: [&str; 0] = [];

    #[test]
    fn a_block_list_changes_the_content_to_one_with_no_known_digest() {
        let steps = [("put_blob", "a"), ("put_block_list", "a")];
        assert_eq!(run(&steps, "", &[("a", 2, 9)]), AGREES);
        assert_eq!(run(&steps, "", &[("a", 9, 9)]), ["a unreceipted"]);
        assert_eq!(run(&steps[1..], "", &[]), ["a missing"]);
        assert_eq!(run(&[("put_block_list?", "a")], "", &[("a", 9, 9)]), ["a Unanswered"]);
        assert_eq!(run(&[("put_block_list?", "a")], "", &[]), AGREES);
    }

    #[test]
    fn a_staged_block_neither_makes_nor_changes_a_blob() {
        let steps = [("put_blob", "a"), ("put_block_from_url", "a"), ("put_block_from_url", "b")];
        assert_eq!(run(&steps, "", &[("a", 1, 1)]), AGREES);
        assert_eq!(run(&steps, "", &[("a", 9, 9)]), ["a content_differs"]);
    }

    #[test]
    fn a_write_may_be_listed_under_any_of_its_names() {
        let steps = [("put_blob", "a./b")];
        assert_eq!(run(&steps, "", &[("a./b", 1, 1)]), AGREES);
        assert_eq!(run(&steps, "", &[("a/b", 1, 1)]), AGREES);
        assert_eq!(run(&steps, "", &[("a/b", 9, 9)]), ["a/b content_differs"]);
        assert_eq!(run(&steps, "", &[]), ["a./b missing"]);
        assert_eq!(run(&steps, "a.", &[]), ["a./b OutsidePrefix"]);
        assert!(history(&steps).wrote_below("a"));
    }

    #[test]
    fn two_spellings_may_be_one_blob_or_two() {
        let steps = [("put_blob", "a/b"), ("put_blob", "a//b")];
        assert_eq!(run(&steps, "", &[("a/b", 2, 2)]), AGREES);
        assert_eq!(run(&steps, "", &[("a//b", 2, 2), ("a/b", 1, 1)]), AGREES);
        assert_eq!(run(&steps, "", &[("a/b", 1, 1)]), ["a//b missing"]);
        assert_eq!(run(&[steps[1], steps[0]], "", &[("a/b", 2, 2)]), AGREES);
        for (written, deleted) in [("a/b", "a./b"), ("a./b", "a/b"), ("a./b", "a//b")] {
            assert_eq!(run(&[("put_blob", written), ("delete_blob", deleted)], "", &[]), AGREES);
        }
    }
}

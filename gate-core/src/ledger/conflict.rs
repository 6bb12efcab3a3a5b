//! Which writes can undo each other.

use crate::{Action, Digest};

/// Names what a write changes. Of two writes with one key, the later supersedes the earlier: no
/// retry may bring the earlier one back. A collision can only make two writes seem to conflict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConflictKey {
    pub(super) subject: i64,
    /// What `subject` is for a write to the whole target.
    pub(super) target: i64,
    /// The write removes its target, and so conflicts with every subject in it.
    pub(super) removes_target: bool,
}

impl ConflictKey {
    /// The action's own target and subject.
    pub fn of(action: &Action) -> Self {
        Self::with_subject(action, &action.subject)
    }

    /// For a destination where several names mean one thing: `subject` is the one they share.
    pub fn with_subject(action: &Action, subject: &str) -> Self {
        let key =
            |name: &str| Digest::of_parts(&[action.target.as_bytes(), name.as_bytes()]).short();
        Self {
            subject: key(subject),
            target: key(""),
            removes_target: action.subject.is_empty() && action.category == "delete",
        }
    }
}

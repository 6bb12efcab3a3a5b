//! The shape of a row in the table of operations, and finding the row for a request.

use gate_core::ledger::Effect;
use gate_core::{ActionFields, Field, named_enum};

use super::{OPERATIONS, Place, Unsupported, invalid, unsupported};

named_enum! {
    pub enum Group {
        Read = "read",
        Write = "write",
        Delete = "delete",
        Administer = "administer",
    }
}

named_enum! {
    pub enum Level {
        Account = "account",
        Container = "container",
        Blob = "blob",
    }
}

impl Level {
    fn of(place: &Place) -> Self {
        match (place.container.is_empty(), place.name.is_empty()) {
            (true, _) => Self::Account,
            (false, true) => Self::Container,
            (false, false) => Self::Blob,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handling {
    /// An action with no body.
    Plain,
    /// An action whose body is content.
    Content,
    /// An action whose body is an XML document, bound by its digest.
    Document,
    /// Kept by the gate: no authority, no egress.
    StageBlock,
    /// An action that stages a block upstream, under an id of the gate's.
    CopyBlock,
    /// One action over all its blocks: `put_blob` if they are all staged here.
    CommitBlocks,
    /// Split into its parts.
    Batch,
    /// Refused, for this reason.
    Refused(&'static str),
}

#[derive(Debug)]
pub struct Operation {
    pub name: &'static str,
    pub group: Group,
    pub handling: Handling,
    /// Sending it twice leaves the same state as sending it once.
    pub(super) idempotent: bool,
    /// The first is the one that goes upstream.
    pub methods: &'static [&'static str],
    pub levels: &'static [Level],
    pub restype: &'static str,
    pub comp: &'static str,
    /// Headers that select this row: each must be there, with this value unless that is empty.
    pub selectors: &'static [(&'static str, &'static str)],
    /// The headers that are bound into the action. `x-ms-meta-` stands for all metadata.
    pub headers: &'static [&'static [&'static str]],
    pub query: &'static [&'static str],
}

impl Operation {
    pub(super) fn select<'a>(
        method: &str,
        place: &Place,
        [restype, comp]: [&str; 2],
        header: impl Fn(&str) -> Option<&'a str>,
    ) -> Result<&'static Self, Unsupported> {
        let level = Level::of(place);
        let selected = |(name, wanted): &(&str, &str)| {
            header(name)
                .is_some_and(|value| wanted.is_empty() || value.eq_ignore_ascii_case(wanted))
        };
        let row = OPERATIONS.iter().find(|row| {
            (row.restype, row.comp) == (restype, comp)
                && row.methods.contains(&method)
                && row.levels.contains(&level)
                && row.selectors.iter().all(selected)
        });
        match row {
            Some(row @ Self { handling: Handling::Refused(why), .. }) => {
                unsupported!("{} is refused: {why}", row.title())
            }
            Some(row) => Ok(row),
            None if (method, level, restype, comp) == ("PUT", Level::Blob, "", "") => {
                invalid!(
                    "MissingRequiredHeader",
                    "Put Blob needs the header x-ms-blob-type: BlockBlob, AppendBlob or PageBlob"
                )
            }
            None => unsupported!(
                "no Blob operation is {method} on this {level} with restype={restype:?} and comp={comp:?}"
            ),
        }
    }

    pub(super) fn for_action(name: &str, place: &Place) -> Option<&'static Self> {
        OPERATIONS.iter().find(|row| row.name == name && row.levels.contains(&Level::of(place)))
    }

    pub(super) fn binds_header(&self, name: &str) -> bool {
        self.headers.iter().any(|set| set.contains(&name))
    }

    /// Whether policy knows it by its name.
    pub fn is_action(&self) -> bool {
        !matches!(self.handling, Handling::StageBlock | Handling::Batch | Handling::Refused(_))
    }

    /// `Put Blob` for `put_blob`.
    pub fn title(&self) -> String {
        let mut title = String::with_capacity(self.name.len());
        for word in self.name.split('_') {
            let (first, rest) = word.split_at(1);
            title.extend([
                if title.is_empty() { "" } else { " " },
                &first.to_ascii_uppercase(),
                rest,
            ]);
        }
        title
    }

    pub(super) fn effect(&self, header: impl Fn(&str) -> bool) -> Effect {
        // The second copy of a positioned append fails its condition. An increment counts twice.
        let idempotent = (self.idempotent || header("x-ms-blob-condition-appendpos"))
            && !header("x-ms-sequence-number-action");
        match (self.group, idempotent) {
            (Group::Read, _) => Effect::Read,
            (_, true) => Effect::Repeatable,
            (_, false) => Effect::Once,
        }
    }
}

/// Whether, of two callers who send this same write, only the first would succeed.
pub fn has_one_winner(action: &ActionFields) -> bool {
    let conditional = action.map("headers").keys().any(|name| is_condition(name))
        || action.entry("blocks", "base_etag").is_some();
    conditional
        || matches!(&*action.operation, "create_container" | "delete_container" | "delete_blob")
}

/// Whether `action` has no effect unless its answer arrives: a read, or a block that the gate then
/// never commits.
pub fn changes_nothing_unanswered(action: &ActionFields) -> bool {
    let method = action.metadata.get("method");
    action.category == Group::Read.as_str()
        || action.operation == "put_block_from_url"
        || matches!(method, Some(Field::Text(method)) if method == "GET" || method == "HEAD")
}

/// Whether `action` takes from a source that could change after a person has looked at it.
pub fn has_unbound_source(action: &ActionFields) -> bool {
    (action.entry("source", "requires") == Some("get_blob")
        || action.operation == "rename_container")
        && action.entry("source_query", "snapshot").is_none()
        && action.map("source_state").is_empty()
}

/// Whether `action` is aimed at the blob itself, and not only at snapshots or a version of it.
pub fn is_about_whole_blob(action: &ActionFields) -> bool {
    action.map("query").is_empty()
        && action.entry("headers", "x-ms-delete-snapshots") != Some("only")
}

pub fn is_condition(header: &str) -> bool {
    ["if-", "x-ms-if-", "x-ms-blob-if-", "x-ms-blob-condition-"]
        .iter()
        .any(|prefix| header.starts_with(prefix))
}

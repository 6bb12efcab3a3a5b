//! What policy is asked about a Blob action.

use std::collections::BTreeMap;

use gate_core::ActionFields;

use crate::policy::decide::{Question, Weight};

const COPIES: &[&str] =
    &["copy_blob_from_url", "incremental_copy_blob", "put_blob_from_url", "put_block_from_url"];
/// What gives a blob all of its content.
const UPLOADS: &[&str] = &[
    "copy_blob",
    "copy_blob_from_url",
    "incremental_copy_blob",
    "put_blob",
    "put_blob_from_url",
    "put_block_list",
];

/// The action, whatever else it requires or amounts to, and its source, under every name that each
/// may be taken for.
pub(crate) fn questions(action: &ActionFields) -> Vec<Question<'_>> {
    let (account, container) = action.target.split_once('/').unwrap_or((&action.target, ""));
    let [source_account, source_container, source_name] = action.source();
    let readings =
        |name, others| [name].into_iter().chain(action.list(others).iter().map(String::as_str));
    let sources = || {
        readings(source_name, "source_also_named")
            .map(|name| [source_account, source_container, name])
    };

    let needed = [&*action.operation]
        .into_iter()
        .chain(action.list("also_requires").iter().map(String::as_str));
    let own = needed.map(|operation| (operation, Weight::NeedsPermit));
    let mut questions = Vec::new();
    for (operation, weight) in
        own.chain(effects(action).map(|operation| (operation, Weight::MeetsForbids)))
    {
        for name in readings(&action.subject, "also_named") {
            questions.extend(sources().map(|source| Question {
                operation,
                weight,
                resource: [account, container, name],
                action: Some(action),
                source,
                query: action.map("query"),
            }));
        }
    }
    let reads =
        action.entry("source", "requires").map(|operation| (operation, Weight::NeedsPermit));
    let reads_tags = header(action, "x-ms-copy-source-tag-option") == Some("COPY");
    for (operation, weight) in
        reads.into_iter().chain(reads_tags.then_some(("get_blob_tags", Weight::MeetsForbids)))
    {
        questions.extend(sources().map(|resource| Question {
            operation,
            weight,
            resource,
            action: None,
            source: Default::default(),
            query: action.map("source_query"),
        }));
    }
    questions
}

/// The other operations whose effect `action` has.
fn effects(action: &ActionFields) -> impl Iterator<Item = &'static str> {
    let (operation, on_blob) = (&*action.operation, !action.subject.is_empty());
    let sets = |prefix: &str| action.map("headers").keys().any(|name| starts_with(name, prefix));
    let includes =
        |what| action.entry("query", "include").is_some_and(|kinds| kinds.contains(what));
    let typed = header(action, "x-ms-blob-content-type")
        .is_some_and(|kind| kind != "application/octet-stream");
    let properties =
        ["cache-control", "content-disposition", "content-encoding", "content-language"];
    let described = typed
        || properties.iter().any(|name| header(action, &format!("x-ms-blob-{name}")).is_some());
    let expires = header(action, "x-ms-expiry-option")
        .is_none_or(|option| !option.eq_ignore_ascii_case("NeverExpire"));
    let effects = [
        ("append_block", operation == "append_block_from_url"),
        ("copy_blob", COPIES.contains(&operation)),
        ("delete_blob", operation == "set_blob_expiry" && expires),
        ("get_blob", operation == "query_blob_contents"),
        ("get_blob_metadata", operation == "list_blobs" && includes("metadata")),
        ("get_blob_tags", operation == "find_blobs_by_tags" || includes("tags")),
        ("get_container_metadata", operation == "list_containers" && includes("metadata")),
        ("put_blob", UPLOADS.contains(&operation)),
        ("put_page", operation == "put_page_from_url"),
        ("seal_append_blob", header(action, "x-ms-seal-blob") == Some("true")),
        ("set_blob_metadata", on_blob && sets("x-ms-meta-")),
        ("set_blob_properties", described),
        (
            "set_blob_tags",
            sets("x-ms-tags") || header(action, "x-ms-copy-source-tag-option") == Some("COPY"),
        ),
        ("set_blob_tier", header(action, "x-ms-access-tier").is_some()),
        ("set_container_metadata", !on_blob && sets("x-ms-meta-")),
    ];
    effects
        .into_iter()
        .filter(move |(name, holds)| *holds && *name != operation)
        .map(|(name, _)| name)
}

/// How much an action adds: its body, what a block list copies, or the size given to a page blob.
pub(crate) fn bytes(action: &ActionFields) -> u64 {
    // A size that cannot be read must not pass for a small one.
    let declared =
        header(action, "x-ms-blob-content-length").map(|size| size.parse().unwrap_or(u64::MAX));
    let added = action.body_bytes().saturating_add(number(action.map("blocks"), "copied_bytes"));
    added.max(declared.unwrap_or(0))
}

/// Whether it could destroy content that is stored now.
pub(crate) fn may_replace(action: &ActionFields) -> bool {
    match &*action.operation {
        "clear_page" | "put_page" | "put_page_from_url" => true,
        "set_blob_properties" => header(action, "x-ms-blob-content-length").is_some(),
        operation => UPLOADS.contains(&operation) && header(action, "if-none-match") != Some("*"),
    }
}

/// Every other lease call needs the lease's id, or a blob that has no lease.
pub(crate) fn breaks_lease(action: &ActionFields) -> bool {
    header(action, "x-ms-lease-action") == Some("break")
}

pub(crate) fn number(map: &BTreeMap<String, String>, name: &str) -> u64 {
    map.get(name).and_then(|text| text.parse().ok()).unwrap_or(0)
}

/// The cases of `policy test` may spell a header in any case.
fn header<'a>(action: &'a ActionFields, name: &str) -> Option<&'a str> {
    let found = action.map("headers").iter().find(|(set, _)| set.eq_ignore_ascii_case(name));
    found.map(|(_, value)| value.as_str())
}

fn starts_with(name: &str, prefix: &str) -> bool {
    name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
}

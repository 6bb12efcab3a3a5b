//! Finds forbidden places that a request to their container or account still reaches.
//!
//! It tries the agents and places that the policies themselves name, so it can miss a gap, but
//! each one that it reports is real.

use std::collections::BTreeMap;

use gate_core::printable;

use super::example::action_for;
use crate::vocabulary::Probe;

/// Bounds the questions for a policy that names very many things.
const MAX_TRIES: usize = 20_000;

/// A forbidden operation; a wider one that reaches it, with its parameters; and in words.
const WAYS: &[(&str, &str, &str, &str)] = &[
    ("delete_blob", "delete_container", "", "deleting the container"),
    ("get_blob", "list_blobs", "metadata", "a listing, which shows names and metadata"),
    ("get_blob", "list_blobs", "tags", "a listing, which shows names and tags"),
    ("get_blob", "find_blobs_by_tags", "", "a tag search"),
    ("get_blob_metadata", "list_blobs", "metadata", "a listing"),
    ("get_blob_metadata", "get_blob_properties", "", "the headers of a read"),
    ("get_blob_metadata", "get_blob", "", "the headers of a read"),
    ("get_blob_tags", "list_blobs", "tags", "a listing"),
    ("get_blob_tags", "find_blobs_by_tags", "", "a tag search"),
    ("get_container_metadata", "get_container_properties", "", "the headers of a read"),
];

/// One warning for each forbid, and each way around it that needs no person.
pub(super) fn gaps(policy: &dyn Probe) -> Vec<String> {
    let mut gaps = BTreeMap::new();
    for (holder, parts) in policy.samples(&["name", "container", "account"]).take(MAX_TRIES) {
        let [name, container, account] = &parts[..] else { continue };
        let path = format!("{account}/{container}/{name}");
        for &(narrow, wide, include, words) in WAYS {
            let ask = |operation, path: &str, include: &str| {
                let query =
                    (!include.is_empty()).then(|| ("include".to_owned(), include.to_owned()));
                let mut query = BTreeMap::from_iter(query);
                // A rule may permit a listing only under some prefix.
                query.extend(
                    (operation == "list_blobs").then(|| ("prefix".to_owned(), name.clone())),
                );
                policy.needs_review(&holder, &action_for(operation, path, query))
            };
            let whole = format!("{account}/{container}");
            let path = if narrow == "get_container_metadata" { &whole } else { &path };
            let Err(refusal) = ask(narrow, path, "") else { continue };
            let Some((forbid, _)) = refusal.detail.split_once(" forbids ") else { continue };
            let scopes = match wide {
                "get_blob" | "get_blob_properties" => vec![path],
                "find_blobs_by_tags" => vec![&whole, account],
                _ => vec![&whole],
            };
            let open = |scope: &&String| ask(wide, scope, include).is_ok_and(|review| !review);
            if let Some(scope) = scopes.into_iter().find(open) {
                gaps.entry((forbid.to_owned(), wide)).or_insert_with(|| {
                    let agent = &holder.agent_id;
                    printable(&format!(
                        "{forbid} forbids {narrow} on {path}, but {agent:?} reaches it by {words}: {wide} on {scope} is permitted"
                    ))
                    .to_string()
                });
            }
        }
    }
    gaps.into_values().collect()
}

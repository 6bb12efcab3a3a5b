//! Finds forbidden places that a request to their container or account still reaches.
//!
//! It tries the agents and places that the policies themselves name, so it can miss a gap, but
//! each one that it reports is real.

use std::collections::{BTreeMap, BTreeSet};

use cedar_policy::Effect;
use gate_core::{Holder, printable};
use serde_json::Value;

use super::Policy;
use super::cases::action_for;

/// Bounds the questions for a policy that names very many things.
const MAX_TRIES: usize = 20_000;
const ANY: &str = "any";

/// A forbidden operation on a blob; a wider one that reaches it, with its parameters; and in words.
const WAYS: &[(&str, &str, &str, &str)] = &[
    ("delete_blob", "delete_container", "", "deleting the container"),
    ("get_blob", "list_blobs", "metadata,tags", "a listing, which shows names, metadata and tags"),
    ("get_blob", "find_blobs_by_tags", "", "a tag search"),
];

impl Policy {
    /// One warning for each forbid, and each way around it that needs no person.
    pub fn gaps(&self) -> Vec<String> {
        let mut gaps = BTreeMap::new();
        for (holder, place) in self.samples().take(MAX_TRIES) {
            let [account, container, _] = &place;
            for &(narrow, wide, include, words) in WAYS {
                let ask = |operation, path: &str, include: &str| {
                    let query =
                        (!include.is_empty()).then(|| ("include".to_owned(), include.to_owned()));
                    let mut query = BTreeMap::from_iter(query);
                    // A rule may permit a listing only under some prefix.
                    query.extend(
                        (operation == "list_blobs")
                            .then(|| ("prefix".to_owned(), place[2].clone())),
                    );
                    self.decide(&holder, &action_for(operation, path, query), &BTreeMap::new())
                };
                let Err(refusal) = ask(narrow, &place.join("/"), "") else { continue };
                let Some((forbid, _)) = refusal.detail.split_once(" forbids ") else { continue };
                let scopes = [format!("{account}/{container}"), account.clone()];
                let scopes = &scopes[..if wide == "find_blobs_by_tags" { 2 } else { 1 }];
                let open = |scope: &&String| {
                    ask(wide, scope, include).is_ok_and(|permit| permit.review.is_none())
                };
                if let Some(scope) = scopes.iter().find(open) {
                    gaps.entry((forbid.to_owned(), wide)).or_insert_with(|| {
                        let (agent, path) = (&holder.agent_id, place.join("/"));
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

    /// Every combination of the holders and places that the policies name.
    fn samples(&self) -> impl Iterator<Item = (Holder, [String; 3])> {
        let mut named = BTreeMap::<String, BTreeSet<String>>::new();
        for policy in self.set.policies() {
            let mut own = BTreeMap::new();
            collect_texts(&policy.to_json().unwrap_or_default(), &mut own);
            // A name that only a permit mentions is not forbidden.
            own.retain(|attribute, _| attribute != "name" || policy.effect() == Effect::Forbid);
            let agents = policy
                .entity_literals()
                .into_iter()
                .filter(|uid| uid.type_name().basename() == "Agent");
            own.entry("agent".into())
                .or_default()
                .extend(agents.map(|uid| uid.id().unescaped().to_owned()));
            for (attribute, texts) in own {
                named.entry(attribute).or_default().extend(texts);
            }
        }
        let choices = ["name", "container", "account", "agent", "workspace"].map(|attribute| {
            Vec::from_iter(named.remove(attribute).into_iter().flatten().chain([ANY.to_owned()]))
        });
        let count = choices.iter().fold(1_usize, |count, texts| count.saturating_mul(texts.len()));
        (0..count).map(move |mut index| {
            let [name, container, account, agent, workspace] = choices.each_ref().map(|texts| {
                let text = texts[index % texts.len()].clone();
                index /= texts.len();
                text
            });
            (Holder::new(agent, workspace), [account, container, name])
        })
    }
}

/// For each attribute, a text that meets each comparison of it in a policy's syntax tree.
fn collect_texts(node: &Value, found: &mut BTreeMap<String, BTreeSet<String>>) {
    let (left, right) = (&node["left"], &node["right"]);
    if let Some(attribute) = left["."]["attr"].as_str().or(right["."]["attr"].as_str()) {
        let sets = left["Set"].as_array().into_iter().flatten();
        let texts =
            sets.chain([left, right]).filter_map(|side| side["Value"].as_str().map(str::to_owned));
        let pattern = node["pattern"].as_array().map(|parts| {
            parts.iter().map(|part| part["Literal"].as_str().unwrap_or("x")).collect::<String>()
        });
        found.entry(attribute.to_owned()).or_default().extend(texts.chain(pattern));
    }
    match node {
        Value::Array(items) => items.iter().for_each(|item| collect_texts(item, found)),
        Value::Object(members) => members.values().for_each(|child| collect_texts(child, found)),
        _ => {}
    }
}

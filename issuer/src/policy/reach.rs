//! Lets a vocabulary try the policy on the agents and places that it names.

use std::collections::{BTreeMap, BTreeSet};

use cedar_policy::Effect;
use gate_core::{ActionFields, Holder, Verdict};
use serde_json::Value;

use super::Policy;
use crate::vocabulary::Probe;

const ANY: &str = "any";

impl Policy {
    /// One warning for each forbid, and each way around it that needs no person.
    pub fn gaps(&self) -> Vec<String> {
        self.destinations().flat_map(|destination| destination.vocabulary.gaps(self)).collect()
    }
}

impl Probe for Policy {
    fn needs_review(&self, holder: &Holder, action: &ActionFields) -> Result<bool, Verdict> {
        Ok(self.decide(holder, action, &BTreeMap::new())?.review.is_some())
    }

    fn samples(&self, attributes: &[&str]) -> Box<dyn Iterator<Item = (Holder, Vec<String>)>> {
        let mut named = BTreeMap::<String, BTreeSet<String>>::new();
        for policy in self.set.policies() {
            let mut own = BTreeMap::new();
            collect_texts(&policy.to_json().unwrap_or_default(), &mut own);
            // A name that only a permit mentions is not forbidden.
            own.retain(|attribute, _| {
                attributes.first() != Some(&attribute.as_str()) || policy.effect() == Effect::Forbid
            });
            for uid in policy.entity_literals() {
                let id = uid.id().unescaped();
                let parts = match uid.type_name().basename() {
                    "Agent" => vec![("agent", id)],
                    "Resource" => attributes
                        .iter()
                        .rev()
                        .copied()
                        .zip(id.splitn(attributes.len(), '/'))
                        .collect(),
                    _ => Vec::new(),
                };
                for (attribute, text) in parts {
                    own.entry(attribute.into()).or_default().insert(text.into());
                }
            }
            for (attribute, texts) in own {
                named.entry(attribute).or_default().extend(texts);
            }
        }
        let texts = |attribute: &&str| {
            Vec::from_iter(named.remove(*attribute).into_iter().flatten().chain([ANY.to_owned()]))
        };
        let choices: Vec<_> = attributes.iter().chain(&["agent", "workspace"]).map(texts).collect();
        let count = choices.iter().fold(1_usize, |count, texts| count.saturating_mul(texts.len()));
        Box::new((0..count).filter_map(move |mut index| {
            let mut parts = Vec::new();
            for texts in &choices {
                parts.push(texts[index % texts.len()].clone());
                index /= texts.len();
            }
            let (workspace, agent) = (parts.pop()?, parts.pop()?);
            Some((Holder::new(agent, workspace), parts))
        }))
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

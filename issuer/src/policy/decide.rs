//! Puts one action to Cedar.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::sync::LazyLock;

use cedar_policy::{
    Authorizer, Context, Decision, Entities, Entity, EntityId, EntityTypeName, EntityUid, PolicyId,
    Request, RestrictedExpression as Expr,
};
use gate_core::{ActionFields, Holder, Reason, Verdict};

use super::Policy;

/// The terms on which policy permits an action.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Permit {
    /// The ids of the permits that matched.
    pub policies: Vec<String>,
    pub quota: Option<String>,
    /// Why a person must approve, if one must.
    pub review: Option<String>,
}

/// One thing that the holder must be allowed to do.
#[derive(Clone, Copy)]
struct Question<'a> {
    operation: &'a str,
    /// Account, container and name.
    resource: [&'a str; 3],
    /// The action that supplies `context`. A source is asked about as if it were read alone.
    action: Option<&'a ActionFields>,
    source: [&'a str; 3],
    query: &'a BTreeMap<String, String>,
}

impl Policy {
    /// Asks about the action, whatever else it requires, and its source, under every name that
    /// each may be taken for. All must be permitted.
    pub fn decide<'a>(
        &self,
        holder: &Holder,
        action: &'a ActionFields,
        facts: &BTreeMap<String, String>,
    ) -> Result<Permit, Verdict> {
        let (account, container) = action.target.split_once('/').unwrap_or((&action.target, ""));
        let operations = action.list("also_requires").iter().map(String::as_str);
        let names = |name: &'a str, others| {
            [name].into_iter().chain(action.list(others).iter().map(String::as_str))
        };
        let own = [&*action.operation].into_iter().chain(operations).flat_map(|operation| {
            names(&action.subject, "also_named").map(move |name| Question {
                operation,
                resource: [account, container, name],
                action: Some(action),
                source: action.source(),
                query: action.map("query"),
            })
        });
        // A rule on `context.source` must hold for every reading of the source too.
        let [source_account, source_container, source_name] = action.source();
        let sources = || {
            names(source_name, "source_also_named")
                .map(|name| [source_account, source_container, name])
        };
        let own =
            own.flat_map(|question| sources().map(move |source| Question { source, ..question }));
        let source = action.entry("source", "requires").into_iter().flat_map(|operation| {
            sources().map(move |resource| Question {
                operation,
                resource,
                action: None,
                source: Default::default(),
                query: action.map("source_query"),
            })
        });

        let mut matched = BTreeSet::new();
        for question in own.chain(source) {
            matched.extend(self.ask(holder, &question, facts)?);
        }
        let rules = || matched.iter().filter_map(|id| self.rules.get(id));
        let quotas: BTreeSet<_> = rules().filter_map(|rule| rule.quota.as_deref()).collect();
        if quotas.len() > 1 {
            return Err(denied(format!(
                "the permits that match name different quotas: {}",
                quoted(quotas)
            )));
        }
        let reviews: BTreeSet<_> = rules().filter_map(|rule| rule.review.as_deref()).collect();
        Ok(Permit {
            policies: matched.iter().map(|id| id_text(id).to_owned()).collect(),
            quota: quotas.first().map(|key| (*key).to_owned()),
            review: (!reviews.is_empty()).then(|| Vec::from_iter(reviews).join("; ")),
        })
    }

    /// The permits that match.
    fn ask(
        &self,
        holder: &Holder,
        question: &Question,
        facts: &BTreeMap<String, String>,
    ) -> Result<Vec<PolicyId>, Verdict> {
        let what = || {
            let path: Vec<_> =
                question.resource.into_iter().filter(|part| !part.is_empty()).collect();
            format!("{} on {}", question.operation, path.join("/"))
        };
        let (request, entities) = self
            .request(holder, question, facts)
            .map_err(|error| denied(format!("cannot evaluate {}: {error}", what())))?;
        let response = Authorizer::new().is_authorized(&request, &self.set, &entities);
        // Cedar skips a policy that errors. If that policy is a forbid, skipping would allow.
        if let Some(error) = response.diagnostics().errors().next() {
            return Err(denied(format!("a policy failed for {}: {error}", what())));
        }
        let reasons = response.diagnostics().reason();
        match response.decision() {
            Decision::Allow => Ok(reasons.cloned().collect()),
            Decision::Deny => Err(denied(match reasons.map(id_text).collect::<BTreeSet<_>>() {
                forbids if forbids.is_empty() => format!("no policy permits {}", what()),
                forbids => format!("policy {} forbids {}", quoted(forbids), what()),
            })),
        }
    }

    fn request(
        &self,
        holder: &Holder,
        question: &Question,
        facts: &BTreeMap<String, String>,
    ) -> Result<(Request, Entities), Box<dyn Error>> {
        static TYPES: LazyLock<Option<[EntityTypeName; 3]>> = LazyLock::new(|| {
            Some(["Agent".parse().ok()?, "Resource".parse().ok()?, "Values".parse().ok()?])
        });
        let [agent_type, resource_type, values_type] =
            TYPES.as_ref().ok_or("the entity types do not parse")?;
        let uid = |kind: &EntityTypeName, id: &str| {
            EntityUid::from_type_name_and_id(kind.clone(), EntityId::new(id))
        };

        let operation =
            self.actions.get(question.operation).ok_or("the schema has no such action")?;
        // Building Cedar's values is most of the cost of asking it, so only those are built that
        // some policy can read. An entity with nothing in it may as well be absent.
        let reads = |name: &str| self.attributes.contains(name);
        let texts = |pairs: [(&str, &str); 3]| -> Vec<_> {
            pairs
                .into_iter()
                .filter(|(name, _)| reads(name))
                .map(|(name, value)| text(name, value))
                .collect()
        };
        let principal = uid(agent_type, &holder.agent_id);
        let target = uid(resource_type, question.resource.join("/").trim_end_matches('/'));
        let identity = texts([
            ("workspace", &holder.workspace_id),
            ("principal", holder.principal_id.as_deref().unwrap_or_default()),
            ("session", holder.runtime_session_id.as_deref().unwrap_or_default()),
        ]);
        // All that an action has is its group, which only `in` can see.
        let mut entities = Vec::from_iter(reads("in").then(|| operation.clone()));
        for (uid, attributes) in
            [(&principal, identity), (&target, texts(place(question.resource)))]
        {
            if !attributes.is_empty() {
                entities.push(Entity::new_with_tags(uid.clone(), attributes, [], [])?);
            }
        }

        let (action, none, mut context) = (question.action, BTreeMap::new(), Vec::new());
        if reads("bytes") {
            context.push((
                "bytes".to_owned(),
                Expr::new_long(action.map_or(0, added_bytes).try_into()?),
            ));
        }
        if reads("sha256") {
            context.push(text("sha256", action.map_or("", ActionFields::body_sha256)));
        }
        if reads("source") {
            let source = place(question.source).map(|(name, value)| text(name, value));
            context.push(("source".to_owned(), Expr::new_record(source)?));
        }
        let maps = [
            ("headers", action.map_or(&none, |action| action.map("headers"))),
            ("query", question.query),
            ("facts", facts),
        ];
        for (name, map) in maps.into_iter().filter(|(name, _)| reads(name)) {
            let key = |key: &String| {
                if name == "headers" { key.to_ascii_lowercase() } else { key.clone() }
            };
            let tags = map.iter().map(|(tag, value)| text(&key(tag), value));
            context.push((name.to_owned(), Expr::new_entity_uid(uid(values_type, name))));
            entities.push(Entity::new_with_tags(uid(values_type, name), [], [], tags)?);
        }
        let request =
            Request::new(principal, operation.uid(), target, Context::from_pairs(context)?, None)?;
        Ok((request, Entities::from_entities(entities, None)?))
    }
}

/// The body, and what a block list copies.
fn added_bytes(action: &ActionFields) -> u64 {
    let copied = action.entry("blocks", "copied_bytes").and_then(|bytes| bytes.parse().ok());
    action.body_bytes().saturating_add(copied.unwrap_or(0))
}

const PLACE: [&str; 3] = ["account", "container", "name"];

fn place(parts: [&str; 3]) -> [(&str, &str); 3] {
    [0, 1, 2].map(|index| (PLACE[index], parts[index]))
}

fn text(name: &str, value: &str) -> (String, Expr) {
    (name.to_owned(), Expr::new_string(value.to_owned()))
}

fn id_text(id: &PolicyId) -> &str {
    id.as_ref()
}

fn quoted(names: BTreeSet<&str>) -> String {
    names.iter().map(|name| format!("{name:?}")).collect::<Vec<_>>().join(" and ")
}

fn denied(detail: String) -> Verdict {
    Verdict::new(Reason::PolicyDenied, detail)
}

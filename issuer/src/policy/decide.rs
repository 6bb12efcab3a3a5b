//! Puts one action to Cedar.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::sync::LazyLock;

use cedar_policy::{
    AuthorizationError, Authorizer, Context, Decision, Entities, Entity, EntityId, EntityTypeName,
    EntityUid, PolicyId, Request, RestrictedExpression as Expr,
};
use gate_core::{ActionFields, Holder, Reason, Verdict};
use serde::{Deserialize, Serialize};

use super::Policy;
use crate::blob::questions as blob;

/// The terms on which policy permits an action.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Permit {
    /// The ids of the permits that matched.
    pub policies: Vec<String>,
    pub quota: Option<String>,
    /// Why a person must approve, if one must.
    pub review: Option<String>,
}

/// How much of an action is known when policy is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Known {
    Everything,
    /// All but the digest of the content.
    Head,
    /// Only who does what, and where.
    Place,
}

/// One thing that the holder must be allowed to do.
pub(crate) struct Question<'a> {
    pub operation: &'a str,
    pub weight: Weight,
    /// Account, container and name.
    pub resource: [&'a str; 3],
    /// The action that supplies `context`. A source is asked about as if it were read alone.
    pub action: Option<&'a ActionFields>,
    pub source: [&'a str; 3],
    pub query: &'a BTreeMap<String, String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Weight {
    NeedsPermit,
    /// The action only has this operation's effect. A forbid that names the operation holds.
    MeetsForbids,
}

impl Policy {
    /// Asks every question that the action raises. All must be permitted.
    pub fn decide(
        &self,
        holder: &Holder,
        action: &ActionFields,
        facts: &BTreeMap<String, String>,
    ) -> Result<Permit, Verdict> {
        self.terms(self.permits(holder, action, facts, Known::Everything)?)
    }

    /// Refuses an action that would be refused whatever is not `known` of it.
    pub fn screen(
        &self,
        holder: &Holder,
        action: &ActionFields,
        facts: &BTreeMap<String, String>,
        known: Known,
    ) -> Result<(), Verdict> {
        self.permits(holder, action, facts, known).map(drop)
    }

    fn permits(
        &self,
        holder: &Holder,
        action: &ActionFields,
        facts: &BTreeMap<String, String>,
        known: Known,
    ) -> Result<BTreeSet<PolicyId>, Verdict> {
        let mut matched = BTreeSet::new();
        for question in blob::questions(action) {
            if question.weight == Weight::NeedsPermit
                || self.forbids.contains_key(question.operation)
            {
                matched.extend(self.ask(holder, &question, facts, known)?);
            }
        }
        Ok(matched)
    }

    fn terms(&self, matched: BTreeSet<PolicyId>) -> Result<Permit, Verdict> {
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
        known: Known,
    ) -> Result<Vec<PolicyId>, Verdict> {
        let what = || {
            let path: Vec<_> =
                question.resource.into_iter().filter(|part| !part.is_empty()).collect();
            format!("{} on {}", question.operation, path.join("/"))
        };
        let (request, entities) = self
            .request(holder, question, facts)
            .map_err(|error| denied(format!("cannot evaluate {}: {error}", what())))?;
        let set = match known {
            Known::Everything => &self.set,
            Known::Head => &self.before_content,
            Known::Place => &self.before_head,
        };
        let response = Authorizer::new().is_authorized(&request, set, &entities);
        let counts = |id: &PolicyId| {
            question.weight == Weight::NeedsPermit
                || self.forbids.get(question.operation).is_some_and(|named| named.contains(id))
        };
        // Cedar skips a policy that errors. If that policy is a forbid, skipping would allow.
        let mut errors = response.diagnostics().errors();
        match errors
            .find(|AuthorizationError::PolicyEvaluationError(error)| counts(error.policy_id()))
        {
            // A relaxed condition may have lost the guard that the real one has.
            Some(_) if known != Known::Everything => return Ok(Vec::new()),
            Some(error) => return Err(denied(format!("a policy failed for {}: {error}", what()))),
            None => {}
        }
        let reasons =
            Vec::from_iter(response.diagnostics().reason().filter(|id| counts(id)).cloned());
        let forbids = || quoted(reasons.iter().map(id_text).collect());
        match (response.decision(), question.weight, reasons.is_empty()) {
            (Decision::Allow, ..) | (_, Weight::MeetsForbids, true) => Ok(reasons),
            (_, Weight::NeedsPermit, true) => Err(denied(format!("no policy permits {}", what()))),
            (_, Weight::NeedsPermit, false) => {
                Err(denied(format!("policy {} forbids {}", forbids(), what())))
            }
            (_, Weight::MeetsForbids, false) => Err(denied(format!(
                "policy {} forbids {}, and this request has that effect",
                forbids(),
                what()
            ))),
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
            let bytes = action.map_or(0, blob::bytes).try_into().unwrap_or(i64::MAX);
            context.push(("bytes".to_owned(), Expr::new_long(bytes)));
        }
        let flags = [
            ("may_replace", action.is_some_and(blob::may_replace)),
            ("breaks_lease", action.is_some_and(blob::breaks_lease)),
        ];
        for (name, holds) in flags.into_iter().filter(|(name, _)| reads(name)) {
            context.push((name.to_owned(), Expr::new_bool(holds)));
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

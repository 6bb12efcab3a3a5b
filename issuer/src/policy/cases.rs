//! Runs a `cases.toml` against the policies beside it.

use std::collections::BTreeMap;
use std::path::Path;

use gate_core::{ACTION_SCHEMA, ActionFields, Digest, Field, Holder, files, named_enum};
use serde::Deserialize;

use super::{Policy, PolicyErrors};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Cases {
    case: Vec<Case>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: String,
    agent: String,
    #[serde(default)]
    workspace: String,
    principal: Option<String>,
    session: Option<String>,
    action: String,
    /// `account/container/name`, or the start of that.
    resource: String,
    /// The blob that a copy reads.
    source: Option<String>,
    #[serde(default)]
    bytes: u64,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    #[serde(default)]
    query: BTreeMap<String, String>,
    #[serde(default)]
    facts: BTreeMap<String, String>,
    expect: Expectation,
    quota: Option<String>,
}

named_enum! {
    enum Expectation {
        Permit = "permit",
        Review = "review",
        Deny = "deny",
    }
}

#[derive(Debug)]
pub struct CaseResult {
    pub name: String,
    pub failure: Option<String>,
}

/// `complete` adds to a case's action what the gate would add to a request's.
pub fn run_cases(
    file: &Path,
    complete: fn(&mut ActionFields),
) -> Result<Vec<CaseResult>, PolicyErrors> {
    let text = files::read_text(file).map_err(PolicyErrors::one)?;
    let cases: Cases = toml::from_str(&text).map_err(|error| {
        let line = files::line_of(text.as_bytes(), error.span().unwrap_or_default().start);
        PolicyErrors::one(format!("{}:{line}: {}", file.display(), error.message()))
    })?;
    let policy = Policy::load(files::folder_of(file))?;
    let run =
        |case: Case| CaseResult { failure: case.check(&policy, complete).err(), name: case.name };
    Ok(cases.case.into_iter().map(run).collect())
}

impl Case {
    fn check(&self, policy: &Policy, complete: fn(&mut ActionFields)) -> Result<(), String> {
        // Policy denies an unknown action, so a misspelled case that expects `deny` would pass.
        if !policy.actions.contains_key(&self.action) {
            return Err(format!("the schema has no action {:?}", self.action));
        }
        let holder = Holder {
            principal_id: self.principal.clone(),
            runtime_session_id: self.session.clone(),
            ..Holder::new(&self.agent, &self.workspace)
        };
        let mut action = self.action();
        complete(&mut action);
        let (found, why, quota) = match policy.decide(&holder, &action, &self.facts) {
            Ok(permit) => {
                let found =
                    if permit.review.is_some() { Expectation::Review } else { Expectation::Permit };
                (found, format!("matched {}", permit.policies.join(", ")), permit.quota)
            }
            Err(verdict) => (Expectation::Deny, verdict.detail, None),
        };
        if found != self.expect {
            return Err(format!("expected {}, got {found} ({why})", self.expect));
        }
        match &self.quota {
            Some(wanted) if self.quota != quota => {
                Err(format!("expected quota {wanted:?}, got {:?}", quota.unwrap_or_default()))
            }
            _ => Ok(()),
        }
    }

    fn action(&self) -> ActionFields {
        let mut action = action_for(&self.action, &self.resource, self.query.clone());
        action.metadata.insert("body_bytes".into(), Field::Number(self.bytes));
        action.metadata.insert("headers".into(), Field::Map(self.headers.clone()));
        if let Some([account, container, name]) = self.source.as_deref().map(split) {
            let source = [
                ("account", account),
                ("container", container),
                ("name", name),
                ("requires", "get_blob".into()),
            ];
            let source = source.map(|(key, value)| (key.to_owned(), value));
            action.metadata.insert("source".into(), Field::Map(source.into()));
        }
        action
    }
}

/// An action on `path` with no body and no headers, which is only ever put to policy.
pub(super) fn action_for(
    operation: &str,
    path: &str,
    query: BTreeMap<String, String>,
) -> ActionFields {
    let [account, container, subject] = split(path);
    ActionFields {
        adapter: "policy-test".into(),
        category: "test".into(),
        executable: None,
        metadata: BTreeMap::from([
            ("body_sha256".into(), Field::Text(Digest::of("").to_string())),
            ("query".into(), Field::Map(query)),
        ]),
        operation: operation.to_owned().into(),
        reversible: false,
        runtime: "test".into(),
        schema_version: ACTION_SCHEMA.into(),
        subject,
        systems_touched: Vec::new(),
        target: format!("{account}/{container}"),
    }
}

fn split(path: &str) -> [String; 3] {
    let mut parts = path.splitn(3, '/');
    [(); 3].map(|()| parts.next().unwrap_or_default().to_owned())
}

//! Blob actions that no request made, for policy tests and the search for gaps.

use std::collections::BTreeMap;

use gate_core::{ACTION_SCHEMA, ActionFields, Digest, Field};

use crate::vocabulary::Example;

pub(super) fn action(example: &Example) -> ActionFields {
    let mut action = action_for(example.operation, example.resource, example.query.clone());
    action.metadata.insert("body_bytes".into(), Field::Number(example.bytes));
    action.metadata.insert("headers".into(), Field::Map(example.headers.clone()));
    if let Some([account, container, name]) = example.source.map(split) {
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

//! The canonical action: what will happen, apart from how a client spelled it.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use serde_json::value::RawValue;

use crate::Digest;
use crate::json::{self, JsonError, MAX_SAFE_INTEGER};

pub const ACTION_SCHEMA: &str = "osuite.cava.canonical_action.v1";

/// The members of a canonical action.
// Fields are in key order: the struct is written straight into canonical JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ActionFields {
    pub adapter: Cow<'static, str>,
    pub category: Cow<'static, str>,
    pub executable: Option<String>,
    pub metadata: BTreeMap<Cow<'static, str>, Field>,
    pub operation: Cow<'static, str>,
    pub reversible: bool,
    pub runtime: Cow<'static, str>,
    pub schema_version: Cow<'static, str>,
    pub subject: String,
    pub systems_touched: Vec<Cow<'static, str>>,
    pub target: String,
}

/// One value in an action's metadata.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Field {
    Flag(bool),
    Number(u64),
    Text(String),
    List(Vec<String>),
    Map(BTreeMap<String, String>),
}

/// An action frozen together with its canonical text and fingerprint. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Action(Arc<Frozen>);

#[derive(Debug)]
struct Frozen {
    fields: ActionFields,
    text: Box<RawValue>,
    fingerprint: Digest,
}

impl Action {
    pub fn new(fields: ActionFields) -> Result<Self, JsonError> {
        for (name, field) in &fields.metadata {
            let ascii_keys = match field {
                Field::Number(n) if *n > MAX_SAFE_INTEGER => {
                    return Err(JsonError::LossyNumber(n.to_string()));
                }
                Field::Map(map) => map.keys().all(|key| key.is_ascii()),
                _ => true,
            };
            // For ASCII keys, a `BTreeMap`'s order is RFC 8785's.
            if !(ascii_keys && name.is_ascii()) {
                return Err(json::JsonError::Syntax(ser::Error::custom(
                    "metadata keys must be ASCII",
                )));
            }
        }
        let text = serde_json::value::to_raw_value(&fields)?;
        json::check_written(text.get(), json::DEFAULT_DEPTH)?;
        let fingerprint = Digest::of(text.get());
        Ok(Self(Arc::new(Frozen { fields, text, fingerprint })))
    }

    pub fn fingerprint(&self) -> Digest {
        self.0.fingerprint
    }

    /// The RFC 8785 text that the fingerprint digests.
    pub fn text(&self) -> &RawValue {
        &self.0.text
    }
}

impl ActionFields {
    /// The size of the payload, which is what a byte quota counts.
    pub fn body_bytes(&self) -> u64 {
        match self.metadata.get("body_bytes") {
            Some(Field::Number(bytes)) => *bytes,
            _ => 0,
        }
    }

    /// The digest of the payload in hex, or nothing.
    pub fn body_sha256(&self) -> &str {
        match self.metadata.get("body_sha256") {
            Some(Field::Text(digest)) => digest,
            _ => "",
        }
    }

    /// The list at `metadata.<name>`; empty if there is none.
    pub fn list(&self, name: &str) -> &[String] {
        match self.metadata.get(name) {
            Some(Field::List(items)) => items,
            _ => &[],
        }
    }

    /// The map at `metadata.<name>`; empty if there is none.
    pub fn map(&self, name: &str) -> &BTreeMap<String, String> {
        static EMPTY: BTreeMap<String, String> = BTreeMap::new();
        match self.metadata.get(name) {
            Some(Field::Map(map)) => map,
            _ => &EMPTY,
        }
    }

    /// The text at `metadata.<map>.<key>`.
    pub fn entry(&self, map: &str, key: &str) -> Option<&str> {
        self.map(map).get(key).map(String::as_str)
    }

    /// The account, container and name that the action reads from. Each may be empty.
    pub fn source(&self) -> [&str; 3] {
        ["account", "container", "name"].map(|part| self.entry("source", part).unwrap_or_default())
    }

    /// Target and subject as one path, for people.
    pub fn path(&self) -> String {
        match self.subject.as_str() {
            "" => self.target.clone(),
            subject => format!("{}/{subject}", self.target),
        }
    }
}

impl std::ops::Deref for Action {
    type Target = ActionFields;

    fn deref(&self) -> &ActionFields {
        &self.0.fields
    }
}

impl Serialize for Action {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.text.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Action {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(ActionFields::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

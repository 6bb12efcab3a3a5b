//! Who acts.

use serde::{Deserialize, Serialize};

use crate::Digest;

/// The identity that the gate observed. A pass must name exactly this.
// Fields are in key order: the struct is written straight into canonical JSON.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Holder {
    pub agent_id: String,
    pub principal_id: Option<String>,
    pub runtime_session_id: Option<String>,
    pub workspace_id: String,
}

impl Holder {
    pub fn new(agent_id: impl Into<String>, workspace_id: impl Into<String>) -> Self {
        Self {
            agent_id: agent_id.into(),
            principal_id: None,
            runtime_session_id: None,
            workspace_id: workspace_id.into(),
        }
    }

    /// Whether every part is an identifier.
    pub fn is_well_formed(&self) -> bool {
        let optional = self.principal_id.iter().chain(&self.runtime_session_id);
        optional.chain([&self.agent_id, &self.workspace_id]).all(|id| is_identifier(id))
    }

    /// Names this holder's wish for one action: the key of a prepared pass, a review or a retry.
    pub fn request_key(&self, fingerprint: Digest) -> Digest {
        Digest::of_parts(&[
            self.agent_id.as_bytes(),
            self.workspace_id.as_bytes(),
            self.principal_id.as_deref().unwrap_or("\0").as_bytes(),
            self.runtime_session_id.as_deref().unwrap_or("\0").as_bytes(),
            &fingerprint.0,
        ])
    }

    #[deprecated(note = "renamed to `request_key`")]
    pub fn claim(&self, fingerprint: Digest) -> Digest {
        self.request_key(fingerprint)
    }
}

/// Whether `text` is 1 to 256 bytes with no control character.
pub fn is_identifier(text: &str) -> bool {
    (1..=256).contains(&text.len()) && !text.chars().any(char::is_control)
}

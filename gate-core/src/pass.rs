//! The members of an `osuite.action_pass.v1`.
//!
//! An unknown member is refused: it might be a condition that this gate would fail to check.
//! Fields are in key order, because these structs are written straight into canonical JSON.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::{Action, Bindings, Digest, Holder, Timestamp, json};

pub const SCHEMA: &str = "osuite.action_pass.v1";
pub(crate) const BINDING_MODE: &str = "cava_fingerprint";
pub(crate) const NARROWING_RULE: &str = "runtime_may_narrow_never_widen";
/// The predicate that ties a pass to one ledger.
pub const DOMAIN_PREDICATE: &str = "consumption_domain";

type Label = Cow<'static, str>;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pass {
    pub action_binding: ActionBinding,
    pub authority: Authority,
    pub budget: Budget,
    pub commit_profile: CommitProfile,
    pub evidence_profile: EvidenceProfile,
    pub holder: Holder,
    pub issuer: IssuerRef,
    pub nonce: String,
    /// The hash that the pass states for itself. It is absent while that hash is computed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pass_hash: Option<Digest>,
    pub pass_id: String,
    pub policy_binding: PolicyBinding,
    pub privacy_profile: PrivacyProfile,
    pub revocation_binding: RevocationBinding,
    pub risk: Risk,
    pub schema_version: Label,
    pub state_binding: StateBinding,
    pub validity: Validity,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ActionBinding {
    pub allowed_fingerprint: Digest,
    pub canonical_action: Box<RawValue>,
    pub mode: Label,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Authority {
    /// Our one addition to the format, present only when a person approved the action.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval: Option<Approval>,
    pub granted: Scope,
    pub narrowing_rule: Label,
    pub requested_ref: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Approval {
    pub approver: String,
    pub review: String,
}

/// A set of actions. In a grant, an absent member is missing evidence, never "anything".
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scope {
    #[serde(default, deserialize_with = "json::free_form")]
    pub constraints: Option<BTreeMap<String, Value>>,
    pub destinations: Option<Vec<String>>,
    pub operations: Option<Vec<String>>,
    pub resource_scope: Option<Vec<String>>,
    pub systems_touched: Option<Vec<String>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Budget {
    pub aggregate_key: Option<String>,
    pub consumed: u64,
    pub limit: u64,
    pub unit: Label,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CommitProfile {
    pub evidence_mode: Label,
    pub lane: Label,
    pub local_only: bool,
    pub remote_verifier_required: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EvidenceProfile {
    pub asynchronous_proof_enrichment: bool,
    pub receipt_sink: Label,
    pub synchronous_receipt: bool,
    pub verifier_profile: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IssuerRef {
    pub id: String,
    pub key_ref: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PolicyBinding {
    pub policy_digest: Option<String>,
    pub policy_id: Option<String>,
    pub policy_version: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PrivacyProfile {
    pub disclosure: Label,
    pub fast_lane_requires_minimized: bool,
    pub material_class: Label,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RevocationBinding {
    pub digest: Option<String>,
    pub epoch: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Risk {
    pub class: Label,
    #[serde(deserialize_with = "json::free_form")]
    pub score: Value,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StateBinding {
    #[serde(deserialize_with = "json::free_form")]
    pub predicates: BTreeMap<String, Value>,
    pub state_digest: Option<String>,
    pub state_version: Option<String>,
}

/// Inclusive at both ends.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Validity {
    pub expires_at: Timestamp,
    pub issued_at: Timestamp,
    pub not_before: Timestamp,
}

impl Validity {
    /// How long the pass can be relied on if the issuer is never heard from again.
    pub fn slack(&self, lease_until: Option<Timestamp>, now: Timestamp) -> std::time::Duration {
        self.expires_at.min(lease_until.unwrap_or_default()).since(now)
    }
}

impl Pass {
    /// A fast-lane pass for one use of exactly `action`, in the ledger `domain`.
    pub fn exact(
        action: &Action,
        holder: &Holder,
        issuer: IssuerRef,
        bindings: &Bindings,
        domain: &str,
        validity: Validity,
    ) -> Self {
        let id = crate::ordered_id("ps", validity.issued_at);
        Self {
            action_binding: ActionBinding {
                allowed_fingerprint: action.fingerprint(),
                canonical_action: action.text().to_owned(),
                mode: BINDING_MODE.into(),
            },
            authority: Authority {
                approval: None,
                granted: Scope {
                    constraints: Some(BTreeMap::new()),
                    destinations: Some(vec![action.target.clone()]),
                    operations: Some(vec![action.operation.to_string()]),
                    resource_scope: Some(vec![action.subject.clone()]),
                    systems_touched: Some(
                        action.systems_touched.iter().map(|s| s.to_string()).collect(),
                    ),
                },
                narrowing_rule: NARROWING_RULE.into(),
                requested_ref: None,
            },
            budget: Budget { aggregate_key: None, consumed: 0, limit: 1, unit: "action".into() },
            commit_profile: CommitProfile {
                evidence_mode: "receipt_first".into(),
                lane: "fast".into(),
                local_only: true,
                remote_verifier_required: false,
            },
            evidence_profile: EvidenceProfile {
                asynchronous_proof_enrichment: true,
                receipt_sink: "local_append_only_buffer".into(),
                synchronous_receipt: true,
                verifier_profile: None,
            },
            holder: holder.clone(),
            issuer,
            nonce: id.clone(),
            pass_hash: None,
            pass_id: id,
            policy_binding: PolicyBinding {
                policy_digest: Some(bindings.policy_digest.clone()),
                policy_id: None,
                policy_version: None,
            },
            privacy_profile: PrivacyProfile {
                disclosure: "minimized".into(),
                fast_lane_requires_minimized: true,
                material_class: "boundary_metadata".into(),
            },
            revocation_binding: RevocationBinding {
                digest: None,
                epoch: Some(bindings.epoch.clone()),
            },
            risk: Risk { class: "low".into(), score: 0.into() },
            schema_version: SCHEMA.into(),
            state_binding: StateBinding {
                predicates: [(DOMAIN_PREDICATE.to_owned(), domain.into())].into(),
                state_digest: Some(bindings.state_digest.clone()),
                state_version: None,
            },
            validity,
        }
    }
}

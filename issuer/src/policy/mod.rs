//! Cedar policy: loading it, asking it, and testing it.

mod cases;
pub(crate) mod decide;
mod load;
mod reach;
mod relax;

pub use cases::{CaseResult, run_cases};
pub use decide::{Known, Permit};
pub use load::PolicyErrors;
pub(crate) use load::Sources;

use std::collections::{BTreeSet, HashMap};

use cedar_policy::{Entity, PolicyId, PolicySet};
use gate_core::Digest;

/// The schema that every policy is validated against.
pub const SCHEMA: &str = include_str!("../../../policies/schema.cedarschema");

/// A validated set of policies.
#[derive(Debug)]
pub struct Policy {
    set: PolicySet,
    /// The set, relaxed for [`Known::Head`] and [`Known::Place`].
    before_content: PolicySet,
    before_head: PolicySet,
    /// For each action, the forbids that name it.
    forbids: HashMap<String, Vec<PolicyId>>,
    rules: HashMap<PolicyId, Rule>,
    /// The schema's actions by name, each with its group.
    actions: HashMap<String, Entity>,
    /// Every attribute that some policy names. Only these are built for a request.
    attributes: BTreeSet<String>,
    digest: Digest,
    /// The name of each file, and the digest of its text.
    pub(crate) files: Vec<(String, Digest)>,
    warnings: Vec<String>,
}

/// What one policy's annotations ask for.
#[derive(Debug)]
struct Rule {
    quota: Option<String>,
    review: Option<String>,
}

impl Policy {
    /// Covers the name and text of every file.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn count(&self) -> usize {
        self.rules.len()
    }

    /// Every key that a `@quota` names.
    pub fn quotas(&self) -> BTreeSet<&str> {
        self.rules.values().filter_map(|rule| rule.quota.as_deref()).collect()
    }

    /// What Cedar accepts but doubts, such as a policy that can never apply.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}

//! A second, plain statement of the rules, which shares no code with the evaluator. It checks the
//! scenarios' labels, so that none is merely copied from what the gate does.

use gate_core::Timestamp;
use serde_json::{Value, json};

use crate::semantic::{Before, Case};
use crate::world::{ISSUER, at, digest};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Check {
    Authentic,
    ActionBinding,
    Membership,
    Constraints,
    Holder,
    Revocation,
    Validity,
    Consumption,
    Freshness,
    Receipt,
    Lane,
}

pub fn failed_checks(case: &Case, domain: &str) -> Vec<Check> {
    let Case { pass, observed, snapshot, .. } = case;
    let (granted, binding, budget) =
        (&pass["authority"]["granted"], &pass["action_binding"], &pass["budget"]);
    let has =
        |set: &str, value: &Value| granted[set].as_array().is_some_and(|set| set.contains(value));
    let time = |name: &str| pass["validity"][name].as_str().unwrap().parse::<Timestamp>().unwrap();
    let (commit, evidence, privacy) =
        (&pass["commit_profile"], &pass["evidence_profile"], &pass["privacy_profile"]);
    let predicates = pass["state_binding"]["predicates"].as_object().unwrap();
    let now = at(case.now);

    let well_formed = pass["schema_version"] == "osuite.action_pass.v1"
        && binding["mode"] == "cava_fingerprint"
        && pass["authority"]["narrowing_rule"] == "runtime_may_narrow_never_widen"
        && pass["nonce"] != ""
        && pass.as_object().unwrap().len() == 16;
    let within_quota = match budget["aggregate_key"].as_str() {
        Some(key) => key == "q" && case.quota.actions >= Some(2) && case.quota.bytes >= Some(200),
        None => true,
    };
    let unrevoked = snapshot.as_ref().is_none_or(|snapshot| {
        let revoked = &snapshot.revoked;
        !revoked.everything
            && !revoked.agents.contains(&case.holder.agent_id)
            && !revoked.fingerprints.contains(&digest(observed))
            && !revoked.passes.contains(pass["pass_id"].as_str().unwrap())
            && revoked.keys.is_empty()
    });
    let fresh = snapshot.as_ref().is_some_and(|snapshot| {
        pass["policy_binding"]["policy_digest"] == snapshot.bindings.policy_digest
            && pass["state_binding"]["state_digest"] == snapshot.bindings.state_digest
            && pass["revocation_binding"]
                == json!({ "epoch": snapshot.bindings.epoch, "digest": null })
            && predicates.iter().all(|(name, value)| {
                name == "consumption_domain" || json!(snapshot.facts.get(name)) == *value
            })
            && now <= snapshot.lease_until
    });

    let checks = [
        (
            Check::Authentic,
            well_formed
                && case.tamper.is_none()
                && pass["issuer"]["id"] == ISSUER
                && pass["issuer"]["key_ref"] != "other",
        ),
        (
            Check::ActionBinding,
            binding["canonical_action"] == *observed
                && binding["allowed_fingerprint"] == json!(digest(observed)),
        ),
        (
            Check::Membership,
            has("operations", &observed["operation"])
                && has("resource_scope", &observed["subject"]),
        ),
        (
            Check::Constraints,
            has("destinations", &observed["target"])
                && observed["systems_touched"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .all(|system| has("systems_touched", system))
                && granted["constraints"].as_object().is_some_and(|all| {
                    all.iter().all(|(name, bound)| meets(&observed["metadata"], name, bound))
                }),
        ),
        (
            Check::Holder,
            pass["holder"] == json!(case.holder)
                && predicates.get("consumption_domain") == Some(&json!(domain)),
        ),
        (Check::Revocation, unrevoked),
        (Check::Validity, time("not_before") <= now && now <= time("expires_at")),
        (
            Check::Consumption,
            matches!(case.before, Before::Nothing | Before::UnsettledWrite | Before::SettledWrite)
                && budget["unit"] == "action"
                && budget["consumed"]
                    .as_u64()
                    .zip(budget["limit"].as_u64())
                    .is_some_and(|(used, limit)| used < limit)
                && within_quota,
        ),
        (Check::Freshness, fresh),
        (
            Check::Receipt,
            case.receipts_can_be_written
                && commit["evidence_mode"] == "receipt_first"
                && evidence["synchronous_receipt"] == true
                && evidence["verifier_profile"].is_null(),
        ),
        (
            Check::Lane,
            (&commit["lane"], &commit["local_only"], &commit["remote_verifier_required"])
                == (&json!("fast"), &json!(true), &json!(false))
                && (pass["risk"]["class"] == "low" || pass["risk"]["class"] == "medium")
                && (privacy["disclosure"] == "minimized"
                    || privacy["fast_lane_requires_minimized"] == false)
                && case.before != Before::UnsettledWrite,
        ),
    ];
    checks.into_iter().filter(|(_, holds)| !holds).map(|(check, _)| check).collect()
}

fn meets(metadata: &Value, name: &str, bound: &Value) -> bool {
    let numbers = |field: &str| metadata[field].as_f64().zip(bound.as_f64());
    match name.split_once('_') {
        Some(("max", field)) => numbers(field).is_some_and(|(value, bound)| value <= bound),
        Some(("min", field)) => numbers(field).is_some_and(|(value, bound)| value >= bound),
        _ => metadata.get(name).is_some_and(|value| {
            value == bound || bound.as_array().is_some_and(|any| any.contains(value))
        }),
    }
}

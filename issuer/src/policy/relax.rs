//! Policy as it stands before a request's content is known.
//!
//! Each condition on something unknown is replaced by the answer that favours the request. What the
//! result still denies, the real policy denies whatever the content turns out to be.

use cedar_policy::{Effect, PolicySet};
use serde_json::{Value, json};

/// `known` are the members of `context` that may stay.
pub(super) fn relaxed(policies: &PolicySet, known: &[&str]) -> Result<PolicySet, String> {
    let mut set = PolicySet::new();
    for policy in policies.policies() {
        let mut tree = policy.to_json().map_err(|error| error.to_string())?;
        for condition in tree["conditions"].as_array_mut().into_iter().flatten() {
            let favourable = (policy.effect() == Effect::Permit) == (condition["kind"] == "when");
            assume(&mut condition["body"], favourable, known);
        }
        let policy = cedar_policy::Policy::from_json(Some(policy.id().clone()), tree);
        set.add(policy.map_err(|error| error.to_string())?).map_err(|error| error.to_string())?;
    }
    Ok(set)
}

fn assume(expression: &mut Value, answer: bool, known: &[&str]) {
    if !reads_unknown(expression, known) {
        return;
    }
    match expression.as_object_mut().and_then(|node| node.iter_mut().next()) {
        Some((operator, operands)) if operator == "&&" || operator == "||" => {
            assume(&mut operands["left"], answer, known);
            assume(&mut operands["right"], answer, known);
        }
        Some((operator, operand)) if operator == "!" => assume(&mut operand["arg"], !answer, known),
        _ => *expression = json!({ "Value": answer }),
    }
}

fn reads_unknown(expression: &Value, known: &[&str]) -> bool {
    match expression {
        Value::Object(_) if expression["."]["left"]["Var"] == "context" => {
            !known.iter().any(|name| expression["."]["attr"] == *name)
        }
        Value::Object(members) => {
            expression["Var"] == "context"
                || members.values().any(|child| reads_unknown(child, known))
        }
        Value::Array(items) => items.iter().any(|item| reads_unknown(item, known)),
        _ => false,
    }
}

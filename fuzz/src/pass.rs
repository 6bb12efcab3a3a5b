//! No mutation would get past a signature, so each pass is signed again and then evaluated.

use gate_core::evaluate::{Evidence, NonceState, evaluate};
use gate_core::{
    Action, Bindings, Digest, Holder, Purpose, Quota, Reason, Revocations, SNAPSHOT_SCHEMA,
    SignedPass, Snapshot, Timestamp, Trust, TrustedIssuer, Usage, VerifiedPass, json,
};
use serde_json::{Value, json};

use crate::ISSUER_KEY;

// As in the seeds.
const DOMAIN: &str = "dom_0a559baae42b1896c442e1992993e6c9";
const NOW: &str = "2026-12-20T02:37:00.000Z";

/// Accepts a pass that would execute its own action.
pub(crate) fn pass(input: &[u8]) -> bool {
    let Ok(mut document) = json::parse(input, json::DEFAULT_DEPTH) else { return false };
    let canonical = json::canonical(&document).unwrap();
    assert_eq!(json::parse(canonical.as_bytes(), json::DEFAULT_DEPTH).unwrap(), document);
    if let Ok(forged) = SignedPass::parse(input, json::DEFAULT_DEPTH) {
        assert!(forged.check(&ISSUER_KEY.public()).is_err());
    }

    sign_again(&mut document);
    let text = json::canonical(&document).unwrap();
    let Ok(signed) = SignedPass::parse(text.as_bytes(), json::DEFAULT_DEPTH) else { return false };
    // The ledger reads a prepared pass with the other parser.
    let stored = SignedPass::parse_canonical(&signed.to_json().unwrap()).unwrap();
    assert_eq!(stored.hash(), signed.hash());
    let trust = Trust::default();
    trust.set(&signed.pass().issuer.id, TrustedIssuer::home([ISSUER_KEY.public()]));
    assert_eq!(
        stored.check(&ISSUER_KEY.public()).is_ok(),
        signed.check(&ISSUER_KEY.public()).is_ok()
    );
    trust.verify(signed).is_ok_and(|pass| executes(&pass))
}

/// Mends the key, fingerprint, hash and signature of the `pass` and `envelope` in `document`.
pub(crate) fn sign_again(document: &mut Value) {
    let key = ISSUER_KEY.public().id();
    replace(document, "/pass/issuer/key_ref", &key);
    replace(document, "/envelope/key_id", &key);
    if let Some(fingerprint) = document.pointer("/pass/action_binding/canonical_action").map(digest)
    {
        replace(document, "/pass/action_binding/allowed_fingerprint", fingerprint);
    }
    let Some(mut pass) = document["pass"].as_object().cloned() else { return };
    pass.remove("pass_hash");
    let hash = digest(&pass.into());
    replace(document, "/pass/pass_hash", hash);
    replace(document, "/envelope/pass_hash", hash);
    replace(document, "/envelope/signature_b64", ISSUER_KEY.sign(Purpose::Pass, hash));
}

/// A member that a mutation removed stays absent.
pub(crate) fn replace(document: &mut Value, pointer: &str, text: impl ToString) {
    if let Some(member) = document.pointer_mut(pointer) {
        *member = json!(text.to_string());
    }
}

pub(crate) fn digest(value: &Value) -> Digest {
    Digest::of(json::canonical(value).unwrap())
}

/// A pass that executes does so for no other action or holder, once, and only in its time.
fn executes(pass: &VerifiedPass) -> bool {
    let Ok(action) = serde_json::from_str::<Action>(pass.action_binding.canonical_action.get())
    else {
        return false;
    };
    let now = NOW.parse().unwrap();
    let snapshot = snapshot(pass, now);
    let evidence = Evidence {
        clock: now,
        now,
        domain: DOMAIN,
        domain_since: Timestamp::default(),
        snapshot: Some(&snapshot),
        nonce: NonceState::Unused,
        pass_id_used_by: None,
        quota: Some((Quota { bytes: Some(1000), ..Quota::default() }, Usage::default())),
        unsettled_write: None,
    };
    let refusal = |action: &Action, holder: &Holder, evidence: &Evidence| {
        evaluate(pass, action, holder, evidence).err().map(|verdict| verdict.reason)
    };
    if refusal(&action, &pass.holder, &evidence).is_some() {
        return false;
    }
    assert!((pass.validity.not_before..=pass.validity.expires_at).contains(&now));
    assert!(pass.budget.consumed < pass.budget.limit);
    assert!(pass.budget.aggregate_key.is_none() || action.body_bytes() <= 1000);
    assert!(pass.authority.granted.resource_scope.as_ref().unwrap().contains(&action.subject));

    let mut other = (*action).clone();
    other.reversible = !other.reversible;
    let other = Action::new(other).unwrap();
    assert_eq!(refusal(&other, &pass.holder, &evidence), Some(Reason::ActionMismatch));
    let stranger = Holder { agent_id: format!("{}2", pass.holder.agent_id), ..pass.holder.clone() };
    assert_eq!(refusal(&action, &stranger, &evidence), Some(Reason::HolderMismatch));
    let spent =
        Evidence { nonce: NonceState::Spent { receipt: 1, outcome: None }, ..evidence.clone() };
    assert_eq!(refusal(&action, &pass.holder, &spent), Some(Reason::ReplayNonceSeen));
    let elsewhere = Evidence { domain: "other", ..evidence };
    assert_eq!(refusal(&action, &pass.holder, &elsewhere), Some(Reason::DomainMismatch));
    true
}

/// The snapshot that `pass` was minted under.
fn snapshot(pass: &VerifiedPass, now: Timestamp) -> Snapshot {
    Snapshot {
        bindings: Bindings {
            epoch: pass.revocation_binding.epoch.clone().unwrap_or_default(),
            policy_digest: pass.policy_binding.policy_digest.clone().unwrap_or_default(),
            state_digest: pass.state_binding.state_digest.clone().unwrap_or_default(),
        },
        facts: Default::default(),
        history: Vec::new(),
        issued_at: now,
        issuer: pass.issuer.id.clone(),
        lease_until: now,
        revision: 0,
        revoked: Revocations::default(),
        schema: SNAPSHOT_SCHEMA.into(),
        sequence: 1,
    }
}

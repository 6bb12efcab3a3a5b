//! The paper's semantic study, with our own scenarios: each is put to the real verifier, evaluator
//! and ledger. The expectations are model-labelled.

use gate_core::evidence::{self, Filter, Keys};
use gate_core::ledger::{Outcome, Reader};
use gate_core::record::EffectState;
use gate_core::{Holder, Quota, Reason, Snapshot};
use serde_json::{Value, json};

use crate::reference;
use crate::scenarios::SCENARIOS;
use crate::world::{self, World, at, digest};

/// One presentation of a pass, and everything around it. Times are offsets in milliseconds.
pub struct Case {
    /// Unsigned.
    pub pass: Value,
    pub observed: Value,
    pub holder: Holder,
    pub snapshot: Option<Snapshot>,
    pub now: i64,
    /// Changes the signed document.
    pub tamper: Option<fn(&mut Value)>,
    pub before: Before,
    /// The quota "q", of which an earlier action has used one action and as many bytes as this.
    pub quota: Quota,
    pub receipts_can_be_written: bool,
}

/// What else the ledger has admitted.
#[derive(Clone, Copy, PartialEq)]
pub enum Before {
    Nothing,
    ThisPass,
    SameNonce,
    SamePassId,
    UnsettledWrite,
    SettledWrite,
}

impl Case {
    /// Sets a member of the pass, by a dotted path.
    pub fn set(&mut self, path: &str, value: impl serde::Serialize) {
        *path.split('.').fold(&mut self.pass, |node, name| &mut node[name]) = json!(value);
    }

    pub fn grant(&mut self, name: &str, value: impl serde::Serialize) {
        self.set(&format!("authority.granted.{name}"), value);
    }

    /// Makes the pass name the action that is observed.
    pub fn rebind(&mut self) {
        self.set("action_binding.allowed_fingerprint", digest(&self.observed));
        self.set("action_binding.canonical_action", self.observed.clone());
    }

    pub fn snapshot(&mut self) -> &mut Snapshot {
        self.snapshot.as_mut().unwrap()
    }
}

/// The gate compares an action's members and gives them no meaning, so one action stands for all.
fn payment() -> Value {
    let metadata = json!({ "amount": 5, "kind": "EUR", "body_bytes": 100, "body_sha256": digest(&json!("EUR")) });
    world::action("transfer", "bank.test", "payee/é17", &metadata)
}

/// What the gate did with one case.
struct Run {
    case: Case,
    domain: String,
    reason: Reason,
    admitted: bool,
    /// How many receipts and executions the case added to an export that verifies.
    recorded: (u64, u64),
}

fn receipts_and_executions(world: &World) -> (u64, u64) {
    let (mut reader, mut export) = (Reader::open(&world.location()).unwrap(), Vec::new());
    evidence::export(&mut reader, &world.gate_key, at(0), 0, &Filter::default(), &mut export)
        .unwrap();
    let keys =
        Keys { gate: vec![world.gate_key.public()], issuer: vec![world.issuer_key.public()] };
    let summary = evidence::verify(&export[..], &keys).unwrap();
    (summary.receipts, summary.executed)
}

async fn run(change: fn(&mut Case)) -> Run {
    let action = &payment();
    let world = World::new();
    let domain = world.open(&[]).status().domain.clone();
    let mut case = Case {
        pass: world.draft(action, &domain, 1000, 2000),
        observed: action.clone(),
        holder: world::holder(),
        snapshot: Some(world::snapshot(2, at(5000))),
        now: 1500,
        tamper: None,
        before: Before::Nothing,
        quota: Quota { actions: Some(2), bytes: Some(200), window: None },
        receipts_can_be_written: true,
    };
    case.set("budget.aggregate_key", "q");
    let original = case.pass.clone();
    change(&mut case);

    let ledger = world.open(&[("q", case.quota)]);
    let mut unsettled = None;
    if let Some(snapshot) = case.snapshot.clone() {
        world.install(&ledger, world::snapshot(1, at(5000))).await.unwrap();
        let mut earlier = world.draft(action, &domain, 0, 2000);
        earlier["budget"]["aggregate_key"] = json!("q");
        match case.before {
            Before::ThisPass => {
                earlier = original;
                world.set_clock(1000);
            }
            Before::SameNonce => earlier["nonce"] = original["nonce"].clone(),
            Before::SamePassId => earlier["pass_id"] = original["pass_id"].clone(),
            Before::Nothing | Before::UnsettledWrite | Before::SettledWrite => {}
        }
        let admission =
            world.present(&ledger, &world.sign(earlier), action, world::holder()).await.1.unwrap();
        match case.before {
            Before::UnsettledWrite => unsettled = Some(admission),
            _ => ledger.report(
                admission,
                Outcome::new(EffectState::Delivered, "").with_caller_knowing(true),
            ),
        }
        world.install(&ledger, snapshot).await.unwrap();
    }

    let before = receipts_and_executions(&world);
    world.set_clock(case.now);
    let lock = rusqlite::Connection::open(world.dir.path().join("ledger.db")).unwrap();
    if !case.receipts_can_be_written {
        lock.execute_batch("BEGIN IMMEDIATE").unwrap();
    }
    let mut signed = world.sign(case.pass.clone());
    case.tamper.inspect(|tamper| tamper(&mut signed));
    let (reason, admission) =
        world.present(&ledger, &signed, &case.observed, case.holder.clone()).await;
    drop(lock);
    let after = receipts_and_executions(&world);
    drop(unsettled);
    let recorded = (after.0 - before.0, after.1 - before.1);
    Run { case, domain, reason, admitted: admission.is_some(), recorded }
}

#[tokio::test]
async fn every_scenario_gets_its_reason_and_its_receipt() {
    let mut wrong = Vec::new();
    for (name, expected, change) in SCENARIOS {
        let Run { case, domain, reason, admitted, recorded } = run(*change).await;
        let executes = *expected == Reason::LocalCommitSatisfied;
        let broken = reference::failed_checks(&case, &domain);
        assert_eq!(
            broken.is_empty(),
            executes,
            "the reference disputes the label of {name}: {broken:?}"
        );

        let receipts = u64::from(*expected != Reason::LedgerUnavailable);
        if (reason, admitted, recorded) != (*expected, executes, (receipts, executes.into())) {
            wrong.push(format!("{name}: {reason}, admitted {admitted}, recorded {recorded:?}"));
        }
    }
    assert!(wrong.is_empty(), "{} scenarios went wrong: {wrong:#?}", wrong.len());
}

#[test]
fn every_reason_that_a_pass_can_get_has_a_scenario() {
    use Reason::*;
    // The proxy or the issuer gives these, before there is a pass.
    let elsewhere = [
        PolicyDenied,
        ApprovalRejected,
        RequestUnsupported,
        Overloaded,
        PassMissing,
        ApprovalRequired,
        IssuerUnavailable,
    ];
    let untested = Reason::ALL.iter().filter(|reason| {
        !elsewhere.contains(reason) && SCENARIOS.iter().all(|(_, expected, _)| expected != *reason)
    });
    assert_eq!(Vec::from_iter(untested), Vec::<&Reason>::new());
}

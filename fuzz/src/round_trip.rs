//! Prepare, admit, retry, refuse, export and verify, on a real ledger: whatever gets in must come
//! out as evidence.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use gate_core::evidence::{self, Filter, Keys, Scan};
use gate_core::ledger::{
    Attempt, Effect, Ledger, Location, Offer, Options, Outcome, PreparedLimits, Reader, Ruling,
};
use gate_core::pass::{IssuerRef, Pass, Scope, Validity};
use gate_core::record::{EffectState, Mode, PassSource, RequestNote};
use gate_core::{
    Action, Bindings, Clock, Holder, Revocations, SNAPSHOT_SCHEMA, SignedPass, Snapshot, Timestamp,
    Trust, TrustedIssuer, VerifiedPass, json,
};
use tokio::runtime::{Builder, Runtime};

use crate::{GATE_KEY, ISSUER_KEY};

const ISSUER: &str = "issuer";
const NOW: Timestamp = Timestamp::from_millis(1_800_000_000_000);

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());

struct Stopped;

impl Clock for Stopped {
    fn now(&self) -> Timestamp {
        NOW
    }
}

/// A scope on the first line, and then a request.
pub(crate) fn round_trip(input: &[u8]) -> bool {
    let mut halves = input.splitn(2, |&byte| byte == b'\n');
    // As the issuer's API reads it, with no strict parser in front.
    let scope = halves.next().and_then(|line| serde_json::from_slice::<Scope>(line).ok());
    let action = halves.next().and_then(crate::head).and_then(|head| crate::canonicalize(&head));
    let (Some(scope), Some((action, _))) = (scope, action) else { return false };
    RUNTIME.block_on(run(scope, action));
    true
}

async fn run(scope: Scope, action: Action) {
    // Each input has a ledger of its own, so that a finding replays. In memory, a sync costs nothing.
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let (location, trust) =
        (Location::Sqlite(folder.path().join("ledger.db")), Arc::new(Trust::default()));
    trust.set(ISSUER, TrustedIssuer::home([ISSUER_KEY.public()]));
    let ledger = open(&location, &trust).await;
    let holder = Arc::new(Holder::new("agent", "acme"));
    let attempt = Attempt::new(action, holder, Effect::Repeatable, RequestNote::default());

    let minted = mint(&ledger, &trust, &attempt, scope);
    let limits = PreparedLimits { total: 1, per_agent: 1 };
    ledger.keep_prepared(&minted, limits).await.unwrap().unwrap();
    let prepared = ledger.candidates(&attempt).await.unwrap().prepared.pop().unwrap();
    let header = SignedPass::parse(prepared.to_json().unwrap().as_bytes(), 99).unwrap();
    for (signed, source) in [(prepared, PassSource::Prepared), (header, PassSource::Header)] {
        let offer = Offer::Pass { pass: trust.verify(signed).unwrap(), source, replaceable: false };
        if let Ruling::Admitted(admission) = ledger.admit(&attempt, offer).await.unwrap() {
            ledger.report(admission, Outcome::new(EffectState::Pending, ""));
            assert!(matches!(ledger.join(&attempt, None).await, Ok(Some(Ruling::Admitted(_)))));
        }
    }
    ledger.close();
    check(&mut Reader::open(&location).unwrap());
}

async fn open(location: &Location, trust: &Arc<Trust>) -> Ledger {
    let ledger = Ledger::open(Options {
        location: location.clone(),
        key: GATE_KEY.clone(),
        mode: Mode::Enforce,
        issuer_id: ISSUER.into(),
        trust: trust.clone(),
        quotas: HashMap::new(),
        clock: Arc::new(Stopped),
        lock_timeout: Duration::from_secs(5),
    })
    .unwrap();
    let snapshot = Snapshot {
        bindings: bindings(),
        facts: Default::default(),
        history: Vec::new(),
        issued_at: NOW,
        issuer: ISSUER.into(),
        lease_until: NOW,
        revision: 0,
        revoked: Revocations::default(),
        schema: SNAPSHOT_SCHEMA.into(),
        sequence: 1,
    };
    ledger
        .install(snapshot.sign(&ISSUER_KEY).unwrap().verify(trust).unwrap())
        .await
        .unwrap()
        .unwrap();
    ledger
}

fn bindings() -> Bindings {
    Bindings { epoch: "1".into(), policy_digest: "policy".into(), state_digest: "state".into() }
}

fn mint(ledger: &Ledger, trust: &Trust, attempt: &Attempt, scope: Scope) -> VerifiedPass {
    let issuer = IssuerRef { id: ISSUER.into(), key_ref: ISSUER_KEY.public().id() };
    let validity = Validity { expires_at: NOW, issued_at: NOW, not_before: NOW };
    let mut pass = Pass::exact(
        attempt.action(),
        attempt.holder(),
        issuer,
        &bindings(),
        &ledger.status().domain,
        validity,
    );
    pass.authority.granted.constraints = Some(scope.constraints.unwrap_or_default());
    trust.adopt(SignedPass::sign(pass, &ISSUER_KEY).unwrap()).unwrap()
}

fn check(reader: &mut Reader) {
    let mut export = Vec::new();
    evidence::export(reader, &GATE_KEY, NOW, 0, &Filter::default(), &mut export).unwrap();
    let keys = Keys { gate: vec![GATE_KEY.public()], issuer: vec![ISSUER_KEY.public()] };
    let audit = evidence::audit(&export[..], &keys).unwrap();
    assert!(audit.summary.receipts > 0 && audit.irregular == 0, "{audit:?}");
    let mut scan = Scan::new(reader, 0).unwrap();
    while let Some((receipt, record)) = scan.next_receipt(&Filter::default()).unwrap() {
        assert!(receipt.state.is_some() || record.body.len() < 4300);
        assert_eq!(json::salvage(&record.body)["receipt"], receipt.receipt);
    }
}

//! The verifier remembers a nonce for exactly as long as the ledger does.

use gate_core::Reason;
use gate_core::evidence::{self, Filter, Keys};
use gate_core::ledger::Reader;
use serde_json::json;

use crate::world::{self, World, at};

const DAY: i64 = 86_400_000;

#[tokio::test]
async fn a_nonce_that_an_issuer_uses_again_after_its_grace_still_verifies() {
    let world = World::new();
    let ledger = world.open(&[]);
    world.install(&ledger, world::snapshot(1, at(9 * DAY))).await.unwrap();
    let execute = Reason::LocalCommitSatisfied;
    for (now, expected) in [(0, execute), (DAY, Reason::ReplayNonceSeen), (DAY + 1, execute)] {
        world.set_clock(now);
        ledger.sweep().await.unwrap();
        let action = world::action("put", "store", &now.to_string(), &json!({}));
        let mut pass = world.draft(&action, &ledger.status().domain, now, now);
        pass["nonce"] = json!("the same");
        assert_eq!(
            world.present(&ledger, &world.sign(pass), &action, world::holder()).await.0,
            expected
        );
    }
    let (mut reader, mut export) = (Reader::open(&world.location()).unwrap(), Vec::new());
    evidence::export(&mut reader, &world.gate_key, at(0), 0, &Filter::default(), &mut export)
        .unwrap();
    let keys = Keys { gate: vec![world.gate_key.public()], issuer: Vec::new() };
    assert_eq!(evidence::verify(&export[..], &keys).unwrap().executed, 2);
}

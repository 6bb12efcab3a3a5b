//! What each path of the ledger costs at one size, and at ten times that. It asserts nothing:
//! `cargo test -p gate-core scale -- --ignored --nocapture` prints the figures.

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::join_all;
use gate_core::evidence::{self, Filter, Keys};
use gate_core::ledger::*;
use gate_core::pass::{IssuerRef, Pass, Validity};
use gate_core::record::{Answer, EffectState, PassSource, RequestNote};
use gate_core::{Action, Digest, SignedPass, VerifiedPass};
use serde_json::json;

use crate::world::{self, ISSUER, World, at};

const USUAL: u64 = 1000;
const SAMPLES: u64 = 50;

struct Rig {
    world: World,
    ledger: Ledger,
}

impl Rig {
    fn mint(&self, name: &str, key: Option<u64>) -> (Arc<Attempt>, VerifiedPass) {
        let action: Action =
            serde_json::from_value(world::action("put", "store", name, &json!({}))).unwrap();
        let issuer = IssuerRef { id: ISSUER.into(), key_ref: self.world.issuer_key.public().id() };
        let validity = Validity { expires_at: at(1000), issued_at: at(0), not_before: at(0) };
        let (holder, bindings) = (world::holder(), world::snapshot(0, at(0)).bindings);
        let pass = Pass::exact(
            &action,
            &holder,
            issuer,
            &bindings,
            &self.ledger.status().domain,
            validity,
        );
        let minted = SignedPass::sign(pass, &self.world.issuer_key).unwrap();
        let note = RequestNote {
            idempotency_key: key.map(|key| Digest::of(key.to_string())),
            ..RequestNote::default()
        };
        (
            Attempt::new(action, Arc::new(holder), Effect::Once, note),
            self.world.trust.adopt(minted).unwrap(),
        )
    }

    async fn step(&self, path: &str, n: u64) {
        let (name, ledger) = (format!("{path} {n}"), &self.ledger);
        let (attempt, pass) = match path {
            "part" => {
                let upload = UploadKey::new(&world::holder(), "blob");
                return ledger.note_part(upload, &name, 0, 100_000).await.unwrap();
            }
            "keyed append" => self.mint("log", Some(n)),
            _ => self.mint(&name, None),
        };
        if path == "prepare" {
            let limits = PreparedLimits { total: u32::MAX, per_agent: u32::MAX };
            return ledger.keep_prepared(&pass, limits).await.unwrap().unwrap();
        }
        if attempt.has_key() {
            ledger.candidates(&attempt).await.unwrap();
            ledger.join(&attempt, None).await.unwrap();
        }
        let offer = Offer::Pass { pass, source: PassSource::Inline, replaceable: false };
        let Ok(Ruling::Admitted(admission)) = ledger.admit(&attempt, offer).await else {
            panic!("not admitted")
        };
        let answer = Some(Answer { headers: Default::default(), status: 201 });
        ledger.report(
            admission,
            Outcome { answer, ..Outcome::new(EffectState::Delivered, "") }
                .with_caller_knowing(true),
        );
    }
}

fn show(path: &str, size: u64, started: Instant, count: u64) {
    println!(
        "{path:20} at {size:6}: {:6} µs each",
        started.elapsed().as_micros() / u128::from(count)
    );
}

#[tokio::test]
#[ignore = "a measurement"]
async fn scale() {
    for size in [USUAL, 10 * USUAL] {
        let world = World::new();
        let rig = Rig { ledger: world.open(&[]), world };
        let Rig { world, ledger } = &rig;
        world.install(ledger, world::snapshot(1, at(1000))).await.unwrap();
        for path in ["admit", "keyed append", "prepare", "part"] {
            for batch in 0..size / SAMPLES {
                join_all((0..SAMPLES).map(|n| rig.step(path, batch * SAMPLES + n))).await;
            }
            let mut times = Vec::new();
            for n in size..size + SAMPLES {
                let started = Instant::now();
                rig.step(path, n).await;
                times.push(started.elapsed().as_micros());
            }
            times.sort_unstable();
            println!("{path:20} at {size:6}: {:6} µs, the median", times[times.len() / 2]);
        }
        let (mut reader, mut export) = (Reader::open(&world.location()).unwrap(), Vec::new());
        let started = Instant::now();
        for _ in 0..SAMPLES {
            ledger.sweep().await.unwrap();
        }
        show("sweep", size, started, SAMPLES);
        let started = Instant::now();
        reader.unsettled(0, 256).unwrap();
        show("list unsettled", size, started, 1);
        let started = Instant::now();
        reader.rivals(1).unwrap();
        show("find rivals", size, started, 1);
        let (records, started) = (ledger.status().head.seq, Instant::now());
        evidence::export(&mut reader, &world.gate_key, at(0), 0, &Filter::default(), &mut export)
            .unwrap();
        show("export a record", size, started, records);
        let (keys, started) =
            (Keys { gate: vec![world.gate_key.public()], issuer: Vec::new() }, Instant::now());
        evidence::verify(&export[..], &keys).unwrap();
        show("verify a record", size, started, records);
        world.set_clock(3 * 86_400_000);
        let started = Instant::now();
        ledger.prune(at(1)).await.unwrap();
        show("prune a record", size, started, records);
    }
}

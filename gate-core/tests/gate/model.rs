//! Random histories, put to the ledger and to a plain model of it. A failure names its seed.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use gate_core::evidence::{self, Filter, Keys};
use gate_core::ledger::{Admission, Ledger, Outcome, Reader};
use gate_core::record::EffectState;
use gate_core::{Quota, Reason};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::world::{self, World, at};

const HOUR: i64 = 3_600_000;
const QUOTAS: [(&str, Quota); 2] = [
    ("lifetime", Quota { actions: Some(12), bytes: None, window: None }),
    (
        "hourly",
        Quota { actions: Some(3), bytes: Some(150), window: Some(Duration::from_secs(3600)) },
    ),
];

#[derive(Clone)]
struct Ticket {
    nonce: u32,
    id: u32,
    blob: u8,
    bytes: u64,
    quota: Option<&'static str>,
    from: i64,
    until: i64,
    policy: u32,
    action: Value,
    signed: Value,
}

#[derive(Default)]
struct Model {
    clock: i64,
    /// The latest clock of any commit.
    latest: i64,
    policy: u32,
    lease_until: i64,
    revoked: HashSet<u32>,
    nonces: HashSet<u32>,
    ids: HashSet<u32>,
    charges: Vec<(&'static str, i64, u64)>,
    unsettled: HashSet<u8>,
}

impl Model {
    fn present(&mut self, ticket: &Ticket) -> Reason {
        self.latest = self.latest.max(self.clock);
        let over_quota =
            QUOTAS.iter().filter(|(key, _)| Some(*key) == ticket.quota).any(|(key, quota)| {
                let counts =
                    |time: i64| quota.window.is_none() || time / HOUR == self.latest / HOUR;
                let used: Vec<_> = self
                    .charges
                    .iter()
                    .filter(|charge| charge.0 == *key && counts(charge.1))
                    .map(|charge| charge.2)
                    .collect();
                Some(used.len() as u64) >= quota.actions
                    || used.iter().sum::<u64>() + ticket.bytes > quota.bytes.unwrap_or(u64::MAX)
            });
        let objections = [
            (
                self.revoked.contains(&ticket.id) || self.revoked.contains(&ticket.nonce),
                Reason::PassRevoked,
            ),
            (self.latest > ticket.until, Reason::PassExpired),
            (self.clock < ticket.from, Reason::PassNotYetValid),
            (self.nonces.contains(&ticket.nonce), Reason::ReplayNonceSeen),
            (self.ids.contains(&ticket.id), Reason::PassIdReused),
            (over_quota, Reason::QuotaExhausted),
            (ticket.policy != self.policy, Reason::PolicyChanged),
            (self.latest > self.lease_until, Reason::FreshnessLapsed),
            (self.unsettled.contains(&ticket.blob), Reason::SlotConflict),
        ];
        if let Some((_, reason)) = objections.into_iter().find(|(holds, _)| *holds) {
            return reason;
        }
        self.nonces.insert(ticket.nonce);
        self.ids.insert(ticket.id);
        self.charges.extend(ticket.quota.map(|key| (key, self.latest, ticket.bytes)));
        self.unsettled.insert(ticket.blob);
        Reason::LocalCommitSatisfied
    }
}

struct Run {
    rng: StdRng,
    world: World,
    ledger: Ledger,
    model: Model,
    sequence: u64,
    tickets: Vec<Ticket>,
    delivering: Vec<(u8, Admission)>,
}

impl Run {
    fn mint(&mut self) {
        let (rng, count) = (&mut self.rng, self.tickets.len() as u32);
        let mut reused = || if rng.random_bool(0.1) { count.saturating_sub(2) } else { count };
        let (nonce, id) = (reused(), reused());
        let (blob, bytes, quota) = (
            rng.random_range(0..6),
            rng.random_range(0..100),
            QUOTAS.get(rng.random_range(0..3)).map(|quota| quota.0),
        );
        let from = self.model.clock + if rng.random_bool(0.1) { HOUR / 4 } else { 0 };
        let (until, policy) = (from + rng.random_range(0..HOUR), self.model.policy);
        let action =
            world::action("put", "store", &blob.to_string(), &json!({ "body_bytes": bytes }));
        let mut pass = self.world.draft(&action, &self.ledger.status().domain, from, until);
        (pass["nonce"], pass["pass_id"]) = (json!(nonce.to_string()), json!(id.to_string()));
        (pass["budget"]["aggregate_key"], pass["policy_binding"]["policy_digest"]) =
            (json!(quota), json!(policy.to_string()));
        self.tickets.push(Ticket {
            nonce,
            id,
            blob,
            bytes,
            quota,
            from,
            until,
            policy,
            action,
            signed: self.world.sign(pass),
        });
    }

    async fn renew(&mut self) {
        let model = &mut self.model;
        (self.sequence, model.lease_until, model.latest) =
            (self.sequence + 1, model.clock + HOUR, model.latest.max(model.clock));
        let mut snapshot = world::snapshot(self.sequence, at(model.lease_until));
        snapshot.bindings.policy_digest = model.policy.to_string();
        snapshot.revoked.passes = model.revoked.iter().map(u32::to_string).collect();
        self.world.install(&self.ledger, snapshot).await.unwrap();
        assert!(
            self.world
                .install(&self.ledger, world::snapshot(self.sequence - 1, at(99 * HOUR)))
                .await
                .is_err()
        );
    }

    /// Several at once, so that they share a transaction. They are queued in order.
    async fn present(&mut self) -> Vec<(Reason, Reason)> {
        let recent = &self.tickets[self.tickets.len().saturating_sub(5)..];
        let chosen: Vec<_> = (0..self.rng.random_range(1..5))
            .filter_map(|_| recent.choose(&mut self.rng).cloned())
            .collect();
        let presenting = chosen.iter().map(|ticket| {
            self.world.present(&self.ledger, &ticket.signed, &ticket.action, world::holder())
        });
        let mut pairs = Vec::new();
        for (ticket, (reason, admission)) in
            chosen.iter().zip(futures_util::future::join_all(presenting).await)
        {
            self.delivering.extend(admission.map(|admission| (ticket.blob, admission)));
            pairs.push((reason, self.model.present(ticket)));
        }
        pairs
    }

    /// Ends with a commit, so that every outcome is recorded at the model's present time.
    async fn deliver_all(&mut self) {
        for (blob, admission) in self.delivering.drain(..) {
            self.ledger.report(
                admission,
                Outcome::new(EffectState::Delivered, "").with_caller_knowing(true),
            );
            self.model.unsettled.remove(&blob);
        }
        self.renew().await;
    }
}

#[tokio::test]
async fn the_ledger_agrees_with_the_model() {
    let mut seen = HashMap::<Reason, u32>::new();
    for seed in 0..12 {
        let world = World::new();
        let (rng, ledger) = (StdRng::seed_from_u64(seed), world.open(&QUOTAS));
        let mut run = Run {
            rng,
            world,
            ledger,
            model: Model::default(),
            sequence: 0,
            tickets: Vec::new(),
            delivering: Vec::new(),
        };
        run.renew().await;
        for step in 0..300 {
            match run.rng.random_range(0..100) {
                0..35 => run.mint(),
                35..70 => {
                    for (found, predicted) in run.present().await {
                        assert_eq!(found, predicted, "seed {seed}, step {step}");
                        *seen.entry(found).or_default() += 1;
                    }
                }
                70..80 => run.deliver_all().await,
                80..92 => {
                    run.model.clock =
                        (run.model.clock + run.rng.random_range(-HOUR / 4..HOUR * 3 / 4)).max(0);
                    run.world.set_clock(run.model.clock);
                }
                92..96 => {
                    run.model.policy += u32::from(run.rng.random::<bool>());
                    run.model.revoked.extend(run.tickets.last().map(|ticket| ticket.id));
                    run.renew().await;
                }
                96..98 => {
                    run.ledger.close();
                    run.ledger = run.world.open(&QUOTAS);
                }
                _ => {
                    run.renew().await;
                    run.ledger.prune(at(run.model.clock)).await.unwrap();
                }
            }
        }
        run.ledger.close();
        let (mut reader, mut export) = (Reader::open(&run.world.location()).unwrap(), Vec::new());
        evidence::export(
            &mut reader,
            &run.world.gate_key,
            at(0),
            0,
            &Filter::default(),
            &mut export,
        )
        .unwrap();
        let keys = Keys {
            gate: vec![run.world.gate_key.public()],
            issuer: vec![run.world.issuer_key.public()],
        };
        evidence::verify(&export[..], &keys).unwrap_or_else(|flaw| panic!("seed {seed}: {flaw}"));
    }
    assert!(
        seen.len() == 10 && seen.values().all(|count| *count >= 10),
        "the histories are too tame: {seen:?}"
    );
}

//! Finds the agents, passes and reviews that a revocation covers.

use gate_core::ledger::Reader;
use gate_core::{Digest, Holder, Revocations};
use issuer::{Matches, Revocation, Store};
use serde::Deserialize;

use crate::config::Config;
use crate::service::state::State;

/// How far back the ledger is searched.
const RECENT_RECORDS: u64 = 20_000;
const PAGE: u64 = 500;

pub(super) fn search(
    store: &Store,
    gate: Option<&Config>,
    revocation: &Revocation,
) -> anyhow::Result<Matches> {
    let mut found = store.matches(revocation)?;
    if let Some(gate) = gate {
        search_gate(gate, &revocation.alone(), &mut found)?;
    }
    Ok(found)
}

/// The parts of a receipt that a revocation can name.
#[derive(Deserialize)]
struct Sighting {
    holder: Holder,
    fingerprint: Digest,
    pass: Option<PassIds>,
}

#[derive(Deserialize)]
struct PassIds {
    pass_id: String,
    nonce: String,
}

impl Sighting {
    fn add_if_revoked(self, revoked: &Revocations, found: &mut Matches) {
        let named = |pass: &PassIds| {
            revoked.passes.contains(&pass.pass_id) || revoked.passes.contains(&pass.nonce)
        };
        let pass = self.pass.filter(named);
        if pass.is_some() || revoked.check(&self.holder.agent_id, self.fingerprint).is_err() {
            found.agents.insert(self.holder.agent_id);
            found.passes.extend(pass.map(|pass| pass.pass_id));
        }
    }
}

/// An issuer inside a gate keeps no passes, so its gate's file and ledger are asked.
fn search_gate(gate: &Config, revoked: &Revocations, found: &mut Matches) -> anyhow::Result<()> {
    let own = gate.holder.as_ref().and_then(|holder| holder.resolve(&gate.source).ok());
    found.agents.extend(own.map(|holder| holder.agent_id).filter(|id| revoked.covers_agent(id)));
    let state = State::of(gate);
    if !state.is_in_use() {
        return Ok(());
    }
    let mut reader = state.reader()?;
    search_prepared(&mut reader, revoked, found)?;
    let head = reader.status()?.head.seq;
    for after in (head.saturating_sub(RECENT_RECORDS)..head).step_by(PAGE as usize) {
        let records = reader.records(after, after + PAGE, PAGE)?.into_iter();
        for receipt in records.filter_map(|record| serde_json::from_str(&record.body).ok()) {
            Sighting::add_if_revoked(receipt, revoked, found);
        }
    }
    Ok(())
}

fn search_prepared(
    reader: &mut Reader,
    revoked: &Revocations,
    found: &mut Matches,
) -> anyhow::Result<()> {
    let mut after = 0;
    loop {
        let page = reader.prepared(after, PAGE)?;
        let Some((last, _)) = page.last() else { return Ok(()) };
        after = *last;
        for pass in page.iter().map(|(_, signed)| signed.pass()) {
            let (agent, action) = (&pass.holder.agent_id, pass.action_binding.allowed_fingerprint);
            let named = [&pass.pass_id, &pass.nonce].iter().any(|id| revoked.passes.contains(*id));
            if named || revoked.check(agent, action).is_err() {
                found.agents.insert(agent.clone());
                found.passes.insert(pass.pass_id.clone());
            }
        }
    }
}

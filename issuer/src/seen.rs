//! The agents and passes that the issuer has seen, which is what a revocation can be said to match.

use std::collections::BTreeSet;

use gate_core::{Action, Revocations, Timestamp};
use rusqlite::Connection;

use crate::error::Result;

const MAX_AGENTS: u32 = 10_000;

/// What a revocation is known to cover.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Matches {
    pub agents: BTreeSet<String>,
    pub passes: BTreeSet<String>,
    pub reviews: BTreeSet<String>,
}

pub(crate) fn note_agent(db: &Connection, id: &str, until: Timestamp) -> Result<()> {
    let sql = "INSERT INTO agents VALUES (?1, ?2)
               ON CONFLICT (id) DO UPDATE SET until = max(until, ?2)";
    Ok(db.prepare_cached(sql)?.execute((id, until.millis())).map(drop)?)
}

pub(crate) fn forget_agents(db: &Connection, before: Timestamp) -> Result<()> {
    let sql = "DELETE FROM agents WHERE until < ?1
               OR id IN (SELECT id FROM agents ORDER BY until DESC LIMIT -1 OFFSET ?2)";
    Ok(db.execute(sql, (before.millis(), MAX_AGENTS)).map(drop)?)
}

/// Adds by name the agents that a pattern covers, since older gates read a pattern as an id. The
/// snapshot stays within `limit` revocations, which is the size that those gates expect.
pub(crate) fn spell_out(db: &Connection, revoked: &mut Revocations, limit: u32) -> Result<()> {
    if !revoked.agents.iter().any(|id| id.contains('*')) {
        return Ok(());
    }
    let used = revoked.agents.len() + revoked.passes.len() + revoked.fingerprints.len();
    let ids = agents(db)?.into_iter();
    let covered = ids.filter(|id| !revoked.agents.contains(id) && revoked.covers_agent(id));
    let covered: Vec<_> = covered.take((limit as usize).saturating_sub(used)).collect();
    revoked.agents.extend(covered);
    Ok(())
}

/// `revoked` holds the one revocation in question.
pub(crate) fn matches(db: &Connection, revoked: &Revocations) -> Result<Matches> {
    let mut found = Matches::default();
    let mut reviews = db.prepare("SELECT id, agent, action FROM reviews WHERE active = 1")?;
    for review in reviews.query_map([], |row| <(String, String, String)>::try_from(row))? {
        let (id, agent, action) = review?;
        let fingerprint = serde_json::from_str::<Action>(&action)?.fingerprint();
        if revoked.check(&agent, fingerprint).is_err() || revoked.passes.contains(&id) {
            found.agents.insert(agent);
            found.reviews.insert(id);
        }
    }
    let mut passes = db.prepare(
        "SELECT pass ->> '$.pass.pass_id', pass ->> '$.pass.holder.agent_id' FROM operations
         WHERE instr(pass, ?1) AND ?1 IN (pass ->> '$.pass.pass_id', pass ->> '$.pass.nonce',
                                          pass ->> '$.pass.action_binding.allowed_fingerprint')
         LIMIT 1000",
    )?;
    let fingerprints = revoked.fingerprints.iter().map(ToString::to_string);
    for wanted in revoked.passes.iter().cloned().chain(fingerprints) {
        for pass in passes.query_map([wanted], |row| <(String, String)>::try_from(row))? {
            let (id, agent) = pass?;
            found.passes.insert(id);
            found.agents.insert(agent);
        }
    }
    found.agents.extend(agents(db)?.into_iter().filter(|id| revoked.covers_agent(id)));
    Ok(found)
}

/// Those whose passes last longest come first.
fn agents(db: &Connection) -> Result<Vec<String>> {
    let mut agents = db.prepare("SELECT id FROM agents ORDER BY until DESC LIMIT ?1")?;
    Ok(agents.query_map([MAX_AGENTS], |row| row.get(0))?.collect::<rusqlite::Result<_>>()?)
}

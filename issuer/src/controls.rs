//! What an operator sets and every snapshot carries: revocations and facts.

use std::collections::BTreeMap;

use gate_core::{Digest, Revocations};
use rusqlite::Connection;

use crate::error::{IssuerError, Result};
use crate::store::{Store, parsed};

const MAX_REVOCATIONS: u32 = 10_000;
const MAX_FACTS: u32 = 100;

#[derive(Clone, Debug)]
pub enum Revocation {
    Pass(String),
    Fingerprint(Digest),
    Agent(String),
    /// The stop switch. It also moves the epoch, so older passes stay dead when it is lifted,
    /// and ends unused approvals.
    Everything,
}

impl Revocation {
    /// Adds the row, however full the list is. The transaction must be one that
    /// [notes a change](crate::store::note_change).
    pub(crate) fn insert(&self, db: &Connection) -> Result<()> {
        Ok(db.execute("INSERT OR IGNORE INTO revocations VALUES (?1, ?2)", self.key()).map(drop)?)
    }

    fn key(&self) -> (&'static str, String) {
        match self {
            Self::Pass(id) => ("pass", id.clone()),
            Self::Fingerprint(digest) => ("fingerprint", digest.to_string()),
            Self::Agent(id) => ("agent", id.clone()),
            Self::Everything => ("everything", String::new()),
        }
    }
}

impl Store {
    pub fn revoke(&self, revocation: &Revocation) -> Result<()> {
        self.change(|txn| {
            revocation.insert(txn)?;
            if matches!(revocation, Revocation::Everything) {
                return Ok(txn.execute_batch(
                    "UPDATE issuer SET epoch = epoch + 1;
                     UPDATE reviews SET active = 0, state = 'superseded' WHERE active = 1 AND state = 'approved'",
                )?);
            }
            at_most(txn, "SELECT count(*) FROM revocations", MAX_REVOCATIONS, "revocations")
        })
    }

    pub fn lift(&self, revocation: &Revocation) -> Result<()> {
        self.change(|txn| {
            match txn.execute(
                "DELETE FROM revocations WHERE kind = ?1 AND value = ?2",
                revocation.key(),
            )? {
                0 => Err(IssuerError::Refused("that is not revoked".into())),
                _ => Ok(()),
            }
        })
    }

    pub fn revocations(&self) -> Result<Revocations> {
        self.read(revocations)
    }

    /// Sets a fact, or with `None` removes it.
    pub fn set_fact(&self, name: &str, value: Option<&str>) -> Result<()> {
        let simple = |c: char| c.is_ascii_alphanumeric() || "_-.".contains(c);
        if !(1..=64).contains(&name.len())
            || !name.chars().all(simple)
            || name == gate_core::pass::DOMAIN_PREDICATE
        {
            return Err(IssuerError::Refused(
                "a fact's name is 1 to 64 letters, digits, _, - or ., and not consumption_domain"
                    .into(),
            ));
        }
        self.change(|txn| match value {
            Some(value) if value.len() > 1024 => {
                Err(IssuerError::Refused("a fact's value is at most 1,024 bytes".into()))
            }
            Some(value) => {
                txn.execute("INSERT OR REPLACE INTO facts VALUES (?1, ?2)", [name, value])?;
                at_most(txn, "SELECT count(*) FROM facts", MAX_FACTS, "facts")
            }
            None if txn.execute("DELETE FROM facts WHERE name = ?1", [name])? == 0 => {
                Err(IssuerError::Refused(format!("no fact is named {name:?}")))
            }
            None => Ok(()),
        })
    }

    pub fn facts(&self) -> Result<BTreeMap<String, String>> {
        self.read(facts)
    }
}

fn at_most(db: &Connection, count: &str, limit: u32, what: &str) -> Result<()> {
    if db.query_row(count, [], |row| row.get::<_, u32>(0))? > limit {
        return Err(IssuerError::Refused(format!(
            "the limit is {limit} {what}; remove some first"
        )));
    }
    Ok(())
}

pub(crate) fn revocations(db: &Connection) -> Result<Revocations> {
    let mut revoked = Revocations::default();
    let mut statement = db.prepare(
        "SELECT kind, value FROM revocations UNION ALL SELECT 'key', id FROM keys WHERE state = 'withdrawn'",
    )?;
    let mut rows = statement.query([])?;
    while let Some(row) = rows.next()? {
        match row.get::<_, String>(0)?.as_str() {
            "pass" => drop(revoked.passes.insert(row.get(1)?)),
            "fingerprint" => drop(revoked.fingerprints.insert(parsed(row, 1)?)),
            "agent" => drop(revoked.agents.insert(row.get(1)?)),
            "key" => drop(revoked.keys.insert(row.get(1)?)),
            // The stop switch, and the safe reading of anything else.
            _ => revoked.everything = true,
        }
    }
    Ok(revoked)
}

pub(crate) fn facts(db: &Connection) -> Result<BTreeMap<String, String>> {
    let mut statement = db.prepare("SELECT name, value FROM facts")?;
    Ok(statement.query_map([], |row| row.try_into())?.collect::<rusqlite::Result<_>>()?)
}

//! The issuer's durable state.
//!
//! Access to this folder is authority: the command line works on it directly, and a running
//! issuer notices. Every call blocks.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use gate_core::files::{self, FileError};
use gate_core::{Clock, Revocations, Timestamp};
use parking_lot::Mutex;
use rusqlite::{Connection, Row, Transaction, TransactionBehavior};

use crate::actor::{Actor, Via, process_user};
use crate::controls::{facts, revocations_for_gates};
use crate::error::{IssuerError, Result};
use crate::keys::{self, KeyInfo, KeyState};
use crate::trail::{self, Event, TrailEntry};

const FILE: &str = "issuer.db";
const MIGRATIONS: &[&str] = &[include_str!("schema.sql"), include_str!("schema-2.sql")];
/// How many revisions a snapshot names.
const HISTORY: u32 = 64;

pub struct Store {
    db: Mutex<Connection>,
    pub(crate) dir: PathBuf,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) actor: Actor,
}

/// Everything that goes into one snapshot, read in the transaction that numbered it.
pub(crate) struct Numbered {
    pub revision: i64,
    pub history: Vec<String>,
    pub sequence: u64,
    pub epoch: i64,
    pub keys: Vec<KeyInfo>,
    pub revoked: Revocations,
    pub facts: BTreeMap<String, String>,
}

impl Store {
    /// Opens the state in `dir`. With `create`, a folder that has none gets it, and a first key.
    pub fn open(dir: &Path, create: bool, clock: Arc<dyn Clock>) -> Result<Self> {
        Self::open_as(dir, create, clock, Actor::new(process_user(), Via::Process))
    }

    /// As [`open`](Self::open), with the trail naming `actor` for each change.
    pub fn open_as(dir: &Path, create: bool, clock: Arc<dyn Clock>, actor: Actor) -> Result<Self> {
        let path = dir.join(FILE);
        let refuse = |problem: &dyn ToString| {
            IssuerError::Refused(format!("{}: {}", path.display(), problem.to_string()))
        };
        if create {
            files::create_private_dir(dir)?;
        } else if !path.exists() {
            return Err(refuse(
                &"missing; restore it, or start a new issuer with `zerogate issuer init`",
            ));
        }
        let folder = File::open(dir)
            .and_then(|folder| folder.lock().map(|()| folder))
            .map_err(FileError::at(dir))?;
        if !path.exists() && keys::any_in(dir)? {
            return Err(refuse(
                &"missing beside an issuer key; restore it, since it holds the revocations",
            ));
        }
        let db = gate_core::sqlite::open(&path, MIGRATIONS, create, Duration::from_secs(5))
            .map_err(|e| refuse(&e))?;
        let store = Self { db: Mutex::new(db), dir: dir.to_owned(), clock, actor };
        if store.keys()?.is_empty() {
            if !create {
                return Err(refuse(
                    &"empty; restore it, or start a new issuer with `zerogate issuer init`",
                ));
            }
            store.create_identity()?;
        }
        drop(folder);
        Ok(store)
    }

    fn create_identity(&self) -> Result<()> {
        self.write(|txn| {
            let key = self.create_key(txn, KeyState::Active)?;
            txn.execute(
                "INSERT INTO issuer VALUES (1, ?1, 0, '', 0, 1)",
                [format!("zerogate-{key:.8}")],
            )?;
            Ok(())
        })
    }

    /// The id that the issuer has unless its configuration gives one.
    pub(crate) fn default_id(&self) -> Result<String> {
        self.read(|db| Ok(db.query_row("SELECT name FROM issuer", [], |row| row.get(0))?))
    }

    pub(crate) fn revision(&self) -> Result<i64> {
        self.read(|db| Ok(db.query_row("SELECT revision FROM issuer", [], |row| row.get(0))?))
    }

    /// At most `limit` entries of the trail past the number `after`. A broken chain is an error.
    pub fn trail(&self, after: u64, limit: u32) -> Result<Vec<TrailEntry>> {
        self.read(|db| trail::page(db, after, limit))
    }

    /// Adds to the trail, in the transaction of the change.
    pub(crate) fn record(&self, txn: &Connection, event: &Event) -> Result<()> {
        event.append(txn, &self.actor, self.now())
    }

    /// As [`record`](Self::record), unless that would repeat the last entry.
    pub(crate) fn record_once(&self, txn: &Connection, event: &Event) -> Result<()> {
        event.append_once(txn, &self.actor, self.now())
    }

    /// Takes the next snapshot number. It is durable before what `sign` makes of it is returned.
    pub(crate) fn next_snapshot<T>(
        &self,
        sign: impl FnOnce(&Connection, Numbered) -> Result<T>,
    ) -> Result<T> {
        self.write(|txn| {
            let sql =
                "UPDATE issuer SET sequence = sequence + 1 RETURNING revision, history, sequence, epoch";
            let (revision, history, sequence, epoch): (_, String, i64, _) =
                txn.query_row(sql, [], |row| row.try_into())?;
            let (keys, revoked, facts) = (keys::all(txn)?, revocations_for_gates(txn)?, facts(txn)?);
            sign(txn, Numbered {
                revision,
                history: history.split_whitespace().map(str::to_owned).collect(),
                sequence: sequence.unsigned_abs(),
                epoch,
                keys,
                revoked,
                facts,
            })
        })
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub(crate) fn read<T>(&self, read: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        read(&self.db.lock())
    }

    pub(crate) fn write<T>(&self, write: impl FnOnce(&Transaction) -> Result<T>) -> Result<T> {
        let mut db = self.db.lock();
        let txn = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let value = write(&txn)?;
        txn.commit()?;
        Ok(value)
    }

    /// A write that needs a new snapshot.
    pub(crate) fn change<T>(&self, write: impl FnOnce(&Transaction) -> Result<T>) -> Result<T> {
        self.write(|txn| note_change(txn).and_then(|()| write(txn)))
    }
}

/// Has the running issuer sign a new snapshot.
pub(crate) fn note_change(db: &Connection) -> Result<()> {
    db.execute(
        "UPDATE issuer SET revision = revision + 1,
                           history = substr(lower(hex(randomblob(8))) || ' ' || history, 1, 17 * ?1)",
        [HISTORY],
    )?;
    Ok(())
}

/// Reads a text column through `FromStr`.
pub(crate) fn parsed<T: FromStr<Err: ToString>>(row: &Row, column: usize) -> rusqlite::Result<T> {
    row.get::<_, String>(column)?.parse().map_err(|error: T::Err| unreadable(column, error))
}

pub(crate) fn unreadable(column: usize, error: impl ToString) -> rusqlite::Error {
    rusqlite::Error::FromSqlConversionFailure(
        column,
        rusqlite::types::Type::Text,
        error.to_string().into(),
    )
}

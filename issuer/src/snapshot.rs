//! Reads what a snapshot states, and numbers it.

use std::collections::BTreeMap;

use gate_core::Revocations;
use rusqlite::Connection;

use crate::controls::{facts, revocations_for_gates};
use crate::error::Result;
use crate::keys::{self, KeyInfo};
use crate::store::Store;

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
}

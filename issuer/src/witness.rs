//! The issuer remembers each ledger's head, so that an old copy of a ledger is found out.

use gate_core::record::Link;
use rusqlite::{OptionalExtension, Row};

use crate::error::Result;
use crate::store::{Store, parsed};

impl Store {
    /// Returns the head on record for `domain`. It moves to `head` only for a gate that has
    /// `checked` its chain against the one on record, so a restored ledger cannot replace it.
    pub(crate) fn witness(
        &self,
        gate: &str,
        domain: &str,
        head: Link,
        checked: Option<Link>,
    ) -> Result<Option<Link>> {
        self.write(|txn| {
            let link = |row: &Row| {
                Ok(Link { seq: row.get::<_, i64>(0)?.unsigned_abs(), hash: parsed(row, 1)? })
            };
            let stored = txn
                .query_row(
                    "SELECT seq, hash FROM heads WHERE gate = ?1 AND domain = ?2",
                    [gate, domain],
                    link,
                )
                .optional()?;
            if stored != checked || head.seq <= stored.map_or(0, |stored| stored.seq) {
                return Ok(stored);
            }
            let seq = i64::try_from(head.seq).unwrap_or(i64::MAX);
            txn.execute(
                "INSERT OR REPLACE INTO heads VALUES (?1, ?2, ?3, ?4)",
                (gate, domain, seq, head.hash.to_string()),
            )?;
            Ok(Some(head))
        })
    }
}

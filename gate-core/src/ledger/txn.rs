//! One write transaction: the state that it starts from, and the records that it chains on.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::admission::Attempt;
use super::db::{Db, LedgerError, Param, Result, Row, params, present};
use super::packing::pack;
use super::prepared::HELD;
use super::presence::Presence;
use super::writer::Context;
use crate::record::{self, Link};
use crate::{Digest, Purpose, Snapshot, Timestamp, Usage, json};

/// The state of the ledger as a whole.
#[derive(Clone, Debug)]
pub struct Status {
    /// The random id of this ledger, which passes name.
    pub domain: String,
    pub(super) domain_since: Timestamp,
    pub head: Link,
    /// The latest time that the ledger has seen. It never goes back.
    pub now: Timestamp,
    /// Why the ledger spends nothing until an operator starts a new domain.
    pub fenced: Option<String>,
    pub snapshot: Option<Arc<Snapshot>>,
    /// Whether any prepared pass is waiting.
    pub(super) has_prepared: bool,
    /// The bytes that the transaction could write for agents.
    pub(super) room: u64,
}

impl Status {
    /// Reads the ledger's own row, which has no snapshot in it.
    pub(super) fn read(db: &mut dyn Db) -> Result<Self> {
        let sql = "SELECT domain, domain_since, head_seq, head_hash, clock, fenced,
                          (SELECT total FROM counters WHERE name = ?1) FROM ledger";
        let mut row = present(db.query_one(sql, params![HELD])?)?;
        Ok(Self {
            domain: row.text()?,
            domain_since: row.time()?,
            head: Link { seq: row.count()?, hash: row.parse()? },
            now: row.time()?,
            fenced: row.opt_text()?,
            snapshot: None,
            has_prepared: row.opt_int()? > Some(0),
            room: u64::MAX,
        })
    }

    /// Whether there is cause to look for the attempt's [`Leads`](super::Leads) before minting.
    pub fn may_have_leads(&self, attempt: &Attempt) -> bool {
        self.has_prepared || attempt.has_key()
    }
}

pub(super) struct Txn<'a> {
    db: &'a mut dyn Db,
    pub context: &'a Context,
    /// The clock as it read once the lock was held. `status.now` is never earlier.
    pub clock: Timestamp,
    pub status: Status,
    /// How many changes have been made so far.
    pub changes: u64,
    /// About how many bytes those changes store.
    pub written: u64,
    pub admitted: bool,
    /// Inserted at the commit, when it is known which one is last and carries the signature.
    records: Vec<(Link, String)>,
    counters: BTreeMap<String, i64>,
    /// The quotas that this transaction has charged, written once at the commit.
    pub charged: BTreeMap<String, Usage>,
}

impl<'a> Txn<'a> {
    /// Gives a new ledger its domain, or checks that an existing one is this gate's.
    pub(super) fn initialize(db: &mut dyn Db, context: &Context) -> Result<Status> {
        let key = context.options.key.public().id();
        db.begin()?;
        db.execute(
            "INSERT INTO ledger (id, gate_key, domain, domain_since, head_seq, head_hash, clock)
             SELECT 1, ?1, ?2, 0, 0, ?3, 0 WHERE NOT EXISTS (SELECT 1 FROM records) ON CONFLICT DO NOTHING",
            params![&key, &crate::random_id("dom"), &Digest::default().to_string()],
        )?;
        db.commit()?;
        db.refill_reserve();

        let mut txn = Txn::begin(db, context, None)?;
        let owner = present(txn.query_one("SELECT gate_key FROM ledger", &[])?)?.text()?;
        if owner != key {
            return Err(LedgerError::Refused(format!(
                "the ledger is signed by gate key {owner}, and this gate has {key}; restore the right key"
            )));
        }
        txn.commit()
    }

    /// `known` is what this process last committed.
    pub(super) fn begin(
        db: &'a mut dyn Db,
        context: &'a Context,
        known: Option<&Status>,
    ) -> Result<Self> {
        db.begin()?;
        // Sampled under the write lock: a pass may expire while we wait for it.
        let clock = context.options.clock.now();
        let mut status = Status::read(db)?;
        (status.now, status.room) = (status.now.max(clock), db.room()?);

        // A new domain is an operator's word that whatever was lost is accounted for.
        let same_era = known.filter(|known| {
            known.domain == status.domain || known.domain_since > status.domain_since
        });
        let moved_from = same_era.map(|known| known.head).filter(|head| *head != status.head);
        let known = known
            .filter(|known| known.domain == status.domain)
            .and_then(|known| known.snapshot.clone());
        let stored = db.query_one(
            "SELECT CASE WHEN sequence = ?2 THEN NULL ELSE body END FROM snapshots WHERE issuer = ?1",
            params![&context.options.issuer_id, known.as_ref().map(|snapshot| snapshot.sequence)],
        )?;
        status.snapshot = match stored.map(|mut row| row.opt_text()).transpose()? {
            Some(Some(body)) => Some(serde_json::from_str(&body)?),
            Some(None) => known,
            None => None,
        };
        let mut txn = Self {
            db,
            context,
            clock,
            status,
            changes: 0,
            written: 0,
            admitted: false,
            records: Vec::new(),
            counters: BTreeMap::new(),
            charged: BTreeMap::new(),
        };
        // A database can be restored, or fail over to a lagging standby, while the gate runs.
        if let Some(head) = moved_from {
            txn.check_witness(head)?;
        }
        Ok(txn)
    }

    pub(super) fn execute(&mut self, sql: &'static str, params: &[Param]) -> Result<()> {
        self.changes += 1;
        self.written += params.iter().map(Param::size).sum::<u64>();
        self.db.execute(sql, params)
    }

    pub(super) fn refill_reserve(&mut self) {
        self.db.refill_reserve();
    }

    pub(super) fn query(&mut self, sql: &'static str, params: &[Param]) -> Result<Vec<Row>> {
        self.db.query(sql, params)
    }

    pub(super) fn query_one(&mut self, sql: &'static str, params: &[Param]) -> Result<Option<Row>> {
        self.db.query_one(sql, params)
    }

    /// Whether the process `gate` is still delivering `receipt`.
    pub(super) fn presence(&mut self, gate: i64, receipt: u64) -> Result<Presence> {
        if gate != self.context.gate {
            return self.db.presence(gate);
        }
        Ok(if self.context.in_flight.contains(receipt) {
            Presence::Running
        } else {
            Presence::Ended
        })
    }

    /// The `seq` and `prev` of the next record.
    pub(super) fn next(&self) -> (u64, Digest) {
        (self.status.head.seq + 1, self.status.head.hash)
    }

    /// Chains on a record that was written for [`next`](Self::next).
    /// Refuses one that the verifier could not read, since it could never be taken out again.
    pub(super) fn append(&mut self, body: String) -> Result<u64> {
        let refused = |cause: &dyn ToString| {
            LedgerError::Refused(format!("its record would not verify: {}", cause.to_string()))
        };
        if body.len() > record::MAX_BYTES {
            return Err(refused(&"it is too long"));
        }
        json::check_written(&body, json::RECORD_DEPTH).map_err(|error| refused(&error))?;
        self.status.head = Link { seq: self.status.head.seq + 1, hash: Digest::of(&body) };
        self.written += body.len() as u64;
        self.records.push((self.status.head, body));
        self.changes += 1;
        Ok(self.status.head.seq)
    }

    /// The text of a record, which may be one of this transaction's.
    pub(super) fn record(&mut self, seq: u64) -> Result<String> {
        match self.records.iter().find(|(link, _)| link.seq == seq) {
            Some((_, body)) => Ok(body.clone()),
            None => {
                present(self.query_one("SELECT body FROM records WHERE seq = ?1", params![seq])?)?
                    .text()
            }
        }
    }

    pub(super) fn add_to_counter(&mut self, name: &str, change: i64) {
        *self.counters.entry(name.to_owned()).or_default() += change;
        self.changes += 1;
    }

    pub(super) fn counter(&mut self, name: &str) -> Result<i64> {
        let stored = self.query_one("SELECT total FROM counters WHERE name = ?1", params![name])?;
        Ok(stored.map_or(Ok(0), |mut row| row.int())? + self.counters.get(name).unwrap_or(&0))
    }

    pub(super) fn commit(self) -> Result<Status> {
        let Self { db, context, status, .. } = self;
        for (link, body) in self.records {
            // The last record's hash covers all before it.
            let signature =
                (link == status.head).then(|| context.options.key.sign(Purpose::Record, link.hash));
            db.execute(
                "INSERT INTO records (seq, at, hash, signature, body) VALUES (?1, ?2, ?3, ?4, ?5)",
                params![
                    link.seq,
                    status.now,
                    &link.hash.to_string(),
                    signature.as_ref(),
                    pack(body).as_slice()
                ],
            )?;
        }
        for (name, used) in &self.charged {
            db.execute(
                "INSERT INTO quotas (name, last_at, actions, bytes) VALUES (?1, ?2, ?3, ?4) ON CONFLICT (name)
                 DO UPDATE SET last_at = excluded.last_at, actions = excluded.actions, bytes = excluded.bytes",
                params![name, status.now, used.actions, used.bytes],
            )?;
        }
        for (name, change) in &self.counters {
            db.execute(
                "INSERT INTO counters (name, total) VALUES (?1, ?2)
                 ON CONFLICT (name) DO UPDATE SET total = counters.total + excluded.total",
                params![name, *change],
            )?;
        }
        if self.changes > 0 {
            db.execute(
                "UPDATE ledger SET head_seq = ?1, head_hash = ?2, clock = ?3",
                params![status.head.seq, &status.head.hash.to_string(), status.now],
            )?;
        }
        db.commit()?;
        Ok(status)
    }
}

//! The durable heart: nonces, quotas and receipts change together or not at all.
//!
//! One thread owns the write connection. It runs every waiting job in one transaction, and
//! answers none of them before that transaction has committed.

mod admission;
mod admit;
mod db;
mod effects;
mod packing;
mod parts;
mod postgres;
mod prepared;
mod presence;
mod reader;
mod refusals;
mod retention;
mod retry;
mod space;
mod sqlite;
mod txn;
mod upkeep;
mod writer;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub use self::admission::{Admission, Attempt, Effect, Offer, Outcome, Ruling};
use self::db::Result;
pub use self::db::{LedgerError, Location};
pub use self::effects::Unsettled;
pub use self::parts::{NotedParts, UploadKey};
pub use self::postgres::{PasswordSource, PostgresTarget};
pub use self::prepared::{PreparedCounts, PreparedLimits};
pub use self::reader::{Leads, Reader, StoredRecord};
pub use self::space::Space;
pub use self::txn::Status;
use self::writer::Writer;
use crate::record::Mode;
use crate::{Clock, Quota, SecretKey, Trust, reserve};

pub struct Options {
    pub location: Location,
    /// Signs the chain. A ledger keeps the key that it was created with.
    pub key: SecretKey,
    pub mode: Mode,
    /// The issuer whose snapshots this gate follows.
    pub issuer_id: String,
    pub trust: Arc<Trust>,
    pub quotas: HashMap<String, Quota>,
    pub clock: Arc<dyn Clock>,
    /// How long a transaction waits for the write lock.
    pub lock_timeout: Duration,
}

/// A handle to an open ledger. Dropping it commits the outcomes that are still queued.
pub struct Ledger {
    options: Arc<Options>,
    writer: Writer,
    readers: Arc<Mutex<Vec<Reader>>>,
    read_slots: Arc<Semaphore>,
    parts_noted: AtomicU64,
}

impl Ledger {
    const READERS: usize = 4;

    /// Opens the ledger, and creates it if there is none. Blocks.
    pub fn open(options: Options) -> Result<Self> {
        options.location.draw_on_reserve(reserve::FOR_A_COMMAND);
        let options = Arc::new(options);
        let writer = Writer::start(options.clone())?;
        Ok(Self {
            options,
            writer,
            readers: Arc::default(),
            read_slots: Arc::new(Semaphore::new(Self::READERS)),
            parts_noted: AtomicU64::default(),
        })
    }

    pub fn mode(&self) -> Mode {
        self.options.mode
    }

    /// The ledger as of this process's last commit.
    pub fn status(&self) -> Arc<Status> {
        self.writer.status()
    }

    /// Why the last write failed, unless one has succeeded since, or that the disk is too full.
    pub fn fault(&self) -> Option<LedgerError> {
        self.writer.fault().or_else(|| (self.status().room == 0).then(space::full))
    }

    /// Commits what is queued and stops writing. Blocks.
    pub fn close(&self) {
        self.writer.stop();
    }

    /// Runs `read` on a blocking thread with a pooled connection.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&mut Reader) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (options, readers) = (self.options.clone(), self.readers.clone());
        let work = async {
            let slot =
                self.read_slots.clone().acquire_owned().await.map_err(|_| LedgerError::Busy)?;
            let task = tokio::task::spawn_blocking(move || {
                let _slot = slot;
                with_reader(&options, &readers, read)
            });
            task.await.map_err(|error| LedgerError::Store(error.to_string()))?
        };
        let deadline = self.options.lock_timeout;
        tokio::time::timeout(deadline, work).await.unwrap_or(Err(LedgerError::Timeout(deadline)))
    }

    /// What might already authorize `attempt`: prepared passes, or an admission to join.
    pub async fn leads(&self, attempt: &Attempt) -> Result<Leads> {
        let (slot, claim, retry_claim) = (attempt.slot, attempt.claim, attempt.retry_claim);
        let read = move |reader: &mut Reader| reader.leads(slot, claim, retry_claim);
        match self.options.location {
            // In WAL mode this never waits, and takes less time than waking another thread.
            Location::Sqlite(_) => with_reader(&self.options, &self.readers, read),
            Location::Postgres(_) => self.read(read).await,
        }
    }
}

fn with_reader<T>(
    options: &Options,
    pool: &Mutex<Vec<Reader>>,
    read: impl FnOnce(&mut Reader) -> Result<T>,
) -> Result<T> {
    let pooled = pool.lock().pop();
    let mut reader = pooled.map_or_else(|| Reader::connect(&options.location), Ok)?;
    let value = read(&mut reader)?;
    pool.lock().push(reader);
    Ok(value)
}

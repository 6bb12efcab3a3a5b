//! Which parts of an upload a gate has acknowledged.
//!
//! Their bytes are in one gate's spool, and end with it. These notes outlast it, so that any gate
//! can tell a part that was lost from one that was never sent.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Ledger;
use super::db::{Result, params};
use super::txn::Txn;
use crate::{Digest, Holder};

const LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);
/// Old notes are removed once for this many new ones, which spreads the cost of finding them.
const TRIM_EVERY: u64 = 1000;

/// One holder's upload to one place.
#[derive(Clone, Copy, Debug)]
pub struct UploadKey {
    upload: i64,
    agent: i64,
}

impl UploadKey {
    pub fn new(holder: &Holder, place: &str) -> Self {
        let agent = Digest::of_parts(&[holder.workspace_id.as_bytes(), holder.agent_id.as_bytes()]);
        Self { upload: holder.claim(Digest::of(place)).short(), agent: agent.short() }
    }
}

/// The notes of one upload.
#[derive(Debug, Default)]
pub struct NotedParts(HashMap<i64, i64>);

impl NotedParts {
    /// The tag that `part` was last acknowledged with.
    pub fn tag(&self, part: &str) -> Option<i64> {
        self.0.get(&Digest::of(part).short()).copied()
    }
}

impl Ledger {
    /// Notes that `part` is now the bytes that `tag` stands for. An agent keeps its latest `limit`.
    pub async fn note_part(&self, key: UploadKey, part: &str, tag: i64, limit: u32) -> Result<()> {
        let part = Digest::of(part).short();
        let trim = self.parts_noted.fetch_add(1, Relaxed).is_multiple_of(TRIM_EVERY);
        let note = move |txn: &mut Txn| {
            txn.execute(
                "INSERT INTO parts (upload, part, tag, agent, at) VALUES (?1, ?2, ?3, ?4, ?5)
                 ON CONFLICT (upload, part) DO UPDATE SET tag = excluded.tag, at = excluded.at",
                params![key.upload, part, tag, key.agent, txn.status.now],
            )?;
            if trim { txn.trim_parts(limit.into()) } else { Ok(()) }
        };
        self.writer.run_for_agent(note).await
    }

    pub async fn noted_parts(&self, key: UploadKey) -> Result<NotedParts> {
        let since = self.status().now - LIFETIME;
        self.read(move |reader| reader.parts(key.upload, since)).await.map(NotedParts)
    }

    /// The upload is committed or discarded.
    pub async fn forget_parts(&self, key: UploadKey) -> Result<()> {
        let sql = "DELETE FROM parts WHERE upload = ?1";
        self.writer.run(move |txn| txn.execute(sql, params![key.upload])).await
    }
}

impl Txn<'_> {
    pub(super) fn trim_old_parts(&mut self) -> Result<()> {
        self.execute(
            "DELETE FROM parts WHERE (upload, part) IN (SELECT upload, part FROM parts WHERE at < ?1 LIMIT ?2)",
            params![self.status.now - LIFETIME, self.batch()],
        )
    }

    fn trim_parts(&mut self, limit: u64) -> Result<()> {
        self.trim_old_parts()?;
        let sql = "SELECT agent FROM parts GROUP BY agent HAVING count(*) > ?1";
        for mut row in self.query(sql, params![limit])? {
            self.execute(
                "DELETE FROM parts WHERE agent = ?1
                 AND at < (SELECT at FROM parts WHERE agent = ?1 ORDER BY at DESC LIMIT 1 OFFSET ?2)",
                params![row.int()?, limit],
            )?;
        }
        Ok(())
    }
}

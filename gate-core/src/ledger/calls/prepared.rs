//! Keeping and ending prepared passes.

use std::sync::Arc;

use crate::ledger::Ledger;
use crate::ledger::db::{pack, params};
use crate::ledger::error::Result;
use crate::ledger::reader::parse_prepared;
use crate::ledger::rules::facts::{Need, PreparedKey};
use crate::ledger::rules::prepared::{self, PreparedEnd, PreparedLimits};
use crate::{SignedPass, Verdict, VerifiedPass};

impl Ledger {
    /// Keeps `pass` for the request that matches it, if the limits leave room.
    pub async fn keep_prepared(
        &self,
        pass: &VerifiedPass,
        limits: PreparedLimits,
    ) -> Result<Result<(), Verdict>> {
        let (body, pass) = (Arc::from(pack(pass.signed().to_json()?)), pass.clone());
        self.options.trust.remember(&pass);
        let needs = prepared::keep_needs(&pass);
        self.writer
            .decide_for_agent(needs, move |batch| batch.keep_prepared(&pass, &body, limits))
            .await
    }

    /// Drops a waiting pass that no longer verifies, so that it cannot hide a good one.
    pub async fn discard_prepared(&self, signed: &SignedPass) -> Result<()> {
        let key = PreparedKey::of(signed.pass());
        let needs = vec![Need::Prepared(key.clone())];
        self.writer
            .decide(needs, move |batch| batch.end_prepared(&key, PreparedEnd::Superseded))
            .await
    }

    /// Ends a waiting pass for good: a copy in a header fails too. False if none has that id.
    pub async fn cancel_prepared(&self, pass_id: &str) -> Result<bool> {
        let pass_id = pass_id.to_owned();
        self.writer
            .upkeep(move |txn| {
                let found = txn
                    .query_one("SELECT body FROM prepared WHERE pass_id = ?1", params![&pass_id])?;
                let Some(mut row) = found else { return Ok(false) };
                let signed = parse_prepared(&row.text()?)?;
                txn.load(prepared::cancel_needs(signed.pass()).iter())?;
                txn.batch.cancel_prepared(&signed).map(|()| true)
            })
            .await
    }
}

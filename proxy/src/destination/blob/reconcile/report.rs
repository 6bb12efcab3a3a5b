//! What a run prints: findings on stdout, and on stderr the count of what it could not judge.

use std::collections::BTreeMap;
use std::io::{self, Write};

use anyhow::ensure;
use gate_core::printable;
use serde_json::json;

use super::judge::{Doubt, Judgement};
use crate::cli::output::Listing;

pub(super) struct Report {
    findings: Listing<4>,
    found: u64,
    /// How many blobs for each reason, and the first of them.
    unjudged: BTreeMap<Doubt, (u64, String)>,
}

impl Report {
    pub(super) fn new(json: bool) -> Self {
        let findings = Listing::new(json, ["FINDING", "BLOB", "RECEIPT", "DETAIL"]);
        Self { findings, found: 0, unjudged: BTreeMap::new() }
    }

    pub(super) fn add(
        &mut self,
        name: &str,
        receipt: Option<u64>,
        judgement: Judgement,
    ) -> anyhow::Result<()> {
        match judgement {
            Judgement::Agrees => {}
            Judgement::Unjudged(doubt) => {
                self.unjudged.entry(doubt).or_insert_with(|| (0, name.to_owned())).0 += 1;
            }
            Judgement::Differs(finding, detail) => {
                let item = json!({ "finding": finding, "blob": name, "receipt": receipt, "detail": detail });
                let receipt = receipt.map_or("-".to_owned(), |number| number.to_string());
                self.findings.add(&item, [&finding, &name, &receipt, &detail])?;
                self.found += 1;
            }
        }
        Ok(())
    }

    /// `compared` is the error that cut the run short, if one did.
    pub(super) fn finish(self, compared: anyhow::Result<()>) -> anyhow::Result<()> {
        let Self { findings, found, unjudged } = self;
        // What was found before an error stands, but an empty list would read as agreement.
        if compared.is_ok() || found > 0 {
            findings.finish(&match unjudged.values().map(|(count, _)| count).sum() {
                0u64 => "The container and the ledger agree.".to_owned(),
                count => format!("No difference was found, with {count} not judged."),
            })?;
        }
        for (doubt, (count, first)) in &unjudged {
            let (why, first) = (doubt.explanation(), printable(first));
            // A closed pipe here must not turn into a run that succeeded.
            let _ = writeln!(io::stderr(), "{count} not judged: {why} (first: {first})");
        }
        compared?;
        ensure!(found == 0, "the container and the ledger differ in {found} places");
        ensure!(
            !unjudged.keys().any(|doubt| doubt.fails_the_run()),
            "a blob that was not judged may have been written around the gate"
        );
        Ok(())
    }
}

//! `reconcile`: compares what a container holds with what the ledger admitted.

mod fetch;
mod history;
mod judge;
mod report;

use std::collections::HashSet;

use anyhow::{Context, anyhow};
use clap::Args;
use gate_core::evidence::Scan;

use self::history::History;
use self::judge::{Comparison, Doubt};
use self::report::Report;
use crate::cli::{ConfigFile, block_on};
use crate::destination::blob::protocol::Place;
use crate::destination::blob::upstream::Upstream;
use crate::service::state::State;

/// Exits 1 if anything is found. Writes in flight can show up; run it again to be sure.
#[derive(Args)]
pub struct Reconcile {
    /// CONTAINER, or ACCOUNT/CONTAINER if several accounts are configured
    container: String,
    /// Only blobs whose name starts with this
    #[arg(long, default_value = "", hide_default_value = true)]
    prefix: String,
    /// Hash every blob, and not only those whose ETag the ledger does not know
    #[arg(long)]
    deep: bool,
    #[command(flatten)]
    file: ConfigFile,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

impl Reconcile {
    pub fn run(self) -> anyhow::Result<()> {
        let config = self.file.gate()?;
        let (account, container) = match (self.container.split_once('/'), &config.accounts[..]) {
            (Some(named), _) => named,
            (None, [only]) => (only.name.as_str(), self.container.as_str()),
            (None, _) => {
                return Err(anyhow!("several accounts are configured; write ACCOUNT/CONTAINER"));
            }
        };
        let place = Place::parse(account, container)
            .ok()
            .filter(|place| place.name.is_empty() && !place.container.is_empty());
        let place = place.with_context(|| format!("{container:?} is not a container name"))?;
        let mut problems = config.source.problems();
        let upstream = Upstream::load(&config, &mut problems);
        let upstream = problems.finish(Some(upstream))?;
        let history = History::read(
            Scan::new(&mut State::of(&config).reader()?, 0)?,
            &format!("{account}/{container}"),
            &self.prefix,
        )?;
        let mut report = Report::new(self.json);
        let compared = block_on(self.compare(&upstream, &place, &history, &mut report));
        report.finish(compared)
    }

    async fn compare(
        &self,
        upstream: &Upstream,
        container: &Place,
        history: &History,
        report: &mut Report,
    ) -> anyhow::Result<()> {
        let (mut marker, mut seen) = (Some(String::new()), HashSet::new());
        while let Some(from) = marker {
            let page = fetch::page(upstream, container, &self.prefix, &from).await;
            let blobs;
            (blobs, marker) = page.context("cannot list the container")?;
            for blob in &blobs {
                let comparison = Comparison::new(blob, history);
                seen.extend(comparison.accounts_for());
                let content = if !comparison.wants_content(self.deep) {
                    None
                } else if blob.archived {
                    Some(Err(Doubt::Archived))
                } else if blob.customer_key {
                    Some(Err(Doubt::CustomerKey))
                } else {
                    Some(fetch::digest(upstream, container, blob).await?.ok_or(Doubt::Unreadable))
                };
                report.add(&blob.name, comparison.receipt(), comparison.judge(content))?;
            }
        }
        judge::absent(history, &seen, &self.prefix)
            .try_for_each(|(name, receipt, judgement)| report.add(name, Some(receipt), judgement))
    }
}

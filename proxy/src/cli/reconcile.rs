//! `reconcile`: compares what a container holds with what the ledger admitted.

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use gate_core::evidence::{Receipt, Scan};
use gate_core::record::EffectState;
use gate_core::{Timestamp, named_enum};
use serde_json::json;

use super::output::Listing;
use super::{ConfigFile, block_on};
use crate::azure::listing::{self, Listed};
use crate::azure::{Outgoing, Place, is_about_whole_blob};
use crate::config::Config;
use crate::state::State;
use crate::upstream::Upstream;

const MAX_PAGE_BYTES: usize = 64 << 20;

/// Exits 1 if anything is found. Writes in flight can show up; run it again to be sure.
#[derive(Args)]
pub(super) struct Reconcile {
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

named_enum! {
    enum Finding {
        /// Written around the gate.
        Unreceipted = "unreceipted",
        ContentDiffers = "content_differs",
        /// Deleted around the gate.
        Missing = "missing",
    }
}

/// What the ledger knows about one blob since it was last deleted.
#[derive(Default)]
struct Expected {
    receipt: u64,
    /// The ETags that admitted writes got. Concurrent writes may land in any order.
    etags: HashSet<String>,
    /// The digest of the last whole upload, unless something changed the content after it.
    content: Option<String>,
    /// The digests of uploads that may have landed without an answer.
    unconfirmed: HashSet<String>,
    exists: bool,
}

#[derive(Default)]
struct History {
    blobs: BTreeMap<String, Expected>,
    /// Nothing is known about writes before this.
    pruned_until: Option<Timestamp>,
}

impl Reconcile {
    pub(super) fn run(self) -> anyhow::Result<()> {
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
        let history = self.history(&config, &format!("{account}/{container}"))?;
        let found = block_on(self.compare(&upstream, &place, history))?;
        ensure!(found == 0, "the container and the ledger differ in {found} places");
        Ok(())
    }

    fn history(&self, config: &Config, target: &str) -> anyhow::Result<History> {
        let mut reader = State::of(config).reader()?;
        let mut scan = Scan::new(&mut reader, 0)?;
        let mut history = History {
            pruned_until: scan.checkpoint.as_ref().map(|(checkpoint, _)| checkpoint.pruned_until),
            ..History::default()
        };
        let mut awaiting = HashMap::new();
        while let Some(record) = scan.next_record()? {
            if let Some(receipt) = record.receipt()? {
                let action = &receipt.action;
                let relevant = action.target == target
                    && action.category != "read"
                    && (action.subject.is_empty() || action.subject.starts_with(&self.prefix));
                if relevant
                    && history.apply(&receipt)
                    && let Some((_, Some(last))) = record.effect
                {
                    awaiting.insert(last, action.subject.clone());
                }
            } else if let Some(name) = awaiting.remove(&record.link.seq) {
                let etag = record
                    .outcome()?
                    .and_then(|outcome| Some(outcome.answer?.etag()?.trim_matches('"').to_owned()));
                history.blobs.entry(name).or_default().etags.extend(etag);
            }
        }
        Ok(history)
    }

    async fn compare(
        &self,
        upstream: &Upstream,
        place: &Place,
        mut history: History,
    ) -> anyhow::Result<u64> {
        let mut listing = Listing::new(self.json, ["FINDING", "BLOB", "RECEIPT", "DETAIL"]);
        let mut report = |finding: Finding, name: &str, receipt: Option<u64>, detail: &str| {
            let item =
                json!({ "finding": finding, "blob": name, "receipt": receipt, "detail": detail });
            listing.add(
                &item,
                [
                    &finding,
                    &name,
                    &receipt.map_or("-".to_owned(), |number| number.to_string()),
                    &detail,
                ],
            )
        };
        let mut marker = Some(String::new());
        while let Some(from) = marker {
            let query = [
                ("restype", "container"),
                ("comp", "list"),
                ("prefix", &self.prefix),
                ("marker", &from),
            ];
            let query: Vec<_> = query.into_iter().filter(|(_, value)| !value.is_empty()).collect();
            let mut response = upstream
                .read(Outgoing::read("GET", place, &query))
                .await
                .map_err(|error| anyhow!("cannot list the container: {error}"))?;
            ensure!(
                response.status() == 200,
                "cannot list the container: {} {}",
                response.status(),
                response.header("x-ms-error-code").unwrap_or_default()
            );
            let blobs;
            (blobs, marker) = listing::parse_page(
                &response.body.bytes(MAX_PAGE_BYTES).await.map_err(|error| anyhow!(error))?,
            )?;
            for blob in blobs {
                let expected = history.blobs.remove(&blob.name);
                if let Some((finding, detail)) = self
                    .judge(upstream, place, &blob, expected.as_ref(), history.pruned_until)
                    .await?
                {
                    report(finding, &blob.name, expected.map(|expected| expected.receipt), detail)?;
                }
            }
        }
        for (name, expected) in history.blobs.iter().filter(|(_, expected)| expected.exists) {
            report(
                Finding::Missing,
                name,
                Some(expected.receipt),
                "written through the gate, and gone without an admitted delete",
            )?;
        }
        listing.finish("The container and the ledger agree.")
    }

    async fn judge(
        &self,
        upstream: &Upstream,
        container: &Place,
        blob: &Listed,
        expected: Option<&Expected>,
        pruned_until: Option<Timestamp>,
    ) -> anyhow::Result<Option<(Finding, &'static str)>> {
        let modified = httpdate::parse_http_date(&blob.last_modified).ok().map(Timestamp::from);
        let before_retention =
            modified.zip(pruned_until).is_some_and(|(modified, pruned)| modified <= pruned);
        let Some(expected) = expected else {
            return Ok((!before_retention)
                .then_some((Finding::Unreceipted, "no admission wrote this blob")));
        };
        let known = expected.etags.contains(&blob.etag) || before_retention;
        let comparable = expected.content.is_some() || !expected.unconfirmed.is_empty();
        if comparable && (self.deep || !known) {
            let place = Place { name: blob.name.clone(), ..container.clone() };
            let digest = upstream.content_digest(&place, &format!("\"{}\"", blob.etag)).await;
            let digest = digest.map_err(|error| anyhow!("{:?}: {error}", blob.name))?.to_string();
            if expected.unconfirmed.contains(&digest) {
                return Ok(None);
            }
            if expected.content.as_ref().is_some_and(|content| *content != digest) {
                return Ok(Some((
                    Finding::ContentDiffers,
                    "the content is not what was last admitted",
                )));
            }
        }
        Ok((!known)
            .then_some((Finding::Unreceipted, "changed by a write that no admission accounts for")))
    }
}

impl History {
    /// Returns whether the receipt's ETag belongs to its blob.
    fn apply(&mut self, Receipt { receipt, action, state, .. }: &Receipt) -> bool {
        let certain = match state {
            Some(EffectState::Delivered | EffectState::Verified) => true,
            Some(EffectState::Admitted | EffectState::Pending | EffectState::Unresolved) => false,
            Some(EffectState::Rejected | EffectState::NotApplied) | None => return false,
        };
        if action.subject.is_empty() {
            if action.operation == "delete_container" && certain {
                self.blobs.clear();
            }
            return false;
        }
        let blob = self.blobs.entry(action.subject.clone()).or_default();
        blob.receipt = *receipt;

        let digest = Some(action.body_sha256().to_owned())
            .filter(|_| action.entry("headers", "x-ms-blob-type") == Some("BlockBlob"));
        match &*action.operation {
            "delete_blob" | "set_blob_expiry" if is_about_whole_blob(action) => blob.exists = false,
            "put_blob" if certain => (blob.content, blob.exists) = (digest, true),
            "put_blob" => blob.unconfirmed.extend(digest),
            operation if action.entry("source", "name").is_some() || operation == "unsupported" => {
                (blob.content, blob.exists) =
                    (None, blob.exists || (certain && operation != "unsupported"));
            }
            _ => {}
        }
        true
    }
}

//! `trail`: what operators changed, when and who.

use std::fs::File;
use std::io::{BufReader, BufWriter, Write};
use std::path::PathBuf;

use anyhow::anyhow;
use clap::Subcommand;
use gate_core::PublicKey;
use gate_core::files::FileError;
use gate_core::record::Link;
use issuer::{Store, TrailEntry};
use serde_json::{Map, Value};

use super::output::{self, Listing};
use super::{ConfigFile, say};
use crate::config::AnyConfig;

const PAGE: u32 = 500;

#[derive(Subcommand)]
pub(super) enum Trail {
    /// List what operators did, oldest first
    List {
        #[command(flatten)]
        file: ConfigFile,
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Print the issuer's trail as JSON Lines, ending with a signed head
    Export(ConfigFile),
    /// Check exports, with nothing but the issuer's public keys
    Verify {
        /// The exports, oldest first. Each must hold all of the one before
        #[arg(value_name = "FILE", required = true)]
        files: Vec<PathBuf>,
        /// The issuer's public keys; repeat it to accept any of several
        #[arg(long, value_name = "PEM", required = true)]
        key: Vec<PathBuf>,
    },
}

impl Trail {
    pub(super) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::List { file, json } => list(&file, json),
            Self::Export(file) => export(&file.issuer(false)?),
            Self::Verify { files, key } => verify(&files, &key),
        }
    }
}

/// Records a policy that kept a gate or an issuer service from starting.
pub(super) fn note_failed_start(file: &ConfigFile) {
    let settings = match file.any() {
        Ok(AnyConfig::Gate(gate)) => gate.issuer_settings(),
        Ok(AnyConfig::Service(it)) => it.issuer.settings(&it.source, &it.review, None),
        Err(_) => None,
    };
    // Before the first start there is no state, and a failed start makes none.
    if let Some(settings) = settings
        && let Some(refusal) = settings.refusal()
        && let Ok(store) = file.issuer(false)
        && let Err(error) = store.note_refused_policy(&refusal)
    {
        output::report(&anyhow!("cannot add this failure to the trail: {error}"));
    }
}

/// Returns where the chain ends.
fn each_entry(
    store: &Store,
    mut visit: impl FnMut(&TrailEntry) -> anyhow::Result<()>,
) -> anyhow::Result<Link> {
    let mut last = Link::default();
    loop {
        let page = store.trail(last.seq, PAGE)?;
        page.iter().try_for_each(&mut visit)?;
        let Some(entry) = page.last() else { return Ok(last) };
        last = entry.link();
    }
}

fn list(file: &ConfigFile, json: bool) -> anyhow::Result<()> {
    let mut listing = Listing::new(json, ["ENTRY", "TIME", "BY", "VIA", "WHAT", "DETAIL"]);
    each_entry(&file.issuer(false)?, |entry| {
        let TrailEntry { seq, at, by, via, kind, detail, .. } = entry;
        listing.add(entry, [seq, at, by, via, kind, &in_words(detail)])
    })?;
    listing.finish("No entries.").map(drop)
}

fn in_words(detail: &Map<String, Value>) -> String {
    let words = detail.iter().map(|(name, value)| match value {
        Value::String(text) => format!("{name}={text}"),
        Value::Array(files) => {
            let names: Vec<_> = files.iter().filter_map(|file| file["name"].as_str()).collect();
            format!("{name}={}", names.join(","))
        }
        other => format!("{name}={other}"),
    });
    words.collect::<Vec<_>>().join(" ")
}

fn export(store: &Store) -> anyhow::Result<()> {
    let mut out = BufWriter::new(std::io::stdout());
    let last = each_entry(store, |entry| Ok(writeln!(out, "{}", output::json(entry, false)?)?))?;
    writeln!(out, "{}", output::json(&store.trail_head(last)?, false)?)?;
    Ok(out.flush()?)
}

fn verify(files: &[PathBuf], key_files: &[PathBuf]) -> anyhow::Result<()> {
    let keys = key_files.iter().map(|path| PublicKey::load_all(path));
    let keys = keys.collect::<Result<Vec<_>, _>>()?.concat();
    let mut last = None;
    for path in files {
        let export = BufReader::new(File::open(path).map_err(FileError::at(path))?);
        let verified = issuer::verify_trail(export, &keys, last);
        last = Some(verified.map_err(|why| anyhow!("{}: {why}", path.display()))?);
    }
    let Link { seq, hash } = last.unwrap_or_default();
    say!("ok: {seq} entries; the trail ends at {hash}")
}

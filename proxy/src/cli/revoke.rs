//! `revoke`: makes or lifts a revocation, and says what that comes to.

mod search;

use std::collections::BTreeSet;

use anyhow::ensure;
use clap::{ArgGroup, Args};
use gate_core::record::Mode;
use gate_core::{Digest, is_identifier, printable};
use issuer::{Revocation, Store};

use self::search::search;
use super::operator::Operator;
use super::{ConfigFile, output, say};
use crate::config::AnyConfig;

const NAMES_SHOWN: usize = 20;

#[derive(Args)]
#[command(group(ArgGroup::new("what").required(true)))]
pub(super) struct Revoke {
    /// One pass, by its id
    #[arg(long, value_name = "ID", group = "what")]
    pass: Option<String>,
    /// One action, by its fingerprint, whatever pass it comes with
    #[arg(long, value_name = "HEX", group = "what")]
    fingerprint: Option<Digest>,
    /// Everything that this agent does, in any workspace. A * stands for any text: 'report-*'
    #[arg(long, value_name = "ID", group = "what")]
    agent: Option<String>,
    /// Stop everything. Passes made until now stay dead when it is lifted
    #[arg(long, group = "what")]
    all: bool,
    /// Print what is revoked, as JSON
    #[arg(long, group = "what", conflicts_with = "lift")]
    list: bool,
    /// Take that revocation back
    #[arg(long)]
    lift: bool,
    #[command(flatten)]
    operator: Operator,
    #[command(flatten)]
    file: ConfigFile,
}

impl Revoke {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let (config, store) = (self.file.any()?, self.file.issuer_as(&self.operator, false)?);
        let id = self.pass.as_ref().or(self.agent.as_ref());
        ensure!(
            id.is_none_or(|id| is_identifier(id)),
            "an id is 1 to 256 bytes with no control character"
        );
        let revocation = (self.pass.map(Revocation::Pass))
            .or(self.fingerprint.map(Revocation::Fingerprint))
            .or(self.agent.map(Revocation::Agent))
            .or(self.all.then_some(Revocation::Everything));
        match revocation {
            None => say!("{}", output::json(&store.revocations()?, true)?),
            Some(revocation) if self.lift => lift(&store, &revocation),
            Some(revocation) => revoke(&store, &config, &revocation),
        }
    }
}

fn lift(store: &Store, revocation: &Revocation) -> anyhow::Result<()> {
    store.lift(revocation)?;
    say!("Lifted.")?;
    let left = store.revocations()?;
    if let Revocation::Agent(id) = revocation {
        let covering = left.naming_agent(id).map(|wider| (wider, "covers it"));
        let within = revocation.alone();
        let narrower = left.agents.iter().filter(|other| within.covers_agent(other));
        for (other, how) in
            covering.chain(narrower.map(|other| (&**other, "it covered"))).take(NAMES_SHOWN)
        {
            say!("Still revoked: {}, which {how}.", printable(other))?;
        }
    }
    if left.everything {
        say!("Everything is still stopped, until `zerogate revoke --all --lift`.")?;
    }
    Ok(())
}

fn revoke(store: &Store, config: &AnyConfig, revocation: &Revocation) -> anyhow::Result<()> {
    store.revoke(revocation)?;
    let gate = match config {
        AnyConfig::Gate(gate) => Some(&**gate),
        AnyConfig::Service(_) => None,
    };
    if gate.is_some_and(|gate| gate.mode == Mode::Shadow) {
        say!("Recorded, but this gate is in shadow mode: it stops nothing until it enforces.")?;
    } else {
        say!(
            "Revoked. Connected gates obey within a second, and cut-off ones when their lease ends."
        )?;
    }
    if gate.is_none() {
        say!("A gate in shadow mode stops nothing, and this issuer cannot tell which are.")?;
        if matches!(revocation, Revocation::Agent(id) if id.contains('*')) {
            say!("A gate too old for patterns stops only agents that have asked for a pass here.")?;
        }
    }
    let (what, hint) = match revocation {
        Revocation::Agent(_) => ("agent", "Check its spelling."),
        Revocation::Pass(_) => ("pass", "Check the id, in which a * is no pattern."),
        Revocation::Fingerprint(_) => ("action", "Check the fingerprint."),
        Revocation::Everything => return Ok(()),
    };
    match search(store, gate, revocation) {
        // The revocation stands, so the command has not failed.
        Err(error) => say!("Cannot tell what it matches: {}", printable(&error.to_string())),
        Ok(found) if found.agents.is_empty() => {
            say!("It matches no {what} seen here so far, and holds for any that appears. {hint}")
        }
        Ok(found) => {
            let whole = matches!(revocation, Revocation::Agent(_));
            say_names(if whole { "Matches the agents" } else { "Belongs to" }, &found.agents)?;
            say_names("Matches the passes", &found.passes)?;
            say_names("Matches the reviews", &found.reviews)
        }
    }
}

fn say_names(title: &str, names: &BTreeSet<String>) -> anyhow::Result<()> {
    let shown: Vec<_> = names.iter().take(NAMES_SHOWN).map(|name| printable(name)).collect();
    match names.len() - shown.len() {
        _ if names.is_empty() => Ok(()),
        0 => say!("{title}: {}", shown.join(", ")),
        more => say!("{title}: {} and {more} more", shown.join(", ")),
    }
}

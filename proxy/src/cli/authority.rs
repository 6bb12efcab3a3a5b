//! `revoke`, `facts` and `issuer`: an operator's changes, which a running issuer picks up.

use anyhow::{bail, ensure};
use clap::{ArgGroup, Args, Subcommand};
use gate_core::{Digest, is_identifier};
use issuer::Revocation;
use serde_json::json;

use super::output::{self, Listing};
use super::{ConfigFile, say};
use crate::config::AnyConfig;

#[derive(Args)]
#[command(group(ArgGroup::new("what").required(true)))]
pub(super) struct Revoke {
    /// One pass, by its id
    #[arg(long, value_name = "ID", group = "what")]
    pass: Option<String>,
    /// One action, by its fingerprint, whatever pass it comes with
    #[arg(long, value_name = "HEX", group = "what")]
    fingerprint: Option<Digest>,
    /// Everything that this agent does, in any workspace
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
    file: ConfigFile,
}

impl Revoke {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let store = self.file.issuer(false)?;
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
            Some(revocation) if self.lift => {
                say!("{}", store.lift(&revocation).map(|()| "Lifted.")?)
            }
            Some(revocation) => {
                store.revoke(&revocation)?;
                say!(
                    "Revoked. Connected gates obey within a second, and cut-off ones when their lease ends."
                )
            }
        }
    }
}

#[derive(Subcommand)]
pub(super) enum Facts {
    /// Set a fact. Passes made before the change become state_changed
    Set {
        /// Letters, digits, _, - and .
        name: String,
        /// Any text
        value: String,
        #[command(flatten)]
        file: ConfigFile,
    },
    /// Remove a fact
    Unset {
        /// The fact's name
        name: String,
        #[command(flatten)]
        file: ConfigFile,
    },
    /// Print the facts, as JSON
    List(ConfigFile),
}

impl Facts {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let (file, change) = match self {
            Self::Set { name, value, file } => (file, Some((name, Some(value)))),
            Self::Unset { name, file } => (file, Some((name, None))),
            Self::List(file) => (file, None),
        };
        let store = file.issuer(false)?;
        if let Some((name, value)) = change {
            store.set_fact(&name, value.as_deref())?;
        }
        say!("{}", output::json(&store.facts()?, true)?)
    }
}

#[derive(Subcommand)]
pub(super) enum Issuer {
    /// Serve the issuer's HTTPS API
    Serve(ConfigFile),
    /// Create the issuer's state and first key if there is none, and print its public keys
    Init(ConfigFile),
    /// Rotate the signing key
    #[command(subcommand)]
    Keys(Keys),
}

#[derive(Subcommand)]
pub(super) enum Keys {
    /// List the keys and their states
    List {
        #[command(flatten)]
        file: ConfigFile,
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Make a standby key, and print its id. Give gates the new issuer.pub.pem before activating it
    Add(ConfigFile),
    /// Sign with a standby key. Passes under the old one stay valid
    Activate(KeyRef),
    /// Have every gate refuse what a standby key signed
    Withdraw(KeyRef),
}

#[derive(Args)]
pub(super) struct KeyRef {
    /// The key's id
    id: String,
    #[command(flatten)]
    file: ConfigFile,
}

impl Issuer {
    pub(super) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Serve(file) => match file.any()? {
                AnyConfig::Service(config) => crate::issuer_service::serve(&config),
                AnyConfig::Gate(_) => {
                    bail!("this is a gate's file; an issuer service's has listen.api")
                }
            },
            Self::Init(file) => say!(
                "{}",
                gate_core::files::read_text(&file.issuer(true)?.public_keys_file())?.trim_end()
            ),
            Self::Keys(Keys::Add(file)) => say!("{}", file.issuer(false)?.add_key()?),
            Self::Keys(Keys::Activate(KeyRef { id, file })) => {
                say!("{}", file.issuer(false)?.activate_key(&id).map(|()| "Activated.")?)
            }
            Self::Keys(Keys::Withdraw(KeyRef { id, file })) => {
                say!("{}", file.issuer(false)?.withdraw_key(&id).map(|()| "Withdrawn.")?)
            }
            Self::Keys(Keys::List { file, json }) => {
                let mut listing = Listing::new(json, ["ID", "STATE", "CREATED"]);
                for key in file.issuer(false)?.keys()? {
                    let (id, state, created_at) = (key.public.id(), key.state, key.created_at);
                    listing.add(
                        &json!({ "id": id, "state": state, "created_at": created_at, "pem": key.public.to_pem()? }),
                        [&id, &state, &created_at],
                    )?;
                }
                listing.finish("No keys.").map(drop)
            }
        }
    }
}

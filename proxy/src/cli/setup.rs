//! `init` and `check`.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::Args;
use gate_core::files;

use super::{ConfigFile, say};
use crate::config::AnyConfig;
use crate::gate::Egress;
use crate::issuer_service;
use crate::run::{self, IssuerInputs};

/// The key that every Azurite has. It is public, and opens nothing else.
const EMULATOR_KEY: &str =
    "Eby8vdM02xNOcqFlqUwJPLlmEtlCDXJ1OUzFT50uSRZ6IFsuFq2UVErCz4I6tq/K1SZFPTOtr/KBHBeksoGMGw==\n";

#[derive(Args)]
pub(super) struct Init {
    /// The folder to write into
    #[arg(default_value = ".")]
    dir: PathBuf,
}

impl Init {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let [config, policy, key] = ["zerogate.toml", "policies/starter.cedar", "azure.key"]
            .map(|name| self.dir.join(name));
        for path in [&config, &policy] {
            ensure!(!path.exists(), "{} exists already; nothing was written", path.display());
        }
        fs::create_dir_all(files::folder_of(&policy))
            .with_context(|| format!("cannot create {}", self.dir.display()))?;
        files::write_public(&config, include_str!("starter.toml"))?;
        files::write_public(&policy, include_str!("../../../policies/starter/starter.cedar"))?;
        say!("Wrote {} and {}.", config.display(), policy.display())?;
        if !key.exists() {
            files::write_secret(&key, EMULATOR_KEY)?;
            say!("Wrote {} with Azurite's public development key.", key.display())?;
        }
        say!("Next: zerogate check --config {0}, then zerogate run --config {0}", config.display())
    }
}

pub(super) fn check(file: &ConfigFile) -> anyhow::Result<()> {
    let (role, hosted) = match file.any()? {
        AnyConfig::Service(config) => {
            ("an issuer service".to_owned(), Some(issuer_service::Inputs::load(&config)?.hosted))
        }
        AnyConfig::Gate(config) => {
            let inputs = run::Inputs::load(&config)?;
            // Before the first start there is no CA to load.
            if let Some(warning) = Egress::load(&config).ok().and_then(|egress| egress.warning()) {
                say!("warning: {warning}")?;
            }
            match (format!("a gate in {} mode", config.mode), inputs.issuer) {
                (role, IssuerInputs::Hosted(hosted)) => (role, Some(*hosted)),
                (role, IssuerInputs::Remote(_)) => (role, None),
            }
        }
    };
    let Some(hosted) = hosted else { return say!("ok: {role}, with a remote issuer") };
    for warning in hosted.policy.warnings().iter().chain(&hosted.policy.gaps()) {
        say!("warning: {warning}")?;
    }
    say!("ok: {role}; policies: {}, digest {}", hosted.policy.count(), hosted.policy.digest())
}

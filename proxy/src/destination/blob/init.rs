//! `init`: a configuration and a policy for a local Azurite.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::Args;
use gate_core::files;

use crate::cli::output::say;

/// The key that every Azurite has. It is public, and opens nothing else.
const EMULATOR_KEY: &str =
    "Eby8vdM02xNOcqFlqUwJPLlmEtlCDXJ1OUzFT50uSRZ6IFsuFq2UVErCz4I6tq/K1SZFPTOtr/KBHBeksoGMGw==\n";

#[derive(Args)]
pub struct Init {
    /// The folder to write into
    #[arg(default_value = ".")]
    dir: PathBuf,
}

impl Init {
    pub fn run(self) -> anyhow::Result<()> {
        let [config, policy, key] = ["zerogate.toml", "policies/starter.cedar", "azure.key"]
            .map(|name| self.dir.join(name));
        for path in [&config, &policy] {
            ensure!(!path.exists(), "{} exists already; nothing was written", path.display());
        }
        fs::create_dir_all(files::folder_of(&policy))
            .with_context(|| format!("cannot create {}", self.dir.display()))?;
        files::write_public(&config, include_str!("starter.toml"))?;
        files::write_public(&policy, include_str!("../../../../policies/starter/starter.cedar"))?;
        say!("Wrote {} and {}.", config.display(), policy.display())?;
        if !key.exists() {
            files::write_secret(&key, EMULATOR_KEY)?;
            say!("Wrote {} with Azurite's public development key.", key.display())?;
        }
        say!("Next: zerogate check --config {0}, then zerogate run --config {0}", config.display())
    }
}

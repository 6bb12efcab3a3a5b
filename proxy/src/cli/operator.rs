//! Who runs a command that leaves a record.

use anyhow::ensure;
use clap::Args;
use gate_core::is_identifier;

/// The name is the operator's own word. Access to the state folder is what gives the authority.
#[derive(Args, Default)]
pub(crate) struct Operator {
    /// Your name, for the record [default: the OS user]
    #[arg(long, value_name = "NAME", env = "ZEROGATE_OPERATOR")]
    operator: Option<String>,
}

impl Operator {
    /// The flag or its variable, then the OS user, then the uid.
    pub(crate) fn name(&self) -> anyhow::Result<String> {
        // A template that leaves the variable empty must not keep anyone from stopping the gate.
        let Some(name) = self.operator.as_ref().filter(|name| !name.is_empty()) else {
            return Ok(issuer::process_user());
        };
        ensure!(is_identifier(name), "--operator is 1 to 256 bytes with no control character");
        Ok(name.clone())
    }
}

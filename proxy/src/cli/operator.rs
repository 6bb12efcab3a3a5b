//! Who runs a command that leaves a record.

use std::os::unix::fs::MetadataExt;

use anyhow::{Context, ensure};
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
        if let Some(name) = self.operator.as_ref().filter(|name| !name.is_empty()) {
            ensure!(is_identifier(name), "--operator is 1 to 256 bytes with no control character");
            return Ok(name.clone());
        }
        let mut from_login = ["USER", "LOGNAME"].iter().filter_map(|name| std::env::var(name).ok());
        if let Some(user) = from_login.find(|user| is_identifier(user)) {
            return Ok(user);
        }
        let process = std::fs::metadata("/proc/self");
        let uid = process.context("cannot tell who you are; give --operator")?.uid();
        Ok(user_with(uid).unwrap_or_else(|| format!("uid {uid}")))
    }
}

fn user_with(uid: u32) -> Option<String> {
    let (users, uid) = (std::fs::read_to_string("/etc/passwd").ok()?, uid.to_string());
    let entry = users.lines().find(|entry| entry.split(':').nth(2) == Some(&uid))?;
    entry.split(':').next().filter(|user| is_identifier(user)).map(str::to_owned)
}

//! Who makes a change, as the trail names them.

use std::os::unix::fs::MetadataExt;

use gate_core::{is_identifier, named_enum};

named_enum! {
    /// How a change reached the issuer, and so how far its name can be believed.
    #[non_exhaustive]
    pub enum Via {
        /// The name is the word of someone who can open the state folder.
        Command = "command",
        /// The name signed in with its token.
        Console = "console",
        /// The process acted by itself, and the name is the user that it runs as.
        Process = "process",
    }
}

#[derive(Clone, Debug)]
pub struct Actor {
    pub(crate) name: String,
    pub(crate) via: Via,
}

impl Actor {
    pub fn new(name: impl Into<String>, via: Via) -> Self {
        Self { name: name.into(), via }
    }
}

/// Whom this process runs for: `ZEROGATE_OPERATOR`, then the OS user, then the uid.
pub fn process_user() -> String {
    let variables = ["ZEROGATE_OPERATOR", "USER", "LOGNAME"];
    let mut names = variables.iter().filter_map(|variable| std::env::var(variable).ok());
    let by_uid = || {
        let uid = std::fs::metadata("/proc/self").ok()?.uid().to_string();
        Some(user_with(&uid).unwrap_or_else(|| format!("uid {uid}")))
    };
    names.find(|name| is_identifier(name)).or_else(by_uid).unwrap_or_else(|| "unknown".into())
}

fn user_with(uid: &str) -> Option<String> {
    let users = std::fs::read_to_string("/etc/passwd").ok()?;
    let entry = users.lines().find(|entry| entry.split(':').nth(2) == Some(uid))?;
    entry.split(':').next().filter(|user| is_identifier(user)).map(str::to_owned)
}

//! How the ledger fails.

use std::time::Duration;

#[derive(Clone, Debug, thiserror::Error)]
pub enum LedgerError {
    #[error("cannot open the ledger {place}: {cause}")]
    Open { place: String, cause: String },
    #[error("the ledger's database failed: {0}")]
    Store(String),
    #[error("the ledger holds a damaged value: {0}")]
    Damaged(String),
    #[error("the ledger did not answer within {0:?}")]
    Timeout(Duration),
    #[error("the ledger's queue is full")]
    Busy,
    #[error("{0}")]
    Refused(String),
}

impl LedgerError {
    /// Whether it is about what one job brought or read, and the database itself is sound.
    pub(super) fn is_about_data(&self) -> bool {
        matches!(self, Self::Damaged(_) | Self::Refused(_))
    }
}

impl From<serde_json::Error> for LedgerError {
    fn from(error: serde_json::Error) -> Self {
        Self::Damaged(error.to_string())
    }
}

pub(super) type Result<T, E = LedgerError> = std::result::Result<T, E>;

pub(super) fn present<T>(value: Option<T>) -> Result<T> {
    value.ok_or_else(|| LedgerError::Damaged("a row or value is missing".into()))
}

pub(super) fn disk_full() -> LedgerError {
    LedgerError::Refused(
        "the ledger's disk is down to its reserve; free some space, or export and prune".into(),
    )
}

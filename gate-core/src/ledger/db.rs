//! The little that the ledger asks of a database. One body of SQL runs on both drivers.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use super::postgres::{Postgres, PostgresTarget};
use super::presence::Presence;
use super::space::Space;
use super::sqlite::Sqlite;
use crate::{Timestamp, files, reserve};

/// Each entry moves the schema one version on.
pub(super) const MIGRATIONS: &[&str] = &[include_str!("schema.sql"), include_str!("schema-2.sql")];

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

/// Where a ledger lives.
#[derive(Clone)]
pub enum Location {
    Sqlite(PathBuf),
    Postgres(Box<PostgresTarget>),
}

impl Location {
    pub(super) fn draw_on_reserve(&self, wanted: u64) {
        if let Self::Sqlite(path) = self {
            reserve::draw(files::folder_of(path), wanted);
        }
    }

    /// Only a connection that names its `gate` may create the ledger. While it lives, other
    /// connections see that gate as running.
    pub(super) fn connect(&self, gate: Option<i64>, lock_timeout: Duration) -> Result<Box<dyn Db>> {
        Ok(match self {
            Self::Sqlite(path) => Box::new(Sqlite::open(path, gate, lock_timeout)?),
            Self::Postgres(target) => Box::new(Postgres::open(target, gate, lock_timeout)?),
        })
    }
}

/// Statements number their parameters `?1`, `?2` and so on.
pub(super) trait Db: Send {
    /// Starts a transaction and takes the ledger's one write lock.
    fn begin(&mut self) -> Result<()>;
    /// Returns only when the transaction is durable. After an error it may or may not be.
    fn commit(&mut self) -> Result<()>;
    fn rollback(&mut self);
    /// Runs a statement inside a transaction. An error may surface at the next query or commit.
    fn execute(&mut self, sql: &'static str, params: &[Param]) -> Result<()>;
    fn query(&mut self, sql: &'static str, params: &[Param]) -> Result<Vec<Row>>;
    fn presence(&mut self, gate: i64) -> Result<Presence>;
    fn space(&mut self) -> Result<Space>;
    /// The bytes that the next transaction may write for agents. Cheap enough to ask each time.
    fn room(&mut self) -> Result<u64>;
    /// Puts back what commands have taken from the reserve, if there is room again.
    fn refill_reserve(&mut self) {}
    /// Copies a consistent state of the database to a new file.
    fn backup(&mut self, to: &Path) -> Result<()>;

    fn query_one(&mut self, sql: &'static str, params: &[Param]) -> Result<Option<Row>> {
        Ok(self.query(sql, params)?.pop())
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Param<'a> {
    Null,
    Int(i64),
    Text(&'a str),
    Bytes(&'a [u8]),
}

impl Param<'_> {
    pub(super) fn size(&self) -> u64 {
        match self {
            Self::Null | Self::Int(_) => 8,
            Self::Text(text) => text.len() as u64,
            Self::Bytes(bytes) => bytes.len() as u64,
        }
    }
}

macro_rules! params {
    ($($value:expr),* $(,)?) => { &[$($crate::ledger::db::Param::from($value)),*] };
}
pub(super) use params;

impl From<i64> for Param<'_> {
    fn from(value: i64) -> Self {
        Self::Int(value)
    }
}

impl From<u64> for Param<'_> {
    fn from(value: u64) -> Self {
        Self::Int(value.try_into().unwrap_or(i64::MAX))
    }
}

impl From<bool> for Param<'_> {
    fn from(value: bool) -> Self {
        Self::Int(value.into())
    }
}

impl From<Timestamp> for Param<'_> {
    fn from(value: Timestamp) -> Self {
        Self::Int(value.millis())
    }
}

impl<'a> From<&'a str> for Param<'a> {
    fn from(value: &'a str) -> Self {
        Self::Text(value)
    }
}

impl<'a> From<&'a String> for Param<'a> {
    fn from(value: &'a String) -> Self {
        Self::Text(value)
    }
}

impl<'a> From<&'a [u8]> for Param<'a> {
    fn from(value: &'a [u8]) -> Self {
        Self::Bytes(value)
    }
}

impl<'a, T: Into<Param<'a>>> From<Option<T>> for Param<'a> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

#[derive(Debug)]
pub(super) enum Cell {
    Null,
    Int(i64),
    Text(String),
    Bytes(Vec<u8>),
}

/// The columns of one result, taken from left to right.
pub(super) struct Row(pub std::vec::IntoIter<Cell>);

impl Row {
    pub(super) fn opt_int(&mut self) -> Result<Option<i64>> {
        match self.0.next() {
            Some(Cell::Null) => Ok(None),
            Some(Cell::Int(value)) => Ok(Some(value)),
            _ => Err(LedgerError::Damaged("expected a number".into())),
        }
    }

    /// Text, or what [`pack`](super::packing::pack) made of it.
    pub(super) fn opt_text(&mut self) -> Result<Option<String>> {
        match self.0.next() {
            Some(Cell::Null) => Ok(None),
            Some(Cell::Text(value)) => Ok(Some(value)),
            Some(Cell::Bytes(stored)) => super::packing::unpack(stored).map(Some),
            _ => Err(LedgerError::Damaged("expected text".into())),
        }
    }

    pub(super) fn opt_count(&mut self) -> Result<Option<u64>> {
        let negative = |_| LedgerError::Damaged("a count is negative".into());
        self.opt_int()?.map(u64::try_from).transpose().map_err(negative)
    }

    pub(super) fn opt_parse<T: FromStr<Err: ToString>>(&mut self) -> Result<Option<T>> {
        let parsed = self.opt_text()?.map(|text| text.parse::<T>()).transpose();
        parsed.map_err(|error| LedgerError::Damaged(error.to_string()))
    }

    pub(super) fn int(&mut self) -> Result<i64> {
        present(self.opt_int()?)
    }

    pub(super) fn text(&mut self) -> Result<String> {
        present(self.opt_text()?)
    }

    pub(super) fn count(&mut self) -> Result<u64> {
        present(self.opt_count()?)
    }

    pub(super) fn parse<T: FromStr<Err: ToString>>(&mut self) -> Result<T> {
        present(self.opt_parse()?)
    }

    pub(super) fn flag(&mut self) -> Result<bool> {
        Ok(self.int()? != 0)
    }

    pub(super) fn time(&mut self) -> Result<Timestamp> {
        self.int().map(Timestamp::from_millis)
    }
}

pub(super) fn present<T>(value: Option<T>) -> Result<T> {
    value.ok_or_else(|| LedgerError::Damaged("a row or value is missing".into()))
}

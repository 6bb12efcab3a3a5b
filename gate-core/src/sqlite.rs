//! Opens a SQLite file durably and brings its schema up to date. Ledger and issuer share this.

use std::path::Path;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, TransactionBehavior};

use crate::{files, reserve};

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{0}")]
    Sqlite(#[from] rusqlite::Error),
    #[error(
        "its schema is version {found}, and this ZeroGate knows up to {known}; use a newer ZeroGate"
    )]
    Newer { found: usize, known: usize },
    #[error("its schema is damaged: {0}; restore it from a backup")]
    Damaged(String),
    #[error("{0} did not take effect; keep the file on a local disk")]
    NotDurable(&'static str),
}

/// Opens `path`. The schema's version is the number of `migrations` that have been applied.
/// On a full disk, it takes what it needs from the [reserve](crate::reserve) beside it.
pub fn open(
    path: &Path,
    migrations: &[&str],
    create: bool,
    lock_timeout: Duration,
) -> Result<Connection, OpenError> {
    reserve::draw(files::folder_of(path), reserve::FOR_A_COMMAND);
    connect(path, migrations, create, lock_timeout)
}

/// As [`open`], and leaves the reserve alone.
pub(crate) fn connect(
    path: &Path,
    migrations: &[&str],
    create: bool,
    lock_timeout: Duration,
) -> Result<Connection, OpenError> {
    let mut flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    flags.set(OpenFlags::SQLITE_OPEN_CREATE, create);
    let mut db = Connection::open_with_flags(path, flags)?;
    db.busy_timeout(lock_timeout)?;
    db.set_prepared_statement_cache_capacity(64);
    // Otherwise a statement whose plan could depend on a parameter is compiled at every use.
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    db.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON",
    )?;
    let settings = [
        ("journal_mode=WAL", "SELECT journal_mode = 'wal' FROM pragma_journal_mode"),
        ("synchronous=FULL", "SELECT synchronous = 2 FROM pragma_synchronous"),
        ("foreign_keys=ON", "SELECT foreign_keys = 1 FROM pragma_foreign_keys"),
    ];
    for (setting, holds) in settings {
        if !db.query_row(holds, [], |row| row.get::<_, bool>(0))? {
            return Err(OpenError::NotDurable(setting));
        }
    }
    // A current file needs no write lock, so a reader can open it while a writer is busy.
    if checked_version(&db, migrations)? < migrations.len() {
        let txn = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
        for migration in &migrations[checked_version(&txn, migrations)?..] {
            txn.execute_batch(migration)?;
        }
        txn.pragma_update(None, "user_version", migrations.len() as i64)?;
        txn.commit()?;
    }
    Ok(db)
}

/// The file's version, once its schema is seen to be exactly what that version creates.
fn checked_version(db: &Connection, migrations: &[&str]) -> Result<usize, OpenError> {
    let found = db.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0))? as usize;
    let applied =
        migrations.get(..found).ok_or(OpenError::Newer { found, known: migrations.len() })?;
    let model = Connection::open_in_memory()?;
    applied.iter().try_for_each(|migration| model.execute_batch(migration))?;

    let (expected, actual) = (objects(&model)?, objects(db)?);
    if let Some((name, _)) = expected.iter().find(|object| !actual.contains(object)) {
        return Err(OpenError::Damaged(format!("{name:?} is missing or altered")));
    }
    if let Some((name, _)) = actual.iter().find(|object| !expected.contains(object)) {
        return Err(OpenError::Damaged(format!("{name:?} does not belong in it")));
    }
    Ok(found)
}

fn objects(db: &Connection) -> rusqlite::Result<Vec<(String, String)>> {
    db.prepare("SELECT name, sql FROM sqlite_schema WHERE name NOT LIKE 'sqlite%'")?
        .query_map([], |row| Ok((row.get(0)?, row.get(1)?)))?
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const V1: &str = "CREATE TABLE t (a INTEGER); CREATE UNIQUE INDEX once ON t (a)";
    const V2: &str = "ALTER TABLE t ADD COLUMN b INTEGER; UPDATE t SET b = a + 1";

    fn at(dir: &tempfile::TempDir, migrations: &[&str]) -> Result<Connection, OpenError> {
        open(&dir.path().join("db"), migrations, true, Duration::from_secs(1))
    }

    #[test]
    fn migrates_forward_and_refuses_to_go_back() {
        let dir = tempfile::tempdir().unwrap();
        at(&dir, &[V1]).unwrap().execute("INSERT INTO t VALUES (7)", []).unwrap();
        let b: i64 =
            at(&dir, &[V1, V2]).unwrap().query_row("SELECT b FROM t", [], |r| r.get(0)).unwrap();
        assert_eq!(b, 8);
        assert!(matches!(at(&dir, &[V1]), Err(OpenError::Newer { found: 2, known: 1 })));
    }

    #[test]
    fn a_failed_migration_changes_nothing() {
        let dir = tempfile::tempdir().unwrap();
        at(&dir, &[V1]).unwrap();
        assert!(at(&dir, &[V1, V2, "not sql"]).is_err());
        assert!(at(&dir, &[V1]).is_ok());
    }

    #[test]
    fn names_a_lost_index() {
        let dir = tempfile::tempdir().unwrap();
        at(&dir, &[V1]).unwrap().execute("DROP INDEX once", []).unwrap();
        assert!(matches!(at(&dir, &[V1]), Err(OpenError::Damaged(what)) if what.contains("once")));
    }
}

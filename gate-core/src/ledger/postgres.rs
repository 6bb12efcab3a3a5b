//! The PostgreSQL driver: one ledger for many replicas.
//!
//! Calls block, so they belong on the writer's thread or a blocking one.

use std::collections::HashMap;
use std::error::Error;
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::BytesMut;
use futures_util::FutureExt;
use futures_util::future::{try_join, try_join_all};
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;
use tokio_postgres::config::SslMode;
use tokio_postgres::types::{IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, Config, NoTls, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::db::{Cell, Db, LedgerError, MIGRATIONS, Param, Result, Row, present};
use super::presence::{self, Presence};
use super::space::Space;
use crate::sqlite::OpenError;

/// Drives every connection's socket, apart from whatever runtime the caller has.
static DRIVER: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("postgres")
        .enable_all()
        .build()
});

/// Asked at each connection, so that a rotated password is picked up.
pub type PasswordSource = Arc<dyn Fn() -> Result<String, String> + Send + Sync>;

#[derive(Clone)]
pub struct PostgresTarget {
    config: Config,
    password: Option<PasswordSource>,
    tls: Option<rustls::ClientConfig>,
}

impl PostgresTarget {
    /// With `tls`, the connection is encrypted and the server verified, or it is not made.
    pub fn new(
        url: &str,
        password: Option<PasswordSource>,
        tls: Option<rustls::ClientConfig>,
    ) -> Result<Self, String> {
        // The parser's error could quote a password.
        let mut config: Config =
            url.parse().map_err(|_| "expected postgres://USER@HOST:PORT/DATABASE")?;
        if tls.is_none() && config.get_ssl_mode() == SslMode::Require {
            return Err("the URL asks for TLS, which is turned off".into());
        }
        config.ssl_mode(if tls.is_some() { SslMode::Require } else { SslMode::Disable });
        config.application_name("zerogate");
        Ok(Self { config, password, tls })
    }
}

pub(super) struct Postgres {
    target: PostgresTarget,
    gate: Option<i64>,
    lock_timeout: Duration,
    session: Option<Session>,
    in_transaction: bool,
}

struct Session {
    client: Client,
    socket: JoinHandle<Result<(), tokio_postgres::Error>>,
    statements: HashMap<&'static str, Statement>,
    /// Writes wait here, and travel with the next query or the commit in one round trip.
    queued: Vec<(Statement, Vec<Cell>)>,
}

impl Postgres {
    pub(super) fn open(
        target: &PostgresTarget,
        gate: Option<i64>,
        lock_timeout: Duration,
    ) -> Result<Self> {
        let mut db = Self {
            target: target.clone(),
            gate,
            lock_timeout,
            session: None,
            in_transaction: false,
        };
        db.call(async |session| migrate(&mut session.client, gate.is_some()).await).map_err(
            |error| {
                let (LedgerError::Store(cause) | LedgerError::Refused(cause)) = error else {
                    return error;
                };
                LedgerError::Open { place: "in PostgreSQL".into(), cause }
            },
        )?;
        Ok(db)
    }

    /// Runs `work` with a deadline. Any failure drops the connection, which rolls back.
    fn call<T>(&mut self, work: impl AsyncFnOnce(&mut Session) -> Result<T>) -> Result<T> {
        let driver = DRIVER.as_ref().map_err(|error| LedgerError::Store(error.to_string()))?;
        let deadline = self.lock_timeout * 2;
        let attempt = async {
            let mut session = match self.session.take() {
                Some(session) if self.in_transaction || !session.client.is_closed() => session,
                // A new connection would run the rest of the transaction outside it.
                _ if self.in_transaction => {
                    return Err(LedgerError::Store("the connection was lost".into()));
                }
                _ => Session::connect(&self.target, self.gate, self.lock_timeout).await?,
            };
            let value = work(&mut session).await?;
            self.session = Some(session);
            Ok(value)
        };
        let timed =
            driver.handle().block_on(async { tokio::time::timeout(deadline, attempt).await });
        timed.unwrap_or(Err(LedgerError::Timeout(deadline)))
    }
}

impl Session {
    async fn connect(
        target: &PostgresTarget,
        gate: Option<i64>,
        lock_timeout: Duration,
    ) -> Result<Self> {
        let mut config = target.config.clone();
        if let Some(password) = &target.password {
            config.password(password().map_err(LedgerError::Store)?);
        }
        let (client, socket) = if let Some(tls) = &target.tls {
            let (client, socket) = config.connect(MakeRustlsConnect::new(tls.clone())).await?;
            (client, tokio::spawn(socket))
        } else {
            let (client, socket) = config.connect(NoTls).await?;
            (client, tokio::spawn(socket))
        };
        let session = Self { client, socket, statements: HashMap::new(), queued: Vec::new() };
        for setting in ["fsync", "synchronous_commit"] {
            let row = session.client.query_one("SELECT current_setting($1)", &[&setting]).await?;
            if row.try_get::<_, &str>(0)? == "off" {
                return Err(LedgerError::Store(format!(
                    "{setting} is off, so a commit would not be durable"
                )));
            }
        }
        // Pinning `synchronous_commit` keeps a later reload of the server from weakening it. The
        // idle limit keeps a frozen replica from holding the lock against the others. Plans are
        // cached while the tables are still empty, when a scan would look cheapest. The penalty on
        // scans would in turn have the server compile each one that remains, at every use.
        let millis = lock_timeout.as_millis();
        let setup = format!(
            "SELECT set_config('synchronous_commit', current_setting('synchronous_commit'), false);
             SET lock_timeout = {millis}; SET idle_in_transaction_session_timeout = {millis};
             SET enable_seqscan = off; SET jit = off"
        );
        session.client.batch_execute(&setup).await?;
        if let Some(gate) = gate {
            session.client.execute("SELECT pg_advisory_lock_shared($1)", &[&gate]).await?;
        }
        Ok(session)
    }

    async fn prepare(&mut self, sql: &'static str) -> Result<Statement> {
        if let Some(statement) = self.statements.get(sql) {
            return Ok(statement.clone());
        }
        let statement = self.client.prepare(&sql.replace('?', "$")).await?;
        self.statements.insert(sql, statement.clone());
        Ok(statement)
    }

    async fn query(&mut self, sql: &'static str, params: &[Param<'_>]) -> Result<Vec<Row>> {
        let (statement, params) = (self.prepare(sql).await?, owned(params));
        let params: Vec<_> = params.iter().map(|cell| cell as &(dyn ToSql + Sync)).collect();
        let queued = std::mem::take(&mut self.queued);
        // A statement is sent when its future is first polled, so poll each once, in order.
        let mut unanswered = Vec::new();
        for (statement, params) in &queued {
            let mut write = Box::pin(self.client.execute_raw(statement, params));
            match (&mut write).now_or_never() {
                Some(done) => drop(done?),
                None => unanswered.push(write),
            }
        }
        let query = self.client.query(&statement, &params);
        let (_, rows) = try_join(try_join_all(unanswered), query).await?;
        rows.iter().map(cells).collect()
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.socket.abort();
    }
}

impl Db for Postgres {
    fn begin(&mut self) -> Result<()> {
        let begin = "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT 1 FROM ledger FOR UPDATE";
        self.call(async |session| Ok(session.client.batch_execute(begin).await?))?;
        self.in_transaction = true;
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        self.query("COMMIT", &[])?;
        self.in_transaction = false;
        Ok(())
    }

    fn rollback(&mut self) {
        // The session holds this gate's advisory lock, so it is kept if it still works.
        if let Some(session) = &mut self.session {
            session.queued.clear();
            let _ = self.call(async |session| Ok(session.client.batch_execute("ROLLBACK").await?));
        }
        self.in_transaction = false;
    }

    fn execute(&mut self, sql: &'static str, params: &[Param]) -> Result<()> {
        check_text(params)?;
        self.call(async |session| {
            let statement = session.prepare(sql).await?;
            session.queued.push((statement, owned(params)));
            Ok(())
        })
    }

    fn query(&mut self, sql: &'static str, params: &[Param]) -> Result<Vec<Row>> {
        check_text(params)?;
        self.call(async |session| session.query(sql, params).await)
    }

    fn presence(&mut self, gate: i64) -> Result<Presence> {
        let free =
            self.query_one("SELECT 1::BIGINT WHERE pg_try_advisory_xact_lock(?1)", &[gate.into()])?;
        Ok(free.map_or(Presence::Running, |_| presence::of_disconnected(gate)))
    }

    fn space(&mut self) -> Result<Space> {
        let size = self.query_one("SELECT pg_database_size(current_database())", &[])?;
        Ok(Space::unbounded(present(size)?.count()?))
    }

    fn room(&mut self) -> Result<u64> {
        Ok(u64::MAX)
    }

    fn backup(&mut self, _to: &Path) -> Result<()> {
        Err(LedgerError::Refused(
            "back up a PostgreSQL ledger with pg_dump or your provider's tools".into(),
        ))
    }
}

async fn migrate(client: &mut Client, may_create: bool) -> Result<()> {
    let txn = client.transaction().await?;
    txn.batch_execute("SELECT pg_advisory_xact_lock(hashtext('zerogate'), 0)").await?;
    let exists = async |name: &str| -> Result<bool> {
        Ok(txn.query_one("SELECT to_regclass($1) IS NOT NULL", &[&name]).await?.try_get(0)?)
    };
    if !exists("schema_version").await? {
        if !may_create {
            return Err(LedgerError::Refused(
                "it does not exist; `zerogate run` creates it".into(),
            ));
        }
        txn.batch_execute("CREATE TABLE schema_version AS SELECT 0 AS version").await?;
    }
    let found: i32 = txn.query_one("SELECT version FROM schema_version", &[]).await?.try_get(0)?;
    let (found, known) = (found.unsigned_abs() as usize, MIGRATIONS.len());
    let refuse = |error: OpenError| LedgerError::Refused(error.to_string());
    for migration in
        MIGRATIONS.get(found..).ok_or_else(|| refuse(OpenError::Newer { found, known }))?
    {
        let sql = migration
            .replace(", WITHOUT ROWID", "")
            .replace(" STRICT", "")
            .replace("INTEGER", "BIGINT")
            .replace("BLOB", "BYTEA");
        txn.batch_execute(&format!("{sql}; UPDATE schema_version SET version = version + 1"))
            .await?;
    }
    let words: Vec<_> = MIGRATIONS.iter().flat_map(|sql| sql.split_whitespace()).collect();
    for pair in words.windows(2).filter(|pair| matches!(pair[0], "TABLE" | "INDEX")) {
        if !exists(pair[1]).await? {
            return Err(refuse(OpenError::Damaged(format!("{:?} is missing", pair[1]))));
        }
    }
    Ok(txn.commit().await?)
}

/// The server would refuse a NUL too, but by ending the transaction for every job in it.
fn check_text(params: &[Param]) -> Result<()> {
    if params.iter().any(|param| matches!(param, Param::Text(text) if text.contains('\0'))) {
        return Err(LedgerError::Refused("PostgreSQL cannot store a NUL in text".into()));
    }
    Ok(())
}

fn owned(params: &[Param]) -> Vec<Cell> {
    let own = |param: &Param| match *param {
        Param::Null => Cell::Null,
        Param::Int(value) => Cell::Int(value),
        Param::Text(value) => Cell::Text(value.to_owned()),
        Param::Bytes(value) => Cell::Bytes(value.to_vec()),
    };
    params.iter().map(own).collect()
}

fn cells(row: &tokio_postgres::Row) -> Result<Row> {
    let cell = |(index, column): (usize, &tokio_postgres::Column)| {
        let value = match *column.type_() {
            Type::INT8 => row.try_get::<_, Option<i64>>(index)?.map(Cell::Int),
            Type::BYTEA => row.try_get::<_, Option<Vec<u8>>>(index)?.map(Cell::Bytes),
            _ => row.try_get::<_, Option<String>>(index)?.map(Cell::Text),
        };
        Ok(value.unwrap_or(Cell::Null))
    };
    Ok(Row(row.columns().iter().enumerate().map(cell).collect::<Result<Vec<_>>>()?.into_iter()))
}

impl ToSql for Cell {
    fn to_sql(
        &self,
        wanted: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        match self {
            Self::Null => Ok(IsNull::Yes),
            Self::Int(value) => value.to_sql_checked(wanted, out),
            Self::Text(value) => value.to_sql_checked(wanted, out),
            Self::Bytes(value) => value.to_sql_checked(wanted, out),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

impl From<tokio_postgres::Error> for LedgerError {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Store(match (error.as_db_error(), error.source()) {
            (Some(server), _) => server.message().to_owned(),
            (None, Some(cause)) => format!("{error}: {cause}"),
            (None, None) => error.to_string(),
        })
    }
}

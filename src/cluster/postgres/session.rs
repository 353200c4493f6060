//! One connection, with its settings, its prepared statements and a bound on each call.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use tokio::time::timeout;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row, Statement};

use super::error::{failed, silent};
use super::hosts::{Connected, PostgresHosts};
use crate::cluster::error::{Error, Result};
use crate::error::Problem;
use crate::mutex::locked;

const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// For work on all of a prefix's rows.
pub const LONG_CALL_TIMEOUT: Duration = Duration::from_secs(30 * 60);
const OLDEST_VERSION: i32 = 140_000;

/// A client that has frozen or gone must not keep its locks, and an upload may take long. Every statement
/// has an index, which the planner must use also with no statistics. All are local, so that a pooler
/// cannot hand them to its other clients.
const SETTINGS: &str = "
    SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = '4s';
    SET LOCAL idle_in_transaction_session_timeout = '30s'; SET LOCAL tcp_user_timeout = '30s';
    SET LOCAL enable_seqscan = off; SET LOCAL plan_cache_mode = force_custom_plan; SET LOCAL jit = off;";
const HAS_TRANSACTION_TIMEOUT: i32 = 170_000;
/// So that the server drops the idle connection of a machine that was switched off.
const KEEP_ALIVE: &str = "SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5";

#[derive(Clone, Copy)]
pub enum Transaction {
    /// It sees one moment.
    Read,
    /// Its commit is on disk, whatever the server's default.
    Write,
}

pub type Params<'a> = [&'a (dyn ToSql + Sync)];

pub struct Session {
    connected: Connected,
    statements: Mutex<HashMap<String, Statement>>,
    server_version: i32,
}

impl Session {
    pub async fn open(hosts: &PostgresHosts) -> Result<Self> {
        let mut this = Self::connect(hosts).await?;
        let about =
            "SELECT current_setting('server_version_num')::int, current_setting('server_encoding')";
        let row = this.call(this.client().query_one(about, &[])).await?;
        let (version, encoding): (i32, String) = (this.get(&row, 0)?, this.get(&row, 1)?);
        if version < OLDEST_VERSION {
            let what = format!("PostgreSQL at {} is older than version 14", this.address());
            return Err(Error::Refused(Problem::config(what, "upgrade it")));
        }
        if !matches!(encoding.as_str(), "UTF8" | "SQL_ASCII") {
            return Err(Error::Refused(Problem::config(
                format!(
                    "the database at {} has the encoding {encoding}, which cannot hold every name",
                    this.address()
                ),
                "make one with: createdb --encoding UTF8 --template template0 --locale C",
            )));
        }
        this.server_version = version;
        this.run(KEEP_ALIVE).await?;
        Ok(this)
    }

    /// With no check and no setting.
    pub(super) async fn connect(hosts: &PostgresHosts) -> Result<Self> {
        Ok(Self {
            connected: hosts.connect().await?,
            statements: Mutex::default(),
            server_version: 0,
        })
    }

    /// `first` are the transaction's first statements, which cost no round trip of their own.
    pub async fn begin(&self, kind: Transaction, first: &str) -> Result<()> {
        let begin = match kind {
            Transaction::Read => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;",
            Transaction::Write => {
                "BEGIN ISOLATION LEVEL READ COMMITTED;
                 SELECT set_config('synchronous_commit', 'on', true)
                 WHERE current_setting('synchronous_commit') <> 'remote_apply';"
            }
        };
        let mut settings = SETTINGS.to_owned();
        if self.server_version >= HAS_TRANSACTION_TIMEOUT {
            settings += "SET LOCAL transaction_timeout = 0;";
        }
        self.run(&format!("{begin} {settings} {first}")).await
    }

    pub async fn commit(&self) -> Result<()> {
        self.run("COMMIT").await
    }

    pub fn client(&self) -> &Client {
        &self.connected.client
    }

    pub fn address(&self) -> &str {
        &self.connected.address
    }

    pub async fn run(&self, statements: &str) -> Result<()> {
        self.call(self.client().batch_execute(statements)).await
    }

    /// For a statement with few rows.
    pub async fn query(&self, sql: &str, params: &Params<'_>) -> Result<Vec<Row>> {
        let statement = self.prepared(sql).await?;
        self.call(self.client().query(&statement, params)).await
    }

    pub async fn prepared(&self, sql: &str) -> Result<Statement> {
        if let Some(statement) = locked(&self.statements).get(sql) {
            return Ok(statement.clone());
        }
        let statement = self.call(self.client().prepare(sql)).await?;
        locked(&self.statements).insert(sql.to_owned(), statement.clone());
        Ok(statement)
    }

    pub async fn call<T>(
        &self,
        call: impl Future<Output = std::result::Result<T, tokio_postgres::Error>>,
    ) -> Result<T> {
        self.call_within(CALL_TIMEOUT, call).await
    }

    pub async fn call_within<T>(
        &self,
        limit: Duration,
        call: impl Future<Output = std::result::Result<T, tokio_postgres::Error>>,
    ) -> Result<T> {
        match timeout(limit, call).await {
            Ok(answer) => answer.map_err(|error| self.failed(&error)),
            Err(_) => Err(silent(&self.action())),
        }
    }

    pub fn get<'a, T: tokio_postgres::types::FromSql<'a>>(
        &self,
        row: &'a Row,
        place: usize,
    ) -> Result<T> {
        row.try_get(place).map_err(|error| self.failed(&error))
    }

    fn failed(&self, error: &tokio_postgres::Error) -> Error {
        failed(&self.action(), error)
    }

    fn action(&self) -> String {
        format!("use PostgreSQL at {}", self.address())
    }
}

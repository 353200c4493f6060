//! Machines that form a cluster, and a comparison of their copies.

use sha2::{Digest, Sha256};

use super::client::get_json;
use super::postgres::{Database, Postgres};
use super::{ADMIN, FOR_OWNERS, Rig, Value, wait_for, wait_until};

const FILES: [(&str, &str); 2] = [("log", "hookhop.db"), ("registry", "hookhop-endpoints.db")];

/// `a` leads, and `b` is its standby.
pub struct Pair {
    pub a: Rig,
    pub b: Rig,
    pub database: Database,
}

impl Pair {
    pub fn running(rest: &str) -> Self {
        Self::on(Postgres::shared(), rest)
    }

    pub fn on(server: &'static Postgres, rest: &str) -> Self {
        let database = server.new_database();
        let mut a = Rig::new();
        let mut b = a.twin();
        a.join("a", &database.url, rest).start();
        b.join("b", &database.url, rest).start_as_standby();
        Self { a, b, database }
    }

    #[track_caller]
    pub fn wait_until_equal(&self) {
        wait_until_equal(&[&self.a, &self.b], &self.database);
    }
}

impl Rig {
    /// Writes a config with `[cluster]`, an admin listener and a portal. `rest` may add to that table.
    pub fn join(&mut self, name: &str, url: &str, rest: &str) -> &mut Self {
        self.write("key", "k".repeat(32));
        self.configure(&format!(
            "{ADMIN}{FOR_OWNERS}key_file = 'key'\n[cluster]\nname = '{name}'\nurl = '{url}'\n{rest}"
        ))
    }

    pub fn status(&self) -> Value {
        get_json(&format!("{}api/status", self.admin()))
    }

    pub fn start_as_standby(&mut self) {
        self.launch(&mut self.command("run"));
        self.wait_until_standby();
    }

    /// Until the others see it as one that has caught up.
    #[track_caller]
    pub fn wait_until_standby(&self) {
        wait_until("a standby that has caught up", || {
            let status = self.status();
            let standbys = status["standbys"].as_array().unwrap();
            status["role"] == "standby"
                && status["obstacles"] == serde_json::json!([])
                && status["leader"].is_string()
                && !standbys.is_empty()
                && standbys.iter().all(|standby| standby["lag_seconds"] == 0.0)
        });
    }

    #[track_caller]
    pub fn wait_until_leading(&self) {
        wait_until("a leader that is ready", || self.status()["ready"] == true);
    }

    pub fn last_epoch(&self) -> rusqlite::Result<String> {
        let to_read = rusqlite::OpenFlags::SQLITE_OPEN_READ_ONLY;
        let log = rusqlite::Connection::open_with_flags(self.path("hookhop.db"), to_read)?;
        log.query_row("SELECT id FROM epochs ORDER BY first_position DESC", [], |row| row.get(0))
    }

    pub fn delete_files(&self) {
        for file in std::fs::read_dir(self.path("")).unwrap().flatten() {
            if file.file_name().to_string_lossy().starts_with("hookhop") {
                let _ = std::fs::remove_file(file.path());
            }
        }
    }

    /// The machine is lost, with its disk.
    pub fn destroy(&mut self) {
        self.kill();
        self.delete_files();
    }
}

/// Row by row, in every copied table of both files and of PostgreSQL.
#[track_caller]
pub fn wait_until_equal(machines: &[&Rig], database: &Database) {
    let tables = database.query(
        "SELECT substr(tablename, 9) FROM pg_tables WHERE tablename ~ '^hookhop_(log|registry)_' ORDER BY 1",
    );
    assert!(tables.lines().count() > 15);
    for name in tables.lines() {
        let (file, table) = name.split_once('_').unwrap();
        let file = FILES.iter().find(|(known, _)| *known == file).unwrap().1;
        wait_for(&format!("the copies of {name} to be equal"), || {
            let open = |rig: &&Rig| rusqlite::Connection::open(rig.path(file)).unwrap();
            let files: Vec<_> = machines.iter().map(open).collect();
            let columns = columns_of(&files[0], table);
            let stored = stored_rows(database, &machines[0].prefix, name, &columns);
            files
                .iter()
                .all(|file| local_rows(file, table, &columns).as_ref() == Ok(&stored))
                .then_some(())
        });
    }
}

/// Each with its type.
fn columns_of(file: &rusqlite::Connection, table: &str) -> Vec<(String, String)> {
    let mut select = file.prepare("SELECT name, type FROM pragma_table_info(?)").unwrap();
    select.query_map([table], |row| row.try_into()).unwrap().map(Result::unwrap).collect()
}

fn local_rows(
    file: &rusqlite::Connection,
    table: &str,
    columns: &[(String, String)],
) -> rusqlite::Result<Vec<String>> {
    let as_hex = |(name, kind): &(String, String)| {
        format!(
            "iif({name} IS NULL, '-', iif(typeof({name}) = lower('{kind}'), lower(hex({name})), 'another type'))"
        )
    };
    let row = columns.iter().map(as_hex).collect::<Vec<_>>().join(" || ' ' || ");
    let copied = if table == "totals" { "name <> 'ids'" } else { "true" };
    let mut select = file.prepare(&format!("SELECT {row} FROM {table} WHERE {copied}"))?;
    let rows =
        select.query_map([], |row| Ok(hex::encode(Sha256::digest(row.get::<_, String>(0)?))))?;
    rows.collect::<Result<_, _>>().map(super::sorted)
}

fn stored_rows(
    database: &Database,
    prefix: &str,
    table: &str,
    columns: &[(String, String)],
) -> Vec<String> {
    let as_hex = |(name, kind): &(String, String)| match kind.as_str() {
        "BLOB" => format!("coalesce(encode(\"{name}\", 'hex'), '-')"),
        // NUL is stored as U+FFFF and "00".
        _ => format!(
            "coalesce(replace(encode(convert_to(\"{name}\"::text, 'UTF8'), 'hex'), 'efbfbf3030', '00'), '-')"
        ),
    };
    let row = columns.iter().map(as_hex).collect::<Vec<_>>().join(" || ' ' || ");
    let select = format!(
        "SELECT encode(sha256(({row})::bytea), 'hex') FROM hookhop_{table} WHERE prefix = '{prefix}'"
    );
    super::sorted(database.query(&select).lines().map(String::from).collect())
}

//! A private PostgreSQL, with a database for each test.

use std::path::PathBuf;
use std::sync::LazyLock;

use super::pki::Identity;
use super::{ROOT, command, run};

pub const PASSWORD: &str = "private-password";

pub struct Postgres {
    /// Of the database `hookhop`.
    url: String,
    folder: PathBuf,
}

#[derive(Clone)]
pub struct Database {
    pub server: &'static Postgres,
    pub name: String,
    pub url: String,
}

impl Postgres {
    /// For tests that keep to their own database.
    pub fn shared() -> &'static Self {
        static SHARED: LazyLock<&Postgres> = LazyLock::new(|| Postgres::start(None));
        &SHARED
    }

    /// It ends, and its folder is deleted, when this process does.
    pub fn start(tls: Option<&Identity>) -> &'static Self {
        // Its own user must be able to reach the folder.
        let folder =
            tempfile::Builder::new().prefix("hookhop-pg-").tempdir_in("/var/tmp").unwrap().keep();
        for file in ["server.crt", "server.key"] {
            tls.inspect(|identity| std::fs::write(folder.join(file), identity.pem()).unwrap());
        }
        let mut server = Self { url: String::new(), folder };
        server.url = server.restart();
        Box::leak(Box::new(server))
    }

    fn script(&self, verb: &str, arguments: &[&str]) -> String {
        let mut script = command(format!("{ROOT}/scripts/postgres"));
        run(script.arg(verb).arg(&self.folder).args(arguments)).trim().to_owned()
    }

    pub fn restart(&self) -> String {
        self.script("start", &[&std::process::id().to_string()])
    }

    pub fn crash(&self) {
        self.script("crash", &[]);
    }

    pub fn stop(&self) {
        self.script("stop", &[]);
    }

    /// Keeps its data as they are now, as a replica that is about to fall behind does.
    pub fn keep_old_copy(&self) {
        self.crash();
        run(command("cp").current_dir(&self.folder).args(["-a", "data", "old"]));
        self.restart();
    }

    /// To be called while it is down.
    pub fn go_back_to_old_copy(&self) {
        std::fs::remove_dir_all(self.folder.join("data")).unwrap();
        std::fs::rename(self.folder.join("old"), self.folder.join("data")).unwrap();
    }

    pub fn socket_folder(&self) -> &str {
        self.folder.to_str().unwrap()
    }

    pub fn address(&self) -> &str {
        self.url.split(['@', '/']).nth(3).unwrap()
    }

    pub fn new_database(&'static self) -> Database {
        let name = format!("test_{:012x}", fastrand::u64(..1 << 48));
        self.script("sql", &["-c", &format!("CREATE DATABASE {name} OWNER hookhop")]);
        let url = format!("{}/{name}", self.url.rsplit_once('/').unwrap().0);
        Database { server: self, name, url }
    }
}

/// One of PostgreSQL's own, such as `pg_dump`.
pub fn program(name: &str) -> std::process::Command {
    let folder = run(command(format!("{ROOT}/scripts/postgres")).arg("bin"));
    command(format!("{}/{name}", folder.trim()))
}

impl Database {
    /// To an empty database of the same name, whoever is connected.
    pub fn drop_and_create(&self) {
        let [drop, create] = [
            format!("DROP DATABASE {} WITH (FORCE)", self.name),
            format!("CREATE DATABASE {} OWNER hookhop", self.name),
        ];
        self.server.script("sql", &["-c", &drop, "-c", &create]);
    }

    pub fn pg_dump(&self) -> String {
        run(program("pg_dump").arg(&self.url))
    }

    /// As psql does it, which goes on after an error.
    pub fn restore(&self, dump: &std::path::Path) {
        run(program("psql").args(["-Xq", &self.url, "-f"]).arg(dump));
    }

    /// A line for each row, with `|` between its values.
    #[track_caller]
    pub fn query(&self, sql: &str) -> String {
        self.server.script("sql", &["-d", &self.name, "-c", sql])
    }

    /// Every row of every table, as text.
    pub fn dump(&self) -> String {
        self.query(
            "SELECT query_to_xml(format('SELECT t::text FROM %I t ORDER BY 1', tablename), false, false, '')
             FROM pg_tables WHERE schemaname = 'public' ORDER BY tablename",
        )
    }
}

//! A real PgBouncer in front of one database.

use super::postgres::{Database, PASSWORD};
use super::{Process, Rig, command, free_port, run};

pub struct PgBouncer {
    pub url: String,
    _process: Process,
}

impl PgBouncer {
    /// `mode` is `session` or `transaction`.
    pub fn start(rig: &Rig, database: &Database, mode: &str) -> Self {
        let (host, port) = database.server.address().split_once(':').unwrap();
        let (name, own_port) = (&database.name, free_port());
        let config = format!(
            "[databases]\n{name} = host={host} port={port} user=hookhop password={PASSWORD}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {own_port}\nunix_socket_dir =\n\
             auth_type = any\npool_mode = {mode}\n"
        );
        rig.write("pgbouncer.ini", config);
        let mut pgbouncer = command("pgbouncer");
        // It refuses to run as root.
        if rustix::process::geteuid().is_root() {
            pgbouncer.args(["-u", "postgres"]);
        }
        let process =
            Process::start(pgbouncer.arg(rig.path("pgbouncer.ini")), rig.path("pgbouncer.out"));
        process.wait_for_line("process up");
        let url = database.url.replace(database.server.address(), &format!("127.0.0.1:{own_port}"));
        Self { url, _process: process }
    }

    pub fn query(&self, sql: &str) -> String {
        run(super::postgres::program("psql").args(["-XAtq", &self.url, "-c", sql])).trim().into()
    }
}

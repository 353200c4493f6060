//! One hookhop installation: a folder, a config, queues with random names, and a daemon.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use rustix::process::Signal;
use serde_json::Value;

use super::broker::persistent;
use super::{Broker, Process, command, run, wait_until};

/// `TEST_HOOKHOP` names another build, such as the last release, to see a test fail on it.
pub static HOOKHOP: LazyLock<&str> = LazyLock::new(|| {
    std::env::var("TEST_HOOKHOP").map_or(env!("CARGO_BIN_EXE_hookhop"), |path| path.leak())
});

pub struct Rig {
    pub broker: &'static Broker,
    pub prefix: String,
    pub queue: String,
    /// The hookhop to run.
    pub program: PathBuf,
    /// The bodies of these tables. [`Rig::configure`] writes them.
    pub broker_table: String,
    pub source_table: String,
    pub delivery_table: String,
    daemon: Option<Process>,
    folder: tempfile::TempDir,
    queues: BTreeSet<String>,
}

impl Rig {
    /// A running daemon with these endpoints.
    pub fn running(endpoints: &str) -> Self {
        let mut rig = Self::new();
        rig.configure(endpoints).start();
        rig
    }

    pub fn new() -> Self {
        Self::on(Broker::shared(), "classic")
    }

    pub fn on(broker: &'static Broker, queue_kind: &str) -> Self {
        let prefix = format!("test-{:012x}", fastrand::u64(..1 << 48));
        let queue = format!("{prefix}-votes");
        broker.declare(&queue, queue_kind);
        Self {
            broker,
            broker_table: format!("url = '{}'", broker.url),
            source_table: String::new(),
            delivery_table: "allow_networks = ['127.0.0.0/8']".into(),
            program: PathBuf::from(*HOOKHOP),
            daemon: None,
            folder: tempfile::Builder::new().prefix("hookhop-test-").tempdir().unwrap(),
            queues: [queue.clone()].into(),
            prefix,
            queue,
        }
    }

    /// Another machine with the same prefix and source queue.
    pub fn twin(&self) -> Self {
        let mut twin = Self::on(self.broker, "classic");
        twin.prefix = self.prefix.clone();
        twin.queue = self.queue.clone();
        twin
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    /// One of hookhop's own queues, such as `wait.1m`.
    pub fn own(&self, name: &str) -> String {
        format!("{}.{name}", self.prefix)
    }

    pub fn configure(&mut self, rest: &str) -> &mut Self {
        let Self { prefix, queue, broker_table, source_table, delivery_table, .. } = &*self;
        let head = format!(
            "include = '*.inc'\n[broker]\nprefix = '{prefix}'\n{broker_table}\n[[sources]]\nqueue = '{queue}'\n{source_table}\n"
        );
        self.write("config.toml", format!("{head}[delivery]\n{delivery_table}\n{rest}"));
        // Every wait queue that this config may make, to delete it afterwards.
        let spans = rest.split('\'').filter(|word| {
            word.len() < 8
                && word.starts_with(|c: char| c.is_ascii_digit())
                && word.ends_with(['s', 'm', 'h'])
        });
        let usual = "1s 2s 4s 5s 8s 16s 32s 64s 128s 1m 4m 5m 10m 20m 30m 2h 5h 6h 10h 14h 20h 24h"
            .split(' ');
        let names = spans
            .chain(usual)
            .map(|span| format!("wait.{span}"))
            .chain(["due", "backlog", "recheck", "held"].map(String::from));
        self.queues.extend(names.map(|name| self.own(&name)).collect::<Vec<_>>());
        self
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut hookhop = command(&self.program);
        hookhop.current_dir(self.folder.path()).args(arguments.split_whitespace());
        hookhop
    }

    /// The output of a command that must succeed.
    #[track_caller]
    pub fn cli(&self, arguments: &str) -> String {
        run(&mut self.command(arguments))
    }

    /// The exit code and all the output of a command.
    pub fn try_cli(&self, arguments: &str) -> (i32, String) {
        let output = self.command(arguments).output().unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    }

    pub fn json(&self, arguments: &str) -> Vec<Value> {
        self.cli(&format!("{arguments} --json"))
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    pub fn launch(&mut self, daemon: &mut Command) {
        self.daemon =
            Some(Process::start(daemon.current_dir(self.folder.path()), self.path("daemon.out")));
    }

    /// Starts the daemon with a fault in some system calls on the log's WAL, such as
    /// `fsync:error=EIO`. The trace goes to the file `trace`.
    pub fn start_with_wal_fault(&mut self, fault: &str) {
        let mut strace = self.strace(fault);
        self.launch(strace.arg("-P").arg(self.path("hookhop.db-wal")).args([*HOOKHOP, "run"]));
        self.wait_until_consuming();
    }

    /// Runs the program in its further arguments with a fault in some system calls.
    pub fn strace(&self, fault: &str) -> Command {
        let calls = fault.split(':').next().unwrap();
        let mut strace = command("strace");
        strace.current_dir(self.path("")).args(["-D", "-f", "-o", "trace"]);
        strace.args([format!("--trace={calls}"), format!("--inject={fault}")]);
        strace
    }

    /// Ends the strace that the daemon was started under.
    pub fn end_injected_fault(&self) {
        let tracer = self.daemon().status_line("TracerPid").parse().unwrap();
        let tracer = rustix::process::Pid::from_raw(tracer).unwrap();
        rustix::process::kill_process(tracer, Signal::KILL).unwrap();
    }

    pub fn start(&mut self) {
        self.launch(&mut self.command("run"));
        self.wait_until_consuming();
    }

    pub fn wait_until_consuming(&self) {
        self.daemon().wait_for_line(&format!("consuming queue={}", self.queue));
        self.daemon().wait_for_line(&format!("consuming queue={}", self.own("due")));
    }

    pub fn daemon(&self) -> &Process {
        self.daemon.as_ref().unwrap()
    }

    /// The admin listener's address, ending in a slash.
    pub fn admin(&self) -> String {
        self.daemon().wait_for_line("page is at ")
    }

    /// The portal's address, ending in a slash.
    pub fn portal(&self) -> String {
        self.daemon().wait_for_line("portal listens on ")
    }

    /// Calls the admin API with its token.
    pub fn api(&self, method: &str, path: &str, body: Value) -> (u16, Value) {
        super::client::call(
            method,
            &format!("{}api/{path}", self.admin()),
            super::samples::TOKEN,
            body,
        )
    }

    /// Makes a reward endpoint through the API, whose name is also its server's id. Returns the reply.
    #[track_caller]
    pub fn put_reward(&self, server: &str, url: &str, more: Value) -> Value {
        let mut settings =
            serde_json::json!({"protocol": "mmolove-reward", "server_id": server, "url": url});
        settings.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap_or_default());
        let (status, reply) = self.api("PUT", &format!("endpoints/{server}"), settings);
        assert!(matches!(status, 200 | 201), "{status} {reply}");
        reply
    }

    /// The output of a command on a terminal of 80 columns, on which `typed` is typed.
    pub fn on_terminal(&self, arguments: &str, typed: &str) -> String {
        self.write("typed", typed);
        let mut script = command("script");
        script
            .current_dir(self.path(""))
            .env("NO_COLOR", "1")
            .stdin(std::fs::File::open(self.path("typed")).unwrap());
        let output = script
            .args(["-qc", &format!("stty cols 80 rows 24; {} {arguments}", *HOOKHOP), "/dev/null"])
            .output();
        String::from_utf8(output.unwrap().stdout).unwrap().replace('\r', "")
    }

    /// The sum of a metric's series whose name and labels start so.
    pub fn metric(&self, start: &str) -> f64 {
        let text = super::client::get(&format!("{}metrics", self.admin()));
        let series: Vec<_> = text.lines().filter(|line| line.starts_with(start)).collect();
        assert!(!series.is_empty(), "there is no metric {start}");
        series.iter().map(|line| line.rsplit_once(' ').unwrap().1.parse::<f64>().unwrap()).sum()
    }

    pub fn kill(&mut self) {
        self.daemon = None;
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        self.daemon.as_mut().unwrap().exit_code()
    }

    pub fn stop(&mut self) {
        self.daemon().signal(Signal::TERM);
        assert_eq!(self.exit_code(), Some(0));
    }

    pub fn reload(&self) {
        let reloads = || self.daemon().output().matches("reloaded the config").count();
        let before = reloads();
        self.daemon().signal(Signal::HUP);
        wait_until("the reload", || reloads() > before);
    }

    pub fn publish<B: AsRef<[u8]>>(&self, bodies: impl IntoIterator<Item = B>) {
        self.broker.publish(&self.queue, bodies, &persistent());
    }

    pub fn attempts(&self) -> Vec<Value> {
        self.json("log -n 0")
    }

    /// Oldest first.
    pub fn deliveries(&self) -> Vec<Value> {
        self.json("deliveries -n 0").into_iter().rev().collect()
    }

    /// `None` while the log cannot be read, as before the daemon has made it.
    fn try_count(&self, status: &str) -> Option<usize> {
        let output = self.command("status --db hookhop.db --json").output().unwrap();
        let overview: Value = serde_json::from_slice(&output.stdout).ok()?;
        Some(overview["counts"][status].as_u64().unwrap() as usize)
    }

    #[track_caller]
    pub fn count(&self, status: &str) -> usize {
        self.try_count(status).expect("`hookhop status` has failed")
    }

    #[track_caller]
    pub fn wait_for(&self, count: usize, status: &str) {
        wait_until(&format!("{count} {status}"), || self.try_count(status) == Some(count));
    }

    #[track_caller]
    pub fn wait_for_depth(&self, queue: &str, depth: u32) {
        wait_until(&format!("{depth} messages in {queue}"), || {
            self.broker.look(queue).is_some_and(|(found, _)| found == depth)
        });
    }

    /// Stops the daemon, and shows that it has acked every source message. A message that it has
    /// not started on goes back at a stop, so the caller must first wait for each one's effect.
    #[track_caller]
    pub fn finish(&mut self) {
        self.wait_for_depth(&self.queue, 0);
        self.stop();
        wait_until("the consumer to go", || self.broker.look(&self.queue).unwrap().1 == 0);
        assert_eq!(self.broker.depth(&self.queue), 0, "source messages were not acked");
    }

    /// Serves the rig's folder. Returns the server and its URL.
    pub fn php(&self) -> (Process, String) {
        let address = format!("127.0.0.1:{}", super::free_port());
        let mut php = command("php");
        let php = Process::start(
            php.args(["-S", &address]).current_dir(self.path("")),
            self.path("php.log"),
        );
        php.wait_for_line("started");
        (php, format!("http://{address}"))
    }

    pub fn database(&self) -> rusqlite::Connection {
        let connection = rusqlite::Connection::open(self.path("hookhop.db")).unwrap();
        connection.busy_timeout(std::time::Duration::from_secs(30)).unwrap();
        connection
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.daemon = None;
        if !std::thread::panicking() {
            self.queues.iter().for_each(|queue| self.broker.delete(queue));
            self.broker.delete_exchange(&self.own("epoch"));
            if let Ok(epoch) = self.last_epoch() {
                self.broker.delete_exchange(&self.own(&format!("epoch.{epoch}")));
            }
            (1..4).for_each(|n| self.broker.delete_exchange(&self.own(&format!("log.{n}"))));
        }
    }
}

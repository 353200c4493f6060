//! A real broker, real sockets and the real binary. The benchmark uses these too.

pub mod broker;
pub mod browser;
pub mod client;
pub mod nginx;
pub mod pki;
pub mod raw_publisher;
pub mod receiver;
pub mod rig;

use std::fs::File;
use std::future::Future;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use broker::Broker;
pub use receiver::{Answer, Receiver, Request};
pub use rig::Rig;
pub use serde_json::{Value, json};

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");
pub const SECRET: &str = "correct-horse";
pub const TOKEN: &str = "admin-t0ken";
pub const ADMIN: &str = "[admin]\nlisten = '127.0.0.1:0'\ntoken = 'admin-t0ken'\n";

/// A portal, and a registry whose endpoints may be on loopback.
pub const FOR_OWNERS: &str =
    "[portal]\nlisten = '127.0.0.1:0'\n[registry]\nallow_networks = ['127.0.0.0/8']\n";

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| {
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
    });
    RUNTIME.block_on(future)
}

#[track_caller]
pub fn wait_for<T>(what: &str, found: impl FnMut() -> Option<T>) -> T {
    wait_up_to(Duration::from_secs(90), what, found)
}

#[track_caller]
pub fn wait_up_to<T>(limit: Duration, what: &str, mut found: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    let mut pause = Duration::from_millis(5);
    loop {
        if let Some(found) = found() {
            return found;
        }
        assert!(start.elapsed() < limit, "waited in vain for {what}");
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(200));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// A program that sees none of the user's `HOOKHOP_*` or systemd settings, and finds the tools
/// that `scripts/test` installs.
pub fn command(program: impl AsRef<Path>) -> Command {
    let mut command = Command::new(program.as_ref());
    let is_inherited_by_mistake = |name: &str| {
        name.starts_with("HOOKHOP_") || ["NOTIFY_SOCKET", "JOURNAL_STREAM"].contains(&name)
    };
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| is_inherited_by_mistake(&name.to_string_lossy()))
    {
        command.env_remove(name);
    }
    command.env(
        "PATH",
        format!(
            "{ROOT}/target/tools/bin:{ROOT}/target/tools/venv/bin:{}:/usr/sbin",
            std::env::var("PATH").unwrap()
        ),
    );
    command.stdin(Stdio::null());
    command
}

#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| {
        panic!("cannot run {command:?}: {error}; scripts/test installs what the tests need")
    });
    let stdout = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success(),
        "{command:?}: {}\n{stdout}{}",
        output.status,
        String::from_utf8_lossy(&output.stderr)
    );
    stdout.into_owned()
}

pub fn free_port() -> u16 {
    run(command(format!("{ROOT}/scripts/broker")).arg("port")).trim().parse().unwrap()
}

/// A child whose output goes to a file, and which is killed when this is dropped.
pub struct Process {
    pub child: Child,
    output: PathBuf,
}

impl Process {
    pub fn start(command: &mut Command, output: PathBuf) -> Self {
        let file = File::create(&output).unwrap();
        let child = command.stdout(file.try_clone().unwrap()).stderr(file).spawn();
        Self {
            child: child.unwrap_or_else(|error| {
                panic!("cannot run {command:?}: {error}; scripts/test installs what the tests need")
            }),
            output,
        }
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.output).unwrap()).into_owned()
    }

    /// The rest of the first line that has `words`.
    #[track_caller]
    pub fn wait_for_line(&self, words: &str) -> String {
        wait_for(words, || Some(self.output().split_once(words)?.1.split_once('\n')?.0.to_owned()))
    }

    pub fn pid(&self) -> rustix::process::Pid {
        rustix::process::Pid::from_child(&self.child)
    }

    pub fn signal(&self, signal: rustix::process::Signal) {
        rustix::process::kill_process(self.pid(), signal).unwrap();
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        wait_for("the process to end", || self.child.try_wait().unwrap()).code()
    }

    /// The first word of a line of `/proc/PID/status`.
    pub fn status_line(&self, name: &str) -> String {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(name)).unwrap();
        line.split_whitespace().nth(1).unwrap().to_owned()
    }

    /// Such as `VmHWM`, in MiB.
    pub fn memory(&self, kind: &str) -> f64 {
        self.status_line(kind).parse::<f64>().unwrap() / 1024.0
    }

    pub fn cpu_time(&self) -> Duration {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.child.id())).unwrap();
        let ticks = stat
            .rsplit_once(") ")
            .unwrap()
            .1
            .split(' ')
            .skip(11)
            .take(2)
            .map(|ticks| ticks.parse::<u64>().unwrap());
        Duration::from_millis(10 * ticks.sum::<u64>())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let output = self.output();
            let lines: Vec<_> = output.lines().collect();
            eprintln!(
                "--- {}\n{}",
                self.output.display(),
                lines[lines.len().saturating_sub(25)..].join("\n")
            );
        }
    }
}

pub fn vote(id: &str) -> String {
    vote_for("srv", id, "Zoë😊")
}

pub fn vote_for(server: &str, id: &str, username: &str) -> String {
    json!({"event": "heart.counted", "server_id": server, "username": username, "heart_id": id, "period": "2026-06"}).to_string()
}

pub fn votes(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|number| vote(&format!("v{number}")))
}

pub fn referral(stage: &str, token: &str) -> String {
    json!({"event": stage, "token": token, "server_id": "srv", "server_event_id": format!("{stage}-{token}"), "referee_identity": token}).to_string()
}

/// An `[endpoints.NAME]` table. A `more` that sets the secret replaces the usual one.
pub fn endpoint(name: &str, protocol: &str, url: &str, more: &str) -> String {
    let secret = if more.lines().any(|line| line.starts_with("secret")) {
        String::new()
    } else {
        format!("secret = '{SECRET}'")
    };
    format!("[endpoints.{name}]\nprotocol = '{protocol}'\nurl = '{url}'\n{secret}\n{more}\n")
}

/// A vote endpoint whose name is also its server's id.
pub fn reward(server: &str, url: &str, more: &str) -> String {
    endpoint(server, "mmolove-reward", url, &format!("server_id = '{server}'\n{more}"))
}

pub fn ingest(url: &str, more: &str) -> String {
    endpoint("ingest", "mmolove-referral", url, &format!("server_id = 'srv'\n{more}"))
}

/// Some fields of each record, such as `"1 failed http_status"`, with `-` for null.
pub fn brief(records: &[Value], fields: &str) -> Vec<String> {
    let word = |value: &Value| {
        if value.is_null() {
            "-".into()
        } else {
            value.as_str().map_or(value.to_string(), str::to_owned)
        }
    };
    records
        .iter()
        .map(|record| {
            fields.split(' ').map(|field| word(&record[field])).collect::<Vec<_>>().join(" ")
        })
        .collect()
}

pub fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}

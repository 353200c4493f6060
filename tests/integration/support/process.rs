//! Runs programs, and looks at those that keep running.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, prlimit};

use super::wait_for;

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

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

    pub fn limit(&self, resource: Resource, current: Option<u64>) {
        prlimit(Some(self.pid()), resource, Rlimit { current, ..getrlimit(resource) }).unwrap();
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

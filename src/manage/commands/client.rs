//! The command's side: finds out who may write the log, and has each change made there.

use std::cell::OnceCell;
use std::fs::File;
use std::io;
use std::path::Path;
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::requests::{Answer, Change, Changes, Request};
use super::socket::Socket;
use crate::action::Author;
use crate::config::Config;
use crate::engine::{CurrentSettings, Settings};
use crate::error::{Problem, Refusal};
use crate::manage::manager::Result;
use crate::manage::{Manager, Role, SharedRegistry, in_cluster};
use crate::mutex::locked;
use crate::store::{self, ReaderPool};

/// A daemon that has only just taken the log does not listen yet.
const MAX_WAIT_FOR_GREETING: Duration = Duration::from_secs(5);
const MAX_WAIT_FOR_STATUS: Duration = Duration::from_secs(5);
/// Longer than the longest test.
const MAX_WAIT_FOR_CHANGE: Duration = Duration::from_secs(150);
const MAX_ANSWER_BYTES: u64 = 512 << 20;
const RETRY_PAUSE: Duration = Duration::from_millis(50);

pub struct Client {
    /// That of the files alone.
    pub config: Config,
    print_warning: fn(String),
    /// Once this process has the log's lock, it keeps it.
    own: OnceCell<(Manager, [File; 2])>,
}

impl Changes for Client {
    async fn make<T: DeserializeOwned>(&self, change: Change) -> Result<T> {
        let user = super::author::user();
        let Answer { result, warnings } = match self.find_writer(&user).await? {
            Writer::Daemon(stream) => exchange(stream, &Request::Change { user, change }).await?,
            Writer::This(manager) => Answer {
                result: change.carry_out(manager).await,
                warnings: std::mem::take(&mut locked(&manager.warnings)),
            },
        };
        warnings.iter().for_each(|words| (self.print_warning)(format!("warning: {words}")));
        typed(result?)
    }
}

enum Writer<'a> {
    Daemon(UnixStream),
    This(&'a Manager),
}

impl Client {
    pub fn new(config: Config, print_warning: fn(String)) -> Self {
        Self { config, print_warning, own: OnceCell::new() }
    }

    async fn find_writer(&self, user: &str) -> Result<Writer<'_>> {
        let log = &self.config.audit.path;
        let deadline = Instant::now() + MAX_WAIT_FOR_CHANGE;
        let mut say_so_at = Some(Instant::now() + Duration::from_secs(1));
        loop {
            if let Some((manager, _)) = self.own.get() {
                return Ok(Writer::This(manager));
            } else if let Some(stream) = connect(log, Socket::Control).await? {
                return Ok(Writer::Daemon(stream));
            }
            in_cluster::refuse_change_without_daemon(&self.config).await?;
            match store::lock_for_command(log) {
                Ok(lock) => _ = self.own.set((self.own_manager(user)?, lock)),
                Err(store::Error::InUse | store::Error::InUseByCommand)
                    if Instant::now() < deadline =>
                {
                    if say_so_at.take_if(|at| *at < Instant::now()).is_some() {
                        (self.print_warning)("waiting for another hookhop command to end".into());
                    }
                    sleep(RETRY_PAUSE).await
                }
                Err(error) => return Err(Refusal::unavailable(error.problem("write", log))),
            }
        }
    }

    /// A replay, a cancellation and an erasure also work without the registry's key. With no
    /// endpoint known, each delivery stays under its name.
    fn own_manager(&self, user: &str) -> Result<Manager> {
        let (settings, registry_is_closed) = match Settings::new(self.config.clone()) {
            Ok(settings) => (settings, None),
            Err(problem) => (Settings::empty().map_err(Refusal::unavailable)?, Some(problem)),
        };
        let registry = SharedRegistry::new(CurrentSettings::new(settings), Role::default());
        let manager = Manager::new(registry, ReaderPool::new(&self.config.audit.path, 1));
        Ok(Manager { registry_is_closed, author: Author::Command(user.into()), ..manager })
    }
}

/// For what only a daemon can answer. `None` if none runs on this log.
pub async fn ask_daemon<T: DeserializeOwned>(log: &Path, request: Request) -> Result<Option<T>> {
    let socket = if matches!(request, Request::Reload) { Socket::Control } else { Socket::Status };
    let Some(stream) = connect(log, socket).await? else { return Ok(None) };
    typed(exchange(stream, &request).await?.result?).map(Some)
}

/// Nothing is sent before the daemon's greeting, so that a frozen one does not act when it wakes.
async fn connect(log: &Path, socket: Socket) -> Result<Option<UnixStream>> {
    let deadline = Instant::now() + MAX_WAIT_FOR_GREETING;
    while store::has_daemon(log) {
        let greeted = async {
            let mut stream = socket.connect(log).await?;
            stream.read_u8().await.map(|_| stream)
        };
        let path = socket.path(log);
        let problem = match timeout_at(deadline, greeted).await.map_err(io::Error::from).flatten() {
            Ok(stream) => return Ok(Some(stream)),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                Problem::new(format!("this user may not use {}", path.display()), "use sudo")
            }
            Err(error) if Instant::now() >= deadline => Problem::new(
                format!("the daemon does not answer at {}: {error}", path.display()),
                "see `systemctl status hookhop`; a daemon of an older version needs a restart",
            ),
            Err(_) => {
                sleep(RETRY_PAUSE).await;
                continue;
            }
        };
        return Err(in_cluster::nothing_was_changed(Refusal::unavailable(problem)));
    }
    Ok(None)
}

async fn exchange(mut stream: UnixStream, request: &Request) -> Result<Answer> {
    let limit = if matches!(request, Request::Status { .. }) {
        MAX_WAIT_FOR_STATUS
    } else {
        MAX_WAIT_FOR_CHANGE
    };
    let answered = timeout(limit, async {
        // A daemon that refuses the rest of a request still says why.
        let _ = stream.write_all(&serde_json::to_vec(request)?).await.and(stream.shutdown().await);
        let mut answer = Vec::new();
        let read = stream.take(MAX_ANSWER_BYTES).read_to_end(&mut answer).await;
        serde_json::from_slice(&answer)
            .map_err(|_| read.err().unwrap_or(io::ErrorKind::UnexpectedEof.into()))
    });
    answered.await.map_err(io::Error::from).flatten().map_err(no_answer)
}

fn typed<T: DeserializeOwned>(answer: serde_json::Value) -> Result<T> {
    serde_json::from_value(answer).map_err(no_answer)
}

fn no_answer(why: impl std::fmt::Display) -> Refusal {
    let hint = "see `systemctl status hookhop`; `hookhop actions` shows whether a change was made";
    Refusal::unavailable(Problem::new(format!("the daemon's answer did not come: {why}"), hint))
}

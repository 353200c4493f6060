//! The daemon's side: holds the log's lock, and answers commands. It greets each with one byte, reads
//! a request to its end, and writes the answer.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::requests::{Answer, Change, Request};
use super::socket::{Socket, acl_of};
use crate::action::Author;
use crate::error::{Problem, Refusal, RefusalKind};
use crate::fault::Fault;
use crate::manage::{Manager, Monitor};
use crate::mutex::locked;
use crate::store;

const MAX_CONNECTIONS: usize = 64;
/// An import's entries, which as JSON can be larger than their file.
const MAX_CHANGE_BYTES: u64 = 256 << 20;
const MAX_STATUS_REQUEST_BYTES: u64 = 1024;
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(30);
const FILE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Server {
    pub manager: Manager,
    pub monitor: Arc<Monitor>,
}

impl Server {
    /// Makes the lock's file and the sockets again if somebody deletes them.
    pub async fn serve_forever(self, mut _lock: File) {
        let log = &self.monitor.readers.path;
        let fault = Fault::new("commands can reach this daemon again");
        loop {
            let mut bind = || {
                if !store::has_daemon(log) {
                    _lock = store::lock(log)?;
                }
                Ok::<_, store::Error>([Socket::Status.bind(log)?, Socket::Control.bind(log)?])
            };
            match bind() {
                Ok([status, control]) => {
                    fault.clear();
                    tokio::select! {
                        () = self.accept_forever(status, Socket::Status) => {}
                        () = self.accept_forever(control, Socket::Control) => {}
                        () = self.files_have_changed() => {}
                    }
                }
                Err(error) => {
                    fault.raise(error.problem("listen for commands beside", log));
                    sleep(FILE_CHECK_INTERVAL).await;
                }
            }
        }
    }

    async fn files_have_changed(&self) {
        let log = &self.monitor.readers.path;
        let rights =
            || log.metadata().ok().map(|file| (file.mode(), file.uid(), file.gid(), acl_of(log)));
        let before = rights();
        let is_there = |socket: &Socket| socket.path(log).exists();
        while rights().is_none_or(|now| Some(&now) == before.as_ref())
            && store::has_daemon(log)
            && [Socket::Status, Socket::Control].iter().all(is_there)
        {
            sleep(FILE_CHECK_INTERVAL).await;
        }
    }

    async fn accept_forever(&self, listener: UnixListener, socket: Socket) {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = places.clone().acquire_owned().await {
            match listener.accept().await {
                Ok((stream, _)) => {
                    let serving = self.clone().serve(stream, socket);
                    tokio::spawn(async move { (serving.await, place) });
                }
                Err(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }

    async fn serve(self, mut stream: UnixStream, socket: Socket) -> io::Result<()> {
        let limit =
            if socket == Socket::Control { MAX_CHANGE_BYTES } else { MAX_STATUS_REQUEST_BYTES };
        let _token = match self.monitor.role.engine().map(|engine| engine.delay_stop()) {
            // With no greeting, the command waits for the daemon's end and then acts by itself.
            Some(None) => return Ok(()),
            token => token.filter(|_| socket == Socket::Control),
        };
        stream.write_u8(0).await?;
        let mut bytes = Vec::new();
        timeout(TRANSFER_TIMEOUT, (&mut stream).take(limit).read_to_end(&mut bytes)).await??;
        let request = store::blocking(move || serde_json::from_slice(&bytes).ok()).await;
        let answer = self.answer(request, socket, stream.peer_cred()?.uid()).await;
        let bytes = store::blocking(move || serde_json::to_vec(&answer)).await?;
        timeout(TRANSFER_TIMEOUT, stream.write_all(&bytes)).await?
    }

    async fn answer(&self, request: Option<Request>, socket: Socket, uid: u32) -> Answer {
        let is_limited = self.limit_of(uid);
        let result = match (request, socket) {
            (Some(Request::Status { max_endpoints }), _) => {
                self.monitor.status(max_endpoints).await.map(|it| json!(it))
            }
            (Some(Request::Reload), Socket::Control) => match is_limited {
                Some(problem) => Err(problem),
                None => self.monitor.reloader.reload().await.map(|it| json!(it)),
            },
            (Some(Request::Change { user, change }), Socket::Control) => {
                let manager = self.manager.acting_as(Author::Command(user.into()));
                return self
                    .change(Manager { registry_is_closed: is_limited, ..manager }, change)
                    .await;
            }
            _ => Err(Problem::new(
                "the daemon cannot read this request, and changed nothing",
                "split an import that is very large; after an upgrade, restart the daemon",
            )),
        };
        Answer { result: result.map_err(Refusal::unavailable), warnings: Vec::new() }
    }

    async fn change(&self, manager: Manager, change: Change) -> Answer {
        let is_test = matches!(change, Change::test { .. });
        let result = change.carry_out(&manager).await;
        let mut warnings = locked(&manager.warnings).clone();
        let may_be_why =
            |it: &Refusal| matches!(it.kind, RefusalKind::NotFound | RefusalKind::Conflict);
        if (is_test || result.as_ref().is_err_and(may_be_why))
            && self.monitor.reloader.is_outdated().await
        {
            warnings.push("the config has changed since the daemon read it, and this used the daemon's settings; hint: run `hookhop reload`".into());
        }
        Answer { result, warnings }
    }

    /// The right to write the log gives no right to the registry, which holds secrets.
    fn limit_of(&self, uid: u32) -> Option<Problem> {
        let config = self.monitor.settings.get().config.clone();
        let writing_group = |path: &Path| {
            path.metadata().ok().filter(|it| it.mode() & 0o020 != 0).map(|it| it.gid())
        };
        let of_registry = writing_group(&config.registry.path);
        let is_shared =
            of_registry.is_some() && of_registry == writing_group(&self.monitor.readers.path);
        if is_shared || uid == 0 || uid == rustix::process::geteuid().as_raw() {
            return None;
        }
        Some(Problem::new("this user may not change the daemon's endpoints", "use sudo"))
    }
}

//! How a command asks the running daemon something and waits for the answer, with no listener set up.
//!
//! The socket is an abstract one, so it leaves no file behind. Its name and a key are noted beside
//! the audit log, where only those who may read the log find them.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use crate::error::Problem;
use crate::manage::{Monitor, SharedRegistry};
use crate::store;

const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST_BYTES: u64 = 1024;
const MAX_ANSWER_BYTES: u64 = 512 << 20;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(1);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
/// A daemon that has only just taken the log does not listen yet.
const MAX_WAIT_FOR_SOCKET: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Request {
    Status {
        max_endpoints: usize,
    },
    Reload,
    /// A command has changed the registry.
    Refresh,
    /// Before and after a command's change, in a cluster.
    WaitUntilCopied,
}

impl Request {
    fn timeout(self) -> Duration {
        // `status` can do without the daemon.
        if matches!(self, Self::Status { .. }) { Duration::from_secs(5) } else { ANSWER_TIMEOUT }
    }
}

/// `None` if no daemon runs on this log.
pub async fn ask<T: DeserializeOwned>(log: &Path, request: Request) -> Option<Result<T, Problem>> {
    let deadline = Instant::now() + MAX_WAIT_FOR_SOCKET;
    loop {
        let note = store::daemon_note(log)?;
        let error = match timeout(request.timeout(), exchange(&note, request)).await {
            Ok(Ok(answer)) => return Some(answer),
            Ok(Err(error)) => error,
            Err(elapsed) => elapsed.into(),
        };
        if Instant::now() > deadline {
            return Some(Err(Problem::new(
                format!("the daemon does not answer: {error}"),
                "see `systemctl status hookhop`; a daemon of an older version needs a restart",
            )));
        }
        sleep(Duration::from_millis(50)).await;
    }
}

async fn exchange<T: DeserializeOwned>(
    note: &str,
    request: Request,
) -> io::Result<Result<T, Problem>> {
    let (name, key) = note.split_once(' ').ok_or(io::ErrorKind::ConnectionRefused)?;
    let mut stream = UnixStream::connect(format!("\0{name}")).await?;
    stream.write_all(&serde_json::to_vec(&(key, request))?).await?;
    stream.shutdown().await?;
    let mut answer = Vec::new();
    stream.take(MAX_ANSWER_BYTES).read_to_end(&mut answer).await?;
    Ok(serde_json::from_slice(&answer)?)
}

/// To be called once the log is ours. Returns the note that it has left beside the log.
pub fn listen(log: &Path, monitor: Arc<Monitor>, registry: SharedRegistry) -> io::Result<String> {
    let name = format!("hookhop-{}", uuid::Uuid::new_v4().simple());
    let key: Arc<str> = uuid::Uuid::new_v4().simple().to_string().into();
    let listener = net::UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
    listener.set_nonblocking(true)?;
    let listener = UnixListener::from_std(listener)?;
    let note = format!("{name} {key}");
    store::leave_daemon_note(log, &note)?;
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    tokio::spawn(async move {
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let serving = serve(stream, key.clone(), monitor.clone(), registry.clone());
            tokio::spawn(async move { (serving.await, place) });
        }
    });
    Ok(note)
}

async fn serve(
    mut stream: UnixStream,
    key: Arc<str>,
    monitor: Arc<Monitor>,
    registry: SharedRegistry,
) -> io::Result<()> {
    let mut bytes = Vec::new();
    timeout(REQUEST_TIMEOUT, (&mut stream).take(MAX_REQUEST_BYTES).read_to_end(&mut bytes))
        .await??;
    let (given, request): (String, Request) = serde_json::from_slice(&bytes)?;
    if !bool::from(given.as_bytes().ct_eq(key.as_bytes())) {
        return Ok(());
    }
    let may_act = [0, rustix::process::geteuid().as_raw()].contains(&stream.peer_cred()?.uid());
    let answer = match request {
        Request::Status { max_endpoints } => {
            serde_json::to_vec(&monitor.status(max_endpoints).await)
        }
        _ if !may_act => serde_json::to_vec(&Err::<(), _>(Problem::new(
            "this user may only look at the daemon",
            "use sudo",
        ))),
        Request::Refresh => serde_json::to_vec(&registry.refresh().await.map_err(Problem::from)),
        Request::WaitUntilCopied => {
            serde_json::to_vec(&monitor.role.wait_until_replicated().await.map_err(Problem::from))
        }
        Request::Reload => serde_json::to_vec(&monitor.reloader.reload().await),
    };
    timeout(ANSWER_TIMEOUT, stream.write_all(&answer?)).await?
}

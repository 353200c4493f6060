//! Serves a router with bounds on connections and on slow clients.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::timeout;
use tokio_io_timeout::TimeoutStream;

use crate::error::Problem;

const MAX_HEAD_BYTES: usize = 64 << 10;
const HEADER_READ_TIMEOUT: Duration = Duration::from_secs(10);
/// For a client that has stopped reading.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(10 * 60);
/// A connection that was told to close may have a request to finish first.
const WAIT_FOR_CLOSE: Duration = Duration::from_millis(5);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(70);

/// `setting` is what to change if the address is taken.
pub async fn bind(
    address: SocketAddr,
    setting: &str,
) -> Result<(TcpListener, SocketAddr), Problem> {
    let bound = TcpListener::bind(address)
        .await
        .and_then(|listener| listener.local_addr().map(|address| (listener, address)));
    bound.map_err(|error| {
        Problem::new(
            format!("cannot listen on {address}: {error}"),
            format!("stop what listens there, or change {setting}"),
        )
    })
}

/// The places for connections. When all are taken the oldest connection is closed, once its open
/// request has its reply, so that no client can keep the others out.
struct Places {
    free: Arc<Semaphore>,
    count: usize,
    /// Dropping one tells its connection to close. The oldest is first.
    open: VecDeque<oneshot::Sender<()>>,
}

impl Places {
    async fn take(&mut self) -> (OwnedSemaphorePermit, oneshot::Receiver<()>) {
        let place = loop {
            if self.free.available_permits() == 0 {
                while self.open.pop_front().is_some_and(|oldest| oldest.is_closed()) {}
            }
            if let Ok(Ok(place)) = timeout(WAIT_FOR_CLOSE, self.free.clone().acquire_owned()).await
            {
                break place;
            }
        };
        if self.open.len() > 2 * self.count {
            self.open.retain(|connection| !connection.is_closed());
        }
        let (keep_open, must_close) = oneshot::channel();
        self.open.push_back(keep_open);
        (place, must_close)
    }
}

pub async fn serve(listener: TcpListener, router: axum::Router, max_connections: usize) {
    let free = Arc::new(Semaphore::new(max_connections));
    let mut places = Places { free, count: max_connections, open: VecDeque::new() };
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (place, must_close) = places.take().await;
        let _ = stream.set_nodelay(true);
        let mut stream = TimeoutStream::new(stream);
        stream.set_write_timeout(Some(WRITE_TIMEOUT));
        let service = TowerToHyperService::new(router.clone());
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .max_buf_size(MAX_HEAD_BYTES)
            .header_read_timeout(HEADER_READ_TIMEOUT)
            .serve_connection(TokioIo::new(Box::pin(stream)), service);
        tokio::spawn(async move {
            let mut connection = std::pin::pin!(connection);
            tokio::select! {
                biased;
                _ = &mut connection => {}
                _ = timeout(MAX_CONNECTION_AGE, must_close) => {
                    connection.as_mut().graceful_shutdown();
                    let _ = timeout(SHUTDOWN_TIMEOUT, connection).await;
                }
            }
            drop(place);
        });
    }
}

//! Serves a router with bounds on connections and on slow clients.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{sleep, timeout};
use tokio_io_timeout::TimeoutStream;

use crate::error::Problem;
use crate::mutex::locked;

const MAX_HEAD_BYTES: usize = 64 << 10;
const HEADER_READ_TIMEOUT: Duration = Duration::from_secs(10);
/// For a client that has stopped reading.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(10 * 60);
/// A connection that was told to close may have a request to finish first.
const WAIT_FOR_CLOSE: Duration = Duration::from_millis(5);
/// For a connection that must make way while its request has a body, which may never come.
const TIME_FOR_BODY: Duration = Duration::from_secs(1);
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

/// The places for connections. When all are taken the oldest connection is closed, so
/// that no client can keep the others out.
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
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (place, must_close) = places.take().await;
        let connection = serve_connection(stream, router.clone(), must_close);
        tokio::spawn(async move {
            connection.await;
            drop(place);
        });
    }
}

async fn serve_connection(
    stream: TcpStream,
    router: axum::Router,
    must_close: oneshot::Receiver<()>,
) {
    let _ = stream.set_nodelay(true);
    let mut stream = TimeoutStream::new(stream);
    stream.set_write_timeout(Some(WRITE_TIMEOUT));
    // Zero between requests, and while one's headers have not all come.
    let time_to_finish = Arc::new(Mutex::new(Duration::ZERO));
    let router = TowerToHyperService::new(router);
    let service = service_fn(|request: hyper::Request<Incoming>| {
        let has_body = !request.body().is_end_stream();
        *locked(&time_to_finish) = if has_body { TIME_FOR_BODY } else { SHUTDOWN_TIMEOUT };
        let reply = router.call(request);
        let time_to_finish = time_to_finish.clone();
        async move {
            let reply = reply.await;
            *locked(&time_to_finish) = Duration::ZERO;
            reply
        }
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .max_buf_size(MAX_HEAD_BYTES)
        .header_read_timeout(HEADER_READ_TIMEOUT)
        .serve_connection(TokioIo::new(Box::pin(stream)), service);
    let mut connection = std::pin::pin!(connection);
    let limit = tokio::select! {
        biased;
        _ = &mut connection => return,
        _ = must_close => *locked(&time_to_finish),
        () = sleep(MAX_CONNECTION_AGE) => SHUTDOWN_TIMEOUT,
    };
    connection.as_mut().graceful_shutdown();
    let _ = timeout(limit, connection).await;
}

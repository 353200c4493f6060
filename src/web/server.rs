//! Serves a router with bounds on connections and on slow clients.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_io_timeout::TimeoutStream;

use crate::error::Problem;

const HEADER_READ_TIMEOUT: Duration = Duration::from_secs(10);
/// For a client that has stopped reading.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(10 * 60);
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

pub async fn serve(listener: TcpListener, router: axum::Router, max_connections: usize) {
    let places = Arc::new(Semaphore::new(max_connections));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let _ = stream.set_nodelay(true);
        let mut stream = TimeoutStream::new(stream);
        stream.set_write_timeout(Some(WRITE_TIMEOUT));
        let service = TowerToHyperService::new(router.clone());
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_READ_TIMEOUT)
            .serve_connection(TokioIo::new(Box::pin(stream)), service);
        tokio::spawn(async move {
            let mut connection = std::pin::pin!(connection);
            if timeout(MAX_CONNECTION_AGE, &mut connection).await.is_err() {
                connection.as_mut().graceful_shutdown();
                let _ = timeout(SHUTDOWN_TIMEOUT, connection).await;
            }
            drop(place);
        });
    }
}

//! A time limit for every call to the broker.

use std::time::Duration;

use super::{Error, Result};

pub const BROKER_CALL_TIMEOUT: Duration = Duration::from_secs(15);

/// lapin waits for ever on a silent broker, so each of its futures goes through here.
pub async fn with_call_timeout<T>(call: impl Future<Output = lapin::Result<T>>) -> Result<T> {
    Ok(tokio::time::timeout(BROKER_CALL_TIMEOUT, call).await.map_err(|_| Error::Silent)??)
}

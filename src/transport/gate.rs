//! The last step before a request's first byte, for a request that must never be made twice.

use futures_util::future::BoxFuture;

use super::Failure;
use super::deadline::Deadline;
use crate::delivery::FailureCause;

/// It is awaited once the connection is open. An error says why nothing may be written.
pub type WriteGate<'a> = BoxFuture<'a, Result<(), &'static str>>;

/// The wait is ours, so it takes none of the receiver's time.
pub(super) async fn pass(gate: Option<WriteGate<'_>>, deadline: &Deadline) -> Result<(), Failure> {
    let Some(gate) = gate else { return Ok(()) };
    let before = deadline.elapsed();
    let passed = gate.await;
    deadline.extend(deadline.elapsed().saturating_sub(before));
    passed.map_err(|why| Failure::new(FailureCause::Local, why))
}

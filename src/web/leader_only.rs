//! A standby refuses changes before it looks at them. A proxy can have it refuse reads too, and so
//! find the leader by trying each machine.

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::error::ApiError;
use crate::manage::Manager;

const HEADER: &str = "hookhop-leader-only";
/// Each machine has config files of its own.
const LOCAL_ACTION: &str = "/api/reload";

pub async fn refuse_on_standby(
    State(manager): State<Manager>,
    request: Request,
    next: Next,
) -> Response {
    let is_change = !request.method().is_safe() && request.uri().path() != LOCAL_ACTION;
    if (is_change || request.headers().contains_key(HEADER))
        && let Err(refusal) = manager.refuse_on_standby()
    {
        return ApiError::from(refusal).into_response();
    }
    next.run(request).await
}

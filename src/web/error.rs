//! How the API answers when it cannot do what was asked.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

use crate::error::Problem;

/// A [`Problem`] with its HTTP status.
pub struct ApiError(pub StatusCode, pub Problem);

pub type ApiResult<T> = Result<Json<T>, ApiError>;

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.0, Json(serde_json::json!({"error": self.1.what, "hint": self.1.hint})))
            .into_response()
    }
}

impl ApiError {
    pub fn unavailable(problem: Problem) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, problem)
    }
}

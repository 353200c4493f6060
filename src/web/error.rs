//! How both APIs answer when they cannot do what was asked.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::Serialize;

use crate::error::{Problem, Refusal, RefusalKind};

pub struct ApiError {
    status: StatusCode,
    retry_after_seconds: Option<u64>,
    /// Its words name no file and no setting.
    is_for_anyone: bool,
    body: Box<ErrorBody>,
}

/// An error's real words, attached to its response. The portal logs them, and shows plainer ones.
#[derive(Clone)]
pub struct Cause {
    pub words: String,
    pub is_for_anyone: bool,
}

pub type ApiResult<T> = Result<Json<T>, ApiError>;

#[derive(Serialize, utoipa::ToSchema)]
pub struct ErrorBody {
    error: String,
    hint: String,
    /// The key whose value is wrong.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    /// In a sync, the entry that is wrong.
    #[serde(skip_serializing_if = "Option::is_none")]
    endpoint: Option<String>,
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let retry_after = self.retry_after_seconds.map(|seconds| [(header::RETRY_AFTER, seconds)]);
        let cause = Cause { words: self.body.error.clone(), is_for_anyone: self.is_for_anyone };
        (self.status, retry_after, Extension(cause), Json(self.body)).into_response()
    }
}

impl ApiError {
    pub fn new(status: StatusCode, problem: Problem) -> Self {
        Self {
            status,
            retry_after_seconds: None,
            is_for_anyone: false,
            body: Box::new(ErrorBody {
                error: problem.what,
                hint: problem.hint,
                field: problem.field,
                endpoint: None,
            }),
        }
    }

    pub fn bad_request(what: impl Into<String>, hint: &str) -> Self {
        Self::new(StatusCode::BAD_REQUEST, Problem::usage(what, hint))
    }
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal.kind {
            RefusalKind::Invalid => StatusCode::BAD_REQUEST,
            RefusalKind::Forbidden => StatusCode::FORBIDDEN,
            RefusalKind::TooMany { .. } => StatusCode::TOO_MANY_REQUESTS,
            RefusalKind::NotFound => StatusCode::NOT_FOUND,
            RefusalKind::Conflict => StatusCode::CONFLICT,
            RefusalKind::Unavailable | RefusalKind::Standby => StatusCode::SERVICE_UNAVAILABLE,
        };
        let mut error = Self::new(status, *refusal.problem);
        error.is_for_anyone = refusal.kind == RefusalKind::Standby;
        error.body.endpoint = refusal.endpoint;
        if let RefusalKind::TooMany { wait_seconds } = refusal.kind {
            error.retry_after_seconds = Some(wait_seconds);
        }
        error
    }
}

/// Gives the router's own refusals, such as of a path that is not UTF-8, the form of ours.
pub async fn as_json(response: Response) -> Response {
    let status = response.status();
    let is_json =
        response.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind == "application/json");
    if !status.is_client_error() || is_json {
        return response;
    }
    let what = status.canonical_reason().unwrap_or_default().to_lowercase();
    let mut replaced = ApiError::new(status, Problem::usage(what, "check the method and the path"))
        .into_response();
    replaced.headers_mut().extend(
        response.headers().get(header::ALLOW).map(|methods| (header::ALLOW, methods.clone())),
    );
    replaced
}

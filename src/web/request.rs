//! Reads a request's query and its JSON body, within bounds. No error quotes the body.

use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::Query;
use axum::extract::rejection::QueryRejection;
use axum::http::{HeaderMap, StatusCode, header};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::error::ApiError;
use crate::endpoint::keys;
use crate::error::{Problem, Refusal};
use crate::registry::Document;

const MAX_BODY_BYTES: usize = 256 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

pub type Parameters<T> = Result<Query<T>, QueryRejection>;

pub fn accept<T>(parameters: Parameters<T>) -> Result<T, ApiError> {
    parameters.map(|query| query.0).map_err(|rejection| {
        ApiError::bad_request(rejection.body_text(), "check the route's parameters")
    })
}

pub fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

pub async fn bytes(body: Body, max_bytes: usize, timeout: Duration) -> Result<Bytes, ApiError> {
    let (status, what) =
        match tokio::time::timeout(timeout, axum::body::to_bytes(body, max_bytes)).await {
            Ok(Ok(bytes)) => return Ok(bytes),
            Ok(Err(_)) => (
                StatusCode::PAYLOAD_TOO_LARGE,
                format!(
                    "the body is cut short, or larger than {}",
                    bytesize::ByteSize(max_bytes as u64)
                ),
            ),
            Err(_) => (StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time".into()),
        };
    Err(ApiError::new(status, Problem::usage(what, "send a smaller one; nothing was changed")))
}

/// No body counts as an empty object.
pub async fn document(body: Body) -> Result<Document, ApiError> {
    let bytes = bytes(body, MAX_BODY_BYTES, BODY_TIMEOUT).await?;
    let text = crate::text::decode(&bytes).map_err(|why| {
        ApiError::bad_request(format!("cannot read the body: {why}"), "send JSON")
    })?;
    if text.trim().is_empty() {
        return Ok(Document::new());
    }
    parse_document(&text).ok_or_else(|| {
        ApiError::bad_request("the body is not a JSON object", "send one, such as {}")
    })
}

/// PHP writes an empty object as `[]`.
pub fn parse_document(text: &str) -> Option<Document> {
    let is_empty_list = |value: &Value| value.as_array().is_some_and(Vec::is_empty);
    match serde_json::from_str(text).ok()? {
        Value::Object(mut document) => {
            document.retain(|key, value| !(is_empty_list(value) && keys::is_table(key)));
            Some(document)
        }
        other => is_empty_list(&other).then(Document::new),
    }
}

/// For a body whose keys are all optional.
pub async fn options<T: DeserializeOwned>(body: Body) -> Result<T, ApiError> {
    let document = document(body).await?;
    let parse = |document: Document| serde_json::from_value::<T>(document.into()).ok();
    // Each key is tried alone, to name the one that is wrong.
    let wrong = document.iter().find(|(key, value)| {
        parse(Document::from_iter([(key.to_string(), (*value).clone())])).is_none()
    });
    let key = wrong.map(|(key, _)| key.clone()).unwrap_or_default();
    parse(document).ok_or_else(|| {
        Refusal::invalid(&key, "is not a key here, or has a wrong value", "check the route's keys")
            .into()
    })
}

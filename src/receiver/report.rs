//! What `receive` prints for each request.

use serde::Serialize;
use serde_json::Value;

use crate::store::Rfc3339;

#[derive(Serialize)]
pub struct RequestReport {
    pub at: Rfc3339,
    pub method: String,
    pub path: String,
    pub protocol: Option<&'static str>,
    pub verified: bool,
    pub status_code: u16,
    pub reply: Value,
    /// The body, or a GET's `username`, or else its query.
    pub body: String,
}

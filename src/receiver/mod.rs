//! `hookhop receive`: a local receiver for trying things out. It verifies every contract's signature,
//! `ingest` plays the referral endpoint, and `votifier` a Votifier plugin.

mod ingest;
mod report;
mod votifier;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use serde_json::{Value, json};

use crate::mutex::locked;
use crate::protocol::{self, EventKinds, Protocol, ReceivedRequest, SecretUse, SignatureError};
use crate::secret::Masker;
use crate::store::Rfc3339;
use crate::time::UnixMillis;
use ingest::Ingest;
pub use report::RequestReport;
pub use votifier::VotifierServer;

const MAX_BODY_BYTES: usize = 8 << 20;

pub struct ReceiverOptions {
    /// A request may be signed with any of them.
    pub secrets: Vec<String>,
    pub fail_first: u64,
    pub fail_status: u16,
    pub report: fn(&RequestReport),
}

struct Receiver {
    options: ReceiverOptions,
    requests: AtomicU64,
    ingest: Mutex<Ingest>,
}

pub fn router(options: ReceiverOptions) -> Router {
    let receiver = Receiver { options, requests: AtomicU64::new(0), ingest: Mutex::default() };
    Router::new()
        .fallback(receive)
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .with_state(Arc::new(receiver))
}

async fn receive(
    State(receiver): State<Arc<Receiver>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> (StatusCode, axum::Json<Value>) {
    let header =
        |name: &str| headers.get(name).and_then(|value| str::from_utf8(value.as_bytes()).ok());
    let request = ReceivedRequest {
        now: UnixMillis::now(),
        header: &header,
        query: uri.query().unwrap_or_default(),
        body: &body,
    };
    let signed = receiver.verify(&request);
    let (status_code, reply) = receiver.answer(signed, &body);
    let shown = match url::form_urlencoded::parse(request.query.as_bytes())
        .find(|(key, _)| key == "username")
    {
        _ if !body.is_empty() => String::from_utf8_lossy(&body),
        Some((_, name)) => name,
        None => request.query.into(),
    };
    // A postback has its secret among its parameters, or in its path.
    let is_postback =
        signed.is_some_and(|(protocol, _)| matches!(protocol.secret, SecretUse::Placeholder(_)));
    let masker = Masker::new(if is_postback { &receiver.options.secrets } else { &[] });
    let [shown, path] = [&shown, uri.path()].map(|text| masker.mask(text));
    (receiver.options.report)(&RequestReport {
        at: Rfc3339(request.now),
        method: method.to_string(),
        path: masked_path(&path, signed),
        protocol: signed.map(|(protocol, _)| protocol.name),
        verified: matches!(signed, Some((_, Ok(())))),
        status_code,
        reply: reply.clone(),
        body: shown,
    });
    (
        StatusCode::from_u16(status_code).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR),
        axum::Json(reply),
    )
}

type Signed = Option<(&'static Protocol, Result<(), SignatureError>)>;

/// Where the contract has no secret, the path is one.
fn masked_path(path: &str, signed: Signed) -> String {
    match (signed, path.rsplit_once('/')) {
        (Some((protocol, _)), Some((start, _))) if matches!(protocol.secret, SecretUse::Unused) => {
            format!("{start}/{}", crate::secret::MASK)
        }
        _ => path.to_owned(),
    }
}

impl Receiver {
    fn verify(&self, request: &ReceivedRequest<'_>) -> Signed {
        protocol::ALL.iter().find_map(|protocol| {
            let verdicts =
                self.options.secrets.iter().filter_map(|secret| (protocol.verify)(request, secret));
            // The verdict under the right secret, if there is one.
            Some((
                *protocol,
                verdicts.min_by_key(|verdict| *verdict == Err(SignatureError::BadSignature))?,
            ))
        })
    }

    fn answer(&self, signed: Signed, body: &[u8]) -> (u16, Value) {
        if self.requests.fetch_add(1, Relaxed) < self.options.fail_first {
            return (self.options.fail_status, json!({"error": "internal error"}));
        }
        match signed {
            None | Some((_, Err(SignatureError::Malformed))) => {
                (400, json!({"error": "missing or malformed X-MMOLove-Signature header"}))
            }
            Some((_, Err(error))) => {
                (401, json!({"error": format!("signature rejected: {error}")}))
            }
            Some((protocol, Ok(()))) if protocol.carries == EventKinds::Referrals => {
                locked(&self.ingest).accept(body)
            }
            Some(_) => (200, json!({"ok": true})),
        }
    }
}

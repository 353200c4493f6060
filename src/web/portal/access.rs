//! Finds the link that a request's token stands for. No cookie is used, so no other site can act for an owner.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use sha2::{Digest, Sha256};
use tokio::sync::Mutex;

use crate::error::Problem;
use crate::manage::owners::owner::Owners;
use crate::web::error::{ApiError, Cause};
use crate::web::request::bearer_token;

#[derive(Clone)]
pub struct PortalState {
    owners: Arc<Owners>,
    /// One read at a time for each endpoint, so that one owner's flood is in no other's way.
    /// Endpoints share these by the hash of their names.
    turns: Arc<[Mutex<()>; 256]>,
}

impl PortalState {
    pub fn new(owners: Arc<Owners>) -> Self {
        Self { owners, turns: Arc::new(std::array::from_fn(|_| Mutex::default())) }
    }
}

pub async fn require_link(
    State(portal): State<PortalState>,
    mut request: Request,
    next: Next,
) -> Response {
    match portal.owners.find(bearer_token(request.headers()).unwrap_or_default()) {
        Ok(Some(owner)) => {
            let turn = &portal.turns[usize::from(Sha256::digest(&*owner.link.endpoint.name)[0])];
            let _turn = if request.method().is_safe() { Some(turn.lock().await) } else { None };
            request.extensions_mut().insert(owner);
            next.run(request).await
        }
        Ok(None) => {
            let what = "this link has expired or is not valid";
            let problem = Problem::new(what, "get a new one from the site");
            let error = ApiError::new(StatusCode::UNAUTHORIZED, problem);
            ([(header::WWW_AUTHENTICATE, "Bearer")], error).into_response()
        }
        Err(refusal) => ApiError::from(refusal).into_response(),
    }
}

/// Our own faults name files and settings, which are no business of an owner's.
pub async fn hide_own_faults(response: Response) -> Response {
    if !response.status().is_server_error() {
        return response;
    }
    match response.extensions().get::<Cause>() {
        Some(cause) if cause.is_for_anyone => return response,
        Some(cause) => tracing::warn!("the portal could not answer: {}", cause.words),
        None => {}
    }
    let problem = Problem::new("this is not available right now", "try again in a minute");
    ApiError::new(StatusCode::SERVICE_UNAVAILABLE, problem).into_response()
}

pub async fn add_security_headers(
    State(portal): State<PortalState>,
    mut response: Response,
) -> Response {
    let config = portal.owners.manager.config().ok();
    let ancestors = config.and_then(|it| Some(it.portal.as_ref()?.frame_ancestors.join(" ")));
    let ancestors = ancestors.filter(|list| !list.is_empty());
    let policy = format!(
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
        base-uri 'none'; form-action 'none'; frame-ancestors {}",
        ancestors.as_deref().unwrap_or("'none'")
    );
    let headers = response.headers_mut();
    headers.extend(
        HeaderValue::try_from(policy).map(|policy| (header::CONTENT_SECURITY_POLICY, policy)),
    );
    for (name, value) in [
        ("x-content-type-options", "nosniff"),
        ("referrer-policy", "no-referrer"),
        ("cache-control", "no-store"),
    ] {
        headers.insert(name, HeaderValue::from_static(value));
    }
    response
}

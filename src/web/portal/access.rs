//! Finds the link that a request's token stands for. No cookie is used, so no other site can act for an owner.

use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::state::{PortalState, own_fault};
use crate::error::Problem;
use crate::mutex::locked;
use crate::registry::{Link, Right};
use crate::web::error::ApiError;

pub async fn require_link(
    State(portal): State<PortalState>,
    mut request: Request,
    next: Next,
) -> Response {
    let authorization =
        request.headers().get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    let (scheme, token) = authorization.and_then(|value| value.split_once(' ')).unwrap_or_default();
    let settings = portal.settings.get();
    let found = match settings.config.portal {
        Some(_) if scheme.eq_ignore_ascii_case("bearer") => {
            locked(&portal.links).find(token.trim(), &settings.config.endpoints)
        }
        _ => Ok(None),
    };
    drop(settings);
    match found {
        Ok(Some(link)) => {
            let _turn = if request.method().is_safe() {
                Some(portal.turn_to_read(&link.endpoint.name).await)
            } else {
                None
            };
            request.extensions_mut().insert(link);
            next.run(request).await
        }
        Ok(None) => {
            let problem = Problem::new(
                "this link has expired or is not valid",
                "get a new one from the site",
            );
            (
                [(header::WWW_AUTHENTICATE, "Bearer")],
                ApiError::new(StatusCode::UNAUTHORIZED, problem),
            )
                .into_response()
        }
        Err(refusal) => own_fault(refusal.problem).into_response(),
    }
}

pub fn require(link: &Link, right: Right) -> Result<(), ApiError> {
    if link.rights.contains(&right) {
        return Ok(());
    }
    Err(ApiError::new(
        StatusCode::FORBIDDEN,
        Problem::new(format!("this link does not have the right to {right}"), "ask the site"),
    ))
}

pub async fn add_security_headers(
    State(portal): State<PortalState>,
    mut response: Response,
) -> Response {
    let ancestors = portal
        .settings
        .get()
        .config
        .portal
        .as_ref()
        .map(|it| it.frame_ancestors.join(" "))
        .filter(|list| !list.is_empty());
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

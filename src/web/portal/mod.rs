//! The portal, where a server's owner sees their own deliveries. It faces the internet, so it has a
//! listener and a thread of its own. `access` finds a request's owner, `manage::owners` has what
//! an owner may do, and `views` are all that an owner is shown.

mod access;
mod headline;
mod routes;
mod views;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Router, middleware};
use rustix::process::{getpriority_process, setpriority_process};

use super::assets::{self, Asset, files};
use super::error::{self, ApiError};
use super::{claim, leader_only, server};
use crate::error::Problem;
use crate::manage::Manager;
use crate::manage::owners::owner::Owners;

const MAX_CONNECTIONS: usize = 512;
/// As for `nice`: deliveries get the processor first.
const THREAD_PRIORITY: i32 = 10;
const PAGE: &[Asset] = files!(
    "index.html",
    "portal.css",
    "portal.js",
    "postback-sample.js",
    "samples.js",
    "settings.js",
    "setup.js",
    "setup-forms.js",
    "state.js",
    "summary.js"
);

/// Returns where it listens.
pub async fn start(address: SocketAddr, owners: Arc<Owners>) -> Result<SocketAddr, Problem> {
    let (listener, address) = server::bind(address, "portal.listen").await?;
    let spawn = || {
        let listener = listener.into_std()?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listener = {
            let _inside = runtime.enter();
            tokio::net::TcpListener::from_std(listener)?
        };
        std::thread::Builder::new().name("portal".into()).spawn(move || {
            // On Linux this is for the calling thread, and those that it starts.
            let priority = getpriority_process(None).unwrap_or(0).max(THREAD_PRIORITY);
            if let Err(error) = setpriority_process(None, priority) {
                tracing::warn!(
                    "cannot lower the portal's priority, so a flood of it can slow deliveries: {error}; hint: allow the system call setpriority"
                );
            }
            runtime.block_on(server::serve(listener, router(owners), MAX_CONNECTIONS));
        })
    };
    spawn().map_err(|error| {
        Problem::new(
            format!("cannot start the portal: {error}"),
            "check the limits on descriptors and threads",
        )
    })?;
    tracing::info!("the portal listens on http://{address}/");
    Ok(address)
}

/// A proxy may leave the path of `public_url` on a request, or take it off.
fn router(owners: Arc<Owners>) -> Router {
    let manager = owners.manager.clone();
    let routes = routes(owners);
    let without_path = Router::new()
        .fallback_service(routes.clone())
        .layer(middleware::map_request_with_state(manager, remove_public_path));
    routes.fallback_service(without_path)
}

async fn remove_public_path(State(manager): State<Manager>, mut request: Request) -> Request {
    let shortened = || {
        let config = manager.config().ok()?;
        let path = config.portal.as_ref()?.public_url.as_ref()?.path().trim_end_matches('/');
        let rest = request.uri().path_and_query()?.as_str().strip_prefix(path)?;
        rest.parse().ok().filter(|_| rest.starts_with('/'))
    };
    if let Some(uri) = shortened() {
        *request.uri_mut() = uri;
    }
    request
}

fn routes(owners: Arc<Owners>) -> Router {
    let manager = owners.manager.clone();
    let claims = claim::router(owners.claims.clone());
    let portal = access::PortalState::new(owners);
    let api = Router::new()
        .route("/api/endpoint", get(routes::endpoint).patch(routes::edit))
        .route("/api/deliveries", get(routes::deliveries))
        .route("/api/deliveries/{id}", get(routes::delivery))
        .route("/api/deliveries/{id}/replay", post(routes::replay_one))
        .route("/api/replay", post(routes::replay_missed))
        .route("/api/confirm", post(routes::confirm))
        .route("/api/test", post(routes::test))
        .route("/api/resume", post(routes::resume))
        .route("/api/rotate", post(routes::rotate))
        .route_layer(middleware::from_fn_with_state(portal.clone(), access::require_link));
    assets::add(api, PAGE)
        .merge(claims)
        .fallback(async || {
            let hint = "use the link that the site gave you. If you did, the site's proxy passes on a path that is not in portal.public_url";
            ApiError::new(StatusCode::NOT_FOUND, Problem::usage("there is no such page", hint))
        })
        .layer(middleware::from_fn_with_state(manager, leader_only::refuse_on_standby))
        .layer(middleware::map_response(access::hide_own_faults))
        .layer(middleware::map_response(error::as_json))
        .layer(middleware::map_response_with_state(portal.clone(), access::add_security_headers))
        .with_state(portal)
}

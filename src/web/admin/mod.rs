//! The admin listener: health, metrics, the delivery log page and its JSON API.

mod access;
mod actions;
mod error;
mod queries;
mod state;

use std::net::SocketAddr;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Router, middleware};

pub use state::AdminState;

use super::server;
use crate::engine::DaemonState;
use crate::error::Problem;
use error::ApiError;

const MAX_CONNECTIONS: usize = 32;

const ASSETS: [(&str, &str, &str); 6] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/app.js", "text/javascript; charset=utf-8", include_str!("page/app.js")),
    ("/api.js", "text/javascript; charset=utf-8", include_str!("page/api.js")),
    ("/views.js", "text/javascript; charset=utf-8", include_str!("page/views.js")),
];

pub async fn start(address: SocketAddr, admin: AdminState) -> Result<(), Problem> {
    let (listener, address) = server::bind(address, "admin.listen").await?;
    tracing::info!("the delivery log page is at http://{address}/");
    tokio::spawn(server::serve(listener, router(admin), MAX_CONNECTIONS));
    Ok(())
}

fn router(admin: AdminState) -> Router {
    let with_asset = |router: Router<AdminState>,
                      (path, kind, body): (&str, &'static str, &'static str)| {
        router.route(path, get(([(header::CONTENT_TYPE, kind)], body)))
    };
    ASSETS
        .into_iter()
        .fold(Router::new(), with_asset)
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .route("/api/status", get(queries::status))
        .route("/api/activity", get(queries::activity))
        .route("/api/attempts", get(queries::attempts))
        .route("/api/deliveries", get(queries::deliveries))
        .route("/api/deliveries/{id}", get(queries::delivery))
        .route("/api/deliveries/{id}/replay", post(actions::replay_one))
        .route("/api/reload", post(actions::reload))
        .route("/api/replayable", get(queries::replayable))
        .route("/api/replay", post(actions::replay_matching))
        .route("/api/endpoints", get(queries::endpoints))
        .route("/api/endpoints/{name}/pause", post(actions::pause))
        .route("/api/endpoints/{name}/resume", post(actions::resume))
        .route("/api/endpoints/{name}/test", post(actions::test))
        .fallback(async || {
            ApiError(
                StatusCode::NOT_FOUND,
                Problem::usage("there is no such route", "docs/admin.md lists them"),
            )
        })
        .layer(middleware::from_fn_with_state(admin.clone(), access::guard))
        .with_state(admin)
}

async fn readiness(State(admin): State<AdminState>) -> (StatusCode, String) {
    match admin.monitor.readiness.not_ready_reasons().as_slice() {
        [] => (StatusCode::OK, "ready\n".into()),
        not_ready_reasons => (StatusCode::SERVICE_UNAVAILABLE, not_ready_reasons.join("\n") + "\n"),
    }
}

async fn metrics(State(admin): State<AdminState>) -> impl IntoResponse {
    let overview = admin.monitor.overview().await.ok();
    let daemon = DaemonState {
        broker_up: admin.session.connection().is_some(),
        log_up: admin.log.fault.problem().is_none(),
        ready: admin.monitor.readiness.not_ready_reasons().is_empty(),
        config_ok: admin.monitor.reloader.error().is_none(),
        open_requests: admin.dispatcher.open_requests(),
    };
    let text = admin.metrics.render(&daemon, overview.as_ref());
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

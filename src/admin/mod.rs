//! The admin listener: health, metrics, the delivery log page and its JSON API.

mod access;
mod actions;
mod queries;

use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use tokio::sync::Semaphore;

use crate::audit::{self, Reader};
use crate::daemon::Daemon;
use crate::daemon::overview::{self, Overview};
use crate::http::server;
use crate::problem::Problem;

const MAX_CONNECTIONS: usize = 32;
const MAX_READS_AT_ONCE: usize = 2;

const ASSETS: [(&str, &str, &str); 6] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/app.js", "text/javascript; charset=utf-8", include_str!("page/app.js")),
    ("/api.js", "text/javascript; charset=utf-8", include_str!("page/api.js")),
    ("/views.js", "text/javascript; charset=utf-8", include_str!("page/views.js")),
];

#[derive(Clone)]
struct AdminState {
    daemon: Arc<Daemon>,
    on_loopback: bool,
    reads: Arc<Semaphore>,
}

/// A [`Problem`] with its HTTP status.
struct ApiError(StatusCode, Problem);

type ApiResult<T> = Result<Json<T>, ApiError>;

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.0, Json(serde_json::json!({"error": self.1.what, "hint": self.1.hint})))
            .into_response()
    }
}

impl ApiError {
    fn unavailable(problem: Problem) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, problem)
    }
}

pub async fn start(daemon: &Arc<Daemon>) -> Result<(), Problem> {
    let Some(address) = daemon.settings().config.admin.as_ref().map(|admin| admin.listen) else {
        return Ok(());
    };
    let (listener, address) = server::bind(address, "admin.listen").await?;
    tracing::info!("the delivery log page is at http://{address}/");
    let admin = AdminState {
        daemon: daemon.clone(),
        on_loopback: address.ip().is_loopback(),
        reads: Arc::new(Semaphore::new(MAX_READS_AT_ONCE)),
    };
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
    match admin.daemon.not_ready_reasons().as_slice() {
        [] => (StatusCode::OK, "ready\n".into()),
        not_ready_reasons => (StatusCode::SERVICE_UNAVAILABLE, not_ready_reasons.join("\n") + "\n"),
    }
}

async fn metrics(State(admin): State<AdminState>) -> impl IntoResponse {
    let text = admin.daemon.metrics.render(&admin.daemon, admin.overview(true).await.ok().as_ref());
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

impl AdminState {
    /// Off the daemon's thread, and few at a time, so that no search delays a delivery.
    async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Reader) -> audit::Result<T> + Send + 'static,
    ) -> Result<T, ApiError> {
        let place = self.reads.clone().acquire_owned().await;
        let path = self.daemon.log_path.clone();
        let read = move || {
            let _held_until_done = place;
            Reader::with(&path, query)
        };
        audit::blocking(read).await.map_err(ApiError::unavailable)
    }

    async fn overview(&self, with_queues: bool) -> Result<Overview, ApiError> {
        let daemon = &self.daemon;
        let settings = self.daemon.settings();
        let queues = if with_queues {
            overview::queues(daemon.connection().as_deref(), &settings.config, &daemon.layout())
                .await
        } else {
            Vec::new()
        };
        self.read(move |reader| Overview::read(Some(reader), Some(&settings.config), queues)).await
    }
}

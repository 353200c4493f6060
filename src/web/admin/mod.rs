//! The admin listener: health, metrics, the operator's page, and the API. `queries` read, `actions`
//! act on deliveries, `endpoints` manage the registry, and `access` and `rights` stand in front of them all.

mod access;
mod actions;
mod endpoints;
mod files;
mod players;
mod queries;
mod rights;
mod schema;
mod state;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::http::StatusCode;
use axum::{Extension, Json, Router, middleware};
use serde_json::Value;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

pub use state::AdminState;

use super::assets;
use super::error::{self, ApiError};
use super::{leader_only, server};
use crate::error::Problem;

const MAX_CONNECTIONS: usize = 128;

pub async fn start(address: SocketAddr, admin: AdminState) -> Result<(), Problem> {
    let (listener, address) = server::bind(address, "admin.listen").await?;
    tracing::info!("the delivery log page is at http://{address}/");
    tokio::spawn(server::serve(listener, router(admin), MAX_CONNECTIONS));
    Ok(())
}

fn router(admin: AdminState) -> Router {
    let (router, described) = OpenApiRouter::new()
        .routes(routes!(queries::health))
        .routes(routes!(queries::readiness))
        .routes(routes!(queries::metrics))
        .routes(routes!(queries::status))
        .routes(routes!(queries::activity))
        .routes(routes!(queries::attempts))
        .routes(routes!(queries::deliveries))
        .routes(routes!(queries::delivery))
        .routes(routes!(queries::replayable))
        .routes(routes!(queries::actions))
        .routes(routes!(queries::report))
        .routes(routes!(actions::replay_one))
        .routes(routes!(actions::replay_matching))
        .routes(routes!(actions::cancel_one))
        .routes(routes!(actions::cancel_matching))
        .routes(routes!(actions::confirm_matching))
        .routes(routes!(actions::reload))
        .routes(routes!(actions::pause))
        .routes(routes!(actions::resume))
        .routes(routes!(actions::test))
        .routes(routes!(queries::endpoints, endpoints::sync))
        .routes(routes!(
            endpoints::get_endpoint,
            endpoints::put_endpoint,
            endpoints::patch_endpoint,
            endpoints::delete_endpoint
        ))
        .routes(routes!(endpoints::rotate))
        .routes(routes!(endpoints::create_link, endpoints::revoke_links))
        .routes(routes!(endpoints::revoke_all_links))
        .routes(routes!(players::export_by_name, players::erase_by_name))
        .routes(routes!(players::export_by_extra, players::erase_by_extra))
        .routes(routes!(openapi))
        .split_for_parts();
    let document = Arc::new(schema::document(&described));
    assets::add(router, files::PAGE)
        .fallback(async || {
            ApiError::new(
                StatusCode::NOT_FOUND,
                Problem::usage("there is no such route", "/api/openapi.json lists them"),
            )
        })
        .layer(Extension(document.clone()))
        .layer(middleware::from_fn_with_state(
            admin.manager.clone(),
            leader_only::refuse_on_standby,
        ))
        .layer(middleware::map_response(error::as_json))
        .layer(middleware::from_fn_with_state((admin.clone(), document), access::guard))
        .with_state(admin)
}

/// This document.
#[utoipa::path(get, path = "/api/openapi.json", tag = "read", responses((status = 200, body = Object)))]
async fn openapi(Extension(document): Extension<Arc<Value>>) -> Json<Arc<Value>> {
    Json(document)
}

//! The routes by which a site manages its endpoints. `access` has checked the token.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::timeout;
use utoipa::{IntoParams, ToSchema};

use super::AdminState;
use super::rights::Caller;
use super::schema::{EndpointSettings, ShownSettings, field_names};
use crate::config::{EndpointDefaults, KeyRight};
use crate::delivery::diagnosis::Diagnosis;
use crate::endpoint::keys;
use crate::error::{Problem, Refusal, RefusalKind};
use crate::event::json::{Object, count_members};
use crate::manage::Health;
use crate::manage::overview::{EndpointState, NotOwed};
use crate::manage::owners::links::{LinkRequest, NewLink};
use crate::registry::{
    Change, Document, EndpointSource, MAX_ENDPOINTS, MAX_ENTRY_BYTES, SaveMode, SyncOptions,
    Synced, too_many,
};
use crate::store::EndpointRecord;
use crate::time::{parse_bound, parse_span};
use crate::web::error::{ApiError, ApiResult};
use crate::web::request::{self, Parameters, accept};

const MAX_SYNC_BYTES: usize = 128 << 20;
const SYNC_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Serialize, ToSchema)]
pub struct EndpointDetail {
    #[serde(flatten)]
    #[schema(value_type = ShownSettings)]
    settings: Document,
    state: EndpointState,
    diagnosis: Option<Diagnosis>,
    /// Deliveries that a replay can still deliver.
    owed: i64,
    #[serde(flatten)]
    not_owed: NotOwed,
    #[serde(flatten)]
    health: EndpointRecord,
    warning: Option<String>,
    /// The keys whose values come from `[defaults]`.
    from_defaults: Vec<&'static str>,
    /// The last few, the newest first.
    changes: Vec<Change>,
}

#[derive(Serialize, ToSchema)]
pub struct SavedEndpoint {
    /// Its `secret` is there only if one was generated, and is never shown again.
    #[serde(flatten)]
    #[schema(value_type = ShownSettings)]
    settings: Document,
    warning: Option<String>,
    /// How many skipped or waiting events it could take. Null if the log cannot be read.
    replayable: Option<usize>,
    /// How many of those `replay_since` has sent.
    replayed: usize,
}

/// Drops what a reply has besides the endpoint's own settings, so that one can be sent back.
fn only_settings(mut document: Document, defaults: &EndpointDefaults) -> Document {
    static IN_REPLIES: LazyLock<Vec<String>> = LazyLock::new(|| {
        [field_names::<EndpointDetail>(), field_names::<SavedEndpoint>()].concat()
    });
    if let Some(Value::Array(followed)) = document.remove("from_defaults") {
        for (key, default) in defaults.shown() {
            if followed.contains(&key.into()) && document.get(key) == Some(&default) {
                document.remove(key);
            }
        }
    }
    document.retain(|key, _| keys::kind_of(key).is_some() || !IN_REPLIES.contains(key));
    document
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct SaveQuery {
    /// Send the skipped events that it can take, from this time or this long ago.
    #[param(example = "7d")]
    replay_since: Option<String>,
}

/// An endpoint's settings with secrets masked, and its health.
#[utoipa::path(get, path = "/api/endpoints/{name}", tag = "endpoints", params(("name" = String, Path)), responses((status = 200, body = EndpointDetail)))]
pub async fn get_endpoint(
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
) -> ApiResult<EndpointDetail> {
    let endpoint = caller.manager.endpoint(&name)?;
    let changes = caller.manager.changes_to(name).await?;
    let Health { view, diagnosis, not_owed, .. } =
        caller.manager.health_of(endpoint.clone(), None).await?;
    Ok(Json(EndpointDetail {
        settings: endpoint.masked_json(),
        state: view.state,
        diagnosis,
        owed: view.owed,
        not_owed,
        health: view.record,
        warning: caller.manager.config()?.warning_about(&endpoint),
        from_defaults: endpoint.from_defaults.clone(),
        changes,
    }))
}

/// Creates or replaces an endpoint. An existing one keeps its `secret` and `verified` if those are left out.
#[utoipa::path(put, path = "/api/endpoints/{name}", tag = "endpoints", params(("name" = String, Path), SaveQuery), request_body = EndpointSettings,
    responses((status = 200, body = SavedEndpoint), (status = 201, body = SavedEndpoint)))]
pub async fn put_endpoint(
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
    query: Parameters<SaveQuery>,
    body: Body,
) -> Result<(StatusCode, Json<SavedEndpoint>), ApiError> {
    save(&caller, name, SaveMode::Replace, accept(query)?, body).await
}

/// Changes only the keys that are given. A null removes its key.
#[utoipa::path(patch, path = "/api/endpoints/{name}", tag = "endpoints", params(("name" = String, Path), SaveQuery), request_body = EndpointSettings, responses((status = 200, body = SavedEndpoint)))]
pub async fn patch_endpoint(
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
    query: Parameters<SaveQuery>,
    body: Body,
) -> Result<(StatusCode, Json<SavedEndpoint>), ApiError> {
    save(&caller, name, SaveMode::Patch, accept(query)?, body).await
}

async fn save(
    caller: &Caller,
    name: String,
    mode: SaveMode,
    query: SaveQuery,
    body: Body,
) -> Result<(StatusCode, Json<SavedEndpoint>), ApiError> {
    let since = query.replay_since.as_deref().map(parse_bound).transpose();
    let since = since.map_err(|hint| Refusal::invalid("replay_since", "is not a time", hint))?;
    if since.is_some() {
        caller.require(KeyRight::Act)?;
    }
    let manager = &caller.manager;
    let request = only_settings(request::document(body).await?, &manager.config()?.defaults);
    let saved = manager.save(name.clone(), mode, request).await?;
    let endpoint = manager.endpoint(&name)?;
    let mut settings = endpoint.masked_json();
    settings.remove("secret");
    settings.extend(saved.secret.map(|secret| ("secret".to_owned(), secret.into())));
    let warnings = [saved.warning, manager.config()?.warning_about(&endpoint)];
    let warning =
        warnings.into_iter().flatten().reduce(|first, next| format!("{first}. Also, {next}"));
    // A fault of the log does not fail the reply, which may hold the only copy of a secret.
    let kept = manager.offer_kept_events(name, since).await.ok();
    let replayed = kept.as_ref().map_or(0, |kept| kept.replayed);
    let replayable = kept.map(|kept| kept.replayable);
    let status = if saved.created { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, Json(SavedEndpoint { settings, warning, replayable, replayed })))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct RemoveQuery {
    /// Also cancel what waits for it.
    cancel: Option<bool>,
}

/// Removes an endpoint. Its history stays.
#[utoipa::path(delete, path = "/api/endpoints/{name}", tag = "endpoints", params(("name" = String, Path), RemoveQuery), responses((status = 204)))]
pub async fn delete_endpoint(
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
    query: Parameters<RemoveQuery>,
) -> Result<StatusCode, ApiError> {
    if accept(query)?.cancel == Some(true) {
        caller.require(KeyRight::Act)?;
        caller.manager.remove_and_cancel(name).await?;
    } else {
        caller.manager.remove(name).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Rotation {
    /// By default a random one.
    secret: Option<String>,
    /// How long the old secret signs too, where the contract can carry two signatures.
    #[schema(default = "24h")]
    grace: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct NewSecret {
    secret: String,
}

/// Gives an endpoint a new secret, and returns it this once.
#[utoipa::path(post, path = "/api/endpoints/{name}/rotate", tag = "endpoints", params(("name" = String, Path)), request_body = Option<Rotation>, responses((status = 200, body = NewSecret)))]
pub async fn rotate(
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
    body: Body,
) -> ApiResult<NewSecret> {
    let Rotation { secret, grace } = request::options(body).await?;
    let span = |text: String| {
        parse_span(&text).filter(|span| span.as_secs() <= 366 * 24 * 3600).ok_or_else(|| {
            Refusal::invalid("grace", "is not a span of up to a year", "use one such as \"24h\"")
        })
    };
    let grace = grace.map(span).transpose()?;
    Ok(Json(NewSecret { secret: caller.manager.rotate(name, secret, grace).await? }))
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "the body is read an entry at a time, to bound its memory")]
struct EndpointSet {
    endpoints: BTreeMap<String, EndpointSettings>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct SyncQuery {
    #[serde(default)]
    dry_run: bool,
    /// Needed to remove more than half.
    #[serde(default)]
    force: bool,
    /// Apply the good entries, and leave each bad one's endpoint as it is.
    #[serde(default)]
    skip_invalid: bool,
    /// Also cancel what waits for the removed endpoints.
    #[serde(default)]
    cancel: bool,
}

/// Makes these the whole set of the API's endpoints. One bad entry fails all, unless `skip_invalid` is set.
#[utoipa::path(put, path = "/api/endpoints", tag = "endpoints", params(SyncQuery), request_body = EndpointSet, responses((status = 200, body = Synced)))]
pub async fn sync(
    Extension(caller): Extension<Caller>,
    query: Parameters<SyncQuery>,
    body: Body,
) -> ApiResult<Synced> {
    static TURN: Mutex<()> = Mutex::const_new(());
    let SyncQuery { dry_run, force, skip_invalid, cancel } = accept(query)?;
    if cancel {
        caller.require(KeyRight::Act)?;
    }
    let options = SyncOptions { prune: true, force, dry_run, skip_invalid, cancel };
    let busy = |_| Refusal::unavailable(Problem::new("another sync is running", "try again"));
    let _turn = timeout(SYNC_TIMEOUT, TURN.lock()).await.map_err(busy)?;
    let bytes = request::bytes(body, MAX_SYNC_BYTES, SYNC_TIMEOUT).await?;
    let defaults = caller.manager.config()?.defaults.clone();
    let body = SyncBody { bytes, decoded: OnceCell::new(), defaults, _turn };
    Ok(Json(caller.manager.sync(body, options).await?))
}

struct SyncBody {
    bytes: Bytes,
    /// Only a body that is not UTF-8 is copied.
    decoded: OnceCell<String>,
    defaults: EndpointDefaults,
    /// One body at a time is in memory.
    _turn: MutexGuard<'static, ()>,
}

fn not_a_set() -> Refusal {
    let hint = "send {\"endpoints\": {NAME: {...}}}";
    Refusal::invalid("endpoints", "is missing, or the body is not valid JSON", hint)
}

impl EndpointSource for SyncBody {
    fn entries(
        &self,
    ) -> Result<impl Iterator<Item = (String, Result<Document, Refusal>)>, Refusal> {
        let text = match crate::text::decode(&self.bytes).map_err(|_| not_a_set())? {
            Cow::Borrowed(text) => text,
            Cow::Owned(text) => self.decoded.get_or_init(|| text),
        };
        // One more is `endpoints` itself.
        if count_members(text, 2) > MAX_ENDPOINTS + 1 {
            return Err(too_many());
        }
        let set = Object::parse(text.trim()).ok().and_then(|body| body.get("endpoints").ok()?);
        let set = set.ok_or_else(not_a_set)?;
        let set = Object::parse(if set == "[]" { "{}" } else { set }).map_err(|_| not_a_set())?;
        Ok(set.into_members().map(|(name, text)| {
            if text.len() > MAX_ENTRY_BYTES {
                let what = "has an entry that is larger than 256 KiB";
                return (name, Err(Refusal::invalid("endpoints", what, "shorten it")));
            }
            let settings = request::parse_document(text).ok_or_else(|| {
                let what = format!("`endpoints.{name}` is not an object");
                Refusal::new(RefusalKind::Invalid, Problem::usage(what, "give its settings"))
            });
            (name, settings.map(|it| only_settings(it, &self.defaults)))
        }))
    }
}

/// Makes a link to the endpoint's portal.
#[utoipa::path(post, path = "/api/endpoints/{name}/links", tag = "endpoints", params(("name" = String, Path)), request_body = Option<LinkRequest>, responses((status = 200, body = NewLink)))]
pub async fn create_link(
    State(admin): State<AdminState>,
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
    body: Body,
) -> ApiResult<NewLink> {
    let request = request::options(body).await?;
    let key = caller.named_key().cloned();
    Ok(Json(caller.manager.create_link_for(name, request, key, admin.portal).await?))
}

/// Revokes all of the endpoint's links.
#[utoipa::path(delete, path = "/api/endpoints/{name}/links", tag = "endpoints", params(("name" = String, Path)), responses((status = 204)))]
pub async fn revoke_links(
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
) -> Result<StatusCode, ApiError> {
    caller.manager.revoke_links(Some(name)).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Revokes every link of every endpoint.
#[utoipa::path(delete, path = "/api/links", tag = "endpoints", responses((status = 204)))]
pub async fn revoke_all_links(
    Extension(caller): Extension<Caller>,
) -> Result<StatusCode, ApiError> {
    caller.manager.revoke_links(None).await?;
    Ok(StatusCode::NO_CONTENT)
}

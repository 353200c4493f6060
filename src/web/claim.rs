//! The routes by which a server asks for its votes. They are on the portal's listener. Plugins compare
//! a plain reply exactly, so it has no line break.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{FromRequestParts, Path, Query};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::error::{ApiError, ApiResult};
use super::request;
use crate::error::{Problem, Refusal};
use crate::manage::owners::claims::{Claimer, Claims, PlayersVotes};

const MAX_PLAYER_CHARS: usize = 1024;

pub fn router<S>(claims: Arc<Claims>) -> Router<S> {
    Router::new()
        .route("/claim/{name}/check", get(check))
        .route("/claim/{name}/take", get(take).post(take))
        .route("/claim/{name}/votes", get(votes))
        .route("/claim/{name}/ack", post(ack))
        .with_state(claims)
}

/// Plugins add parameters of their own, so unknown ones are ignored.
#[derive(Deserialize)]
struct Parameters {
    key: Option<String>,
    player: Option<String>,
    after: Option<String>,
    format: Option<Format>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Format {
    Vrc,
}

/// A request that has its endpoint's key.
struct Call {
    claimer: Claimer,
    parameters: Parameters,
}

impl FromRequestParts<Arc<Claims>> for Call {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, claims: &Arc<Claims>) -> Result<Self, Response> {
        let name = Path::<String>::from_request_parts(parts, claims).await;
        // The parser's own words could quote the key.
        let Ok(Query(parameters)) = Query::<Parameters>::try_from_uri(&parts.uri) else {
            let what = "a parameter is given twice, or `format` is not vrc";
            return Err(ApiError::bad_request(what, "URL-encode the player's name").into_response());
        };
        let keys = [parameters.key.as_deref(), request::bearer_token(&parts.headers)];
        let keys: Vec<_> = keys.into_iter().flatten().collect();
        match claims.find(name.as_ref().map_or("", |name| name), &keys) {
            Ok(Some(claimer)) => Ok(Self { claimer, parameters }),
            Ok(None) => {
                let hint = "give the endpoint's secret as key= or as a bearer token";
                let problem = Problem::new("the name or the key is wrong", hint);
                let error = ApiError::new(StatusCode::UNAUTHORIZED, problem);
                Err(([(header::WWW_AUTHENTICATE, "Bearer")], error).into_response())
            }
            Err(refusal) => Err(ApiError::from(refusal).into_response()),
        }
    }
}

impl Call {
    fn player(&self) -> Result<&str, Refusal> {
        let player = self.parameters.player.as_deref().unwrap_or_default();
        if player.trim().is_empty() || player.chars().count() > MAX_PLAYER_CHARS {
            let hint = "add player= with a name of up to 1,024 characters";
            return Err(Refusal::invalid("player", "is missing or too long", hint));
        }
        Ok(player)
    }

    fn reply(&self, plain: &'static str, vrc: Value) -> Response {
        match self.parameters.format {
            Some(Format::Vrc) => Json(vrc).into_response(),
            None => plain.into_response(),
        }
    }
}

async fn check(call: Call) -> Result<Response, ApiError> {
    Ok(match call.claimer.check(call.player()?)? {
        PlayersVotes::None => call.reply("0", json!({"voted": false, "claimed": false})),
        PlayersVotes::Waiting => call.reply("1", json!({"voted": true, "claimed": false})),
        PlayersVotes::Claimed => call.reply("2", json!({"voted": true, "claimed": true})),
    })
}

async fn take(method: Method, call: Call) -> Result<Response, ApiError> {
    let player = call.player()?.to_owned();
    // A link checker's HEAD would never see the reply's body.
    let has_claimed = method != Method::HEAD && call.claimer.take(player).await?;
    let plain = if has_claimed { "1" } else { "0" };
    Ok(call.reply(plain, json!({"voted": true, "claimed": has_claimed})))
}

async fn votes(call: Call) -> Result<Response, ApiError> {
    let player = call.parameters.player.as_ref().map(|_| call.player()).transpose()?;
    let after = call.parameters.after.clone().filter(|id| !id.is_empty());
    let votes = call.claimer.votes(player, after).await?;
    let body = format!(r#"{{"votes":[{}]}}"#, votes.join(","));
    Ok(([(header::CONTENT_TYPE, "application/json")], body).into_response())
}

async fn ack(call: Call, body: Body) -> ApiResult<Value> {
    let as_text = |id: &Value| match id {
        Value::String(text) => Some(text.trim().to_owned()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    };
    let document = request::document(body).await?;
    let list = document.get("heart_ids").and_then(Value::as_array);
    let ids = list.and_then(|list| list.iter().map(as_text).collect()).ok_or_else(|| {
        Refusal::invalid("heart_ids", "is not a list of ids", r#"send {"heart_ids": ["ID"]}"#)
    })?;
    Ok(Json(json!({"claimed": call.claimer.ack(ids).await?})))
}

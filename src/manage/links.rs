//! Makes a link to the portal.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::config::Config;
use crate::endpoint::DefinedIn;
use crate::error::Problem;
use crate::registry::{Link, Refusal, RefusalKind, Registry, Right};
use crate::time::{UnixMillis, parse_span};

const MAX_LIFETIME: Duration = Duration::from_secs(366 * 24 * 3600);

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct LinkRequest {
    #[schema(default = "24h")]
    pub expires_in: Option<String>,
    #[schema(default = json!(["test", "replay"]))]
    pub allow: Option<Vec<Right>>,
}

#[derive(Serialize, ToSchema)]
pub struct NewLink {
    pub url: String,
    pub token: String,
    pub expires_at: String,
}

/// `listening` is the portal's real address, if the caller knows it.
pub fn create(
    registry: &Registry,
    config: &Config,
    listening: Option<SocketAddr>,
    name: &str,
    request: LinkRequest,
) -> Result<NewLink, Refusal> {
    let endpoint = config
        .endpoints
        .find(name)
        .map_err(|problem| Refusal::new(RefusalKind::NotFound, problem))?
        .clone();
    let lifetime = parse_span(request.expires_in.as_deref().unwrap_or("24h"))
        .filter(|span| !span.is_zero() && *span <= MAX_LIFETIME);
    let lifetime = lifetime.ok_or_else(|| {
        Refusal::invalid("expires_in", "is not a span of up to a year", "use one such as \"24h\"")
    })?;
    let rights = request.allow.unwrap_or(vec![Right::Test, Right::Replay]);
    let conflict =
        |what: String, hint| Refusal::new(RefusalKind::Conflict, Problem::new(what, hint));
    if rights.contains(&Right::Edit) && endpoint.source == DefinedIn::File {
        return Err(conflict(
            format!("endpoints.{name} is defined in a config file, so its owner cannot edit it"),
            "leave `edit` out",
        ));
    }
    let portal = config.portal.as_ref().ok_or_else(|| {
        conflict("there is no portal".into(), "add [portal] to the config, and restart")
    })?;
    let base = portal.public_url.as_ref().map_or_else(
        || format!("http://{}/", listening.unwrap_or(portal.listen)),
        ToString::to_string,
    );
    let expires_at = UnixMillis::now() + lifetime;
    let token = registry.add_link(&Link { endpoint, rights, expires_at })?;
    Ok(NewLink { url: format!("{base}#{token}"), token, expires_at: expires_at.to_string() })
}

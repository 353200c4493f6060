//! Makes and revokes links to the portal.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::action::{Action, Verb};
use crate::config::AdminKey;
use crate::endpoint::DefinedIn;
use crate::error::Refusal;
use crate::manage::manager::{Manager, Result};
use crate::registry::{Link, Right};
use crate::time::{UnixMillis, parse_span};

const MAX_LIFETIME: Duration = Duration::from_secs(366 * 24 * 3600);

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct LinkRequest {
    #[schema(default = "24h")]
    pub expires_in: Option<String>,
    #[schema(default = json!(["test", "replay"]))]
    pub allow: Option<Vec<Right>>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct NewLink {
    pub url: String,
    pub token: String,
    pub expires_at: String,
}

impl Manager {
    /// For a command, which has no key.
    pub async fn create_link(&self, name: String, request: LinkRequest) -> Result<NewLink> {
        self.create_link_for(name, request, None, None).await
    }

    /// The link ends with `key`. `listening` is the portal's real address, if the caller knows it.
    pub async fn create_link_for(
        &self,
        name: String,
        request: LinkRequest,
        key: Option<AdminKey>,
        listening: Option<SocketAddr>,
    ) -> Result<NewLink> {
        let config = self.config()?;
        let endpoint = config.endpoints.find(&name).map_err(Refusal::not_found)?.clone();
        let lifetime = parse_span(request.expires_in.as_deref().unwrap_or("24h"))
            .filter(|span| !span.is_zero() && *span <= MAX_LIFETIME);
        let lifetime = lifetime.ok_or_else(|| {
            let what = "is not a span of up to a year";
            Refusal::invalid("expires_in", what, "use one such as \"24h\"")
        })?;
        let rights = request.allow.unwrap_or(vec![Right::Test, Right::Replay]);
        let may_edit = rights.iter().any(|right| matches!(right, Right::Edit | Right::Setup));
        if may_edit && endpoint.source == DefinedIn::File {
            let what = format!(
                "endpoints.{name} is defined in a config file, so its owner cannot edit it"
            );
            return Err(Refusal::conflict(what, "leave `edit` and `setup` out"));
        }
        let Some(portal) = &config.portal else {
            let hint = "add [portal] to the config, and restart";
            return Err(Refusal::conflict("there is no portal", hint));
        };
        let base = match &portal.public_url {
            Some(url) => url.to_string(),
            None => format!("http://{}/", listening.unwrap_or(portal.listen)),
        };
        let expires_at = UnixMillis::now() + lifetime;
        let allowed: Vec<_> = ["look"].into_iter().chain(rights.iter().map(Into::into)).collect();
        let detail = format!("may {} until {expires_at}", allowed.join(", "));
        let link = Link { endpoint, rights, expires_at };
        let action = self.author.does(Verb::Link).to(&name).saying(detail);
        let add =
            self.clone().write_registry(move |registry, _| registry.add_link(&link, key.as_ref()));
        let token = self.recording(add, |_, _| vec![action]).await?;
        Ok(NewLink { url: format!("{base}#{token}"), token, expires_at: expires_at.to_string() })
    }

    /// Those of one endpoint, or all. Returns how many there were.
    pub async fn revoke_links(&self, name: Option<String>) -> Result<usize> {
        let endpoint = name.map(|name| self.endpoint(&name)).transpose()?.map(|it| it.name.clone());
        let action = Action { endpoint: endpoint.clone(), ..self.author.does(Verb::Revoke) };
        let revoke = self.clone().write_registry(move |registry, _| match endpoint {
            Some(name) => registry.revoke_links(&name),
            None => registry.revoke_all_links(),
        });
        self.recording(revoke, |_, revoked| vec![action.counting(*revoked)]).await
    }
}

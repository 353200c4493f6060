//! Which right each route takes, and what a caller has.

use axum::http::{Method, StatusCode};
use serde_json::Value;

use super::files::PAGE;
use crate::action::Author;
use crate::config::{AdminKey, KeyRight};
use crate::error::Problem;
use crate::manage::Manager;
use crate::store::DeliveryHistory;
use crate::web::assets;
use crate::web::error::ApiError;

/// Whoever has passed `access`.
#[derive(Clone)]
pub struct Caller {
    /// `None` for health and metrics, which this machine may read with no key.
    key: Option<AdminKey>,
    /// It acts in the caller's name.
    pub manager: Manager,
}

/// A route's right is the `tag` of its handler, so `routes` is the OpenAPI document. With `None`, only
/// `admin.token` may call it.
pub fn right_for(routes: &Value, method: &Method, route: &str) -> Option<KeyRight> {
    if assets::has(PAGE, route) {
        return Some(KeyRight::Read);
    }
    let method = if method == Method::HEAD { "get".into() } else { method.as_str().to_lowercase() };
    routes["paths"][route][method]["tags"][0].as_str()?.parse().ok()
}

impl Caller {
    pub fn new(key: Option<AdminKey>, manager: &Manager) -> Self {
        let author = key.as_ref().map_or(Author::Hookhop, |key| Author::Key(key.name.clone()));
        Self { key, manager: manager.acting_as(author) }
    }

    pub fn key(&self) -> Option<&AdminKey> {
        self.key.as_ref()
    }

    pub fn named_key(&self) -> Option<&AdminKey> {
        self.key.as_ref().filter(|key| key.is_named())
    }

    pub fn require(&self, right: KeyRight) -> Result<(), ApiError> {
        match &self.key {
            Some(key) if !key.has(right) => Err(ApiError::new(
                StatusCode::FORBIDDEN,
                Problem::new(
                    format!("the key {} lacks the right `{right}`", key.name),
                    format!(
                        "add it to admin.keys.{}.rights and reload, or use another key",
                        key.name
                    ),
                ),
            )),
            _ => Ok(()),
        }
    }

    /// Without the stored message or the endpoint's URL, unless the caller may see those.
    pub fn view_of(&self, mut history: DeliveryHistory) -> DeliveryHistory {
        if self.require(KeyRight::Players).is_err() {
            history.body.clear();
            history.extra.clear();
            // These quote the message.
            history.warnings.clear();
            history.suggested_source.clear();
        }
        if self.require(KeyRight::Endpoints).is_err() {
            history.url = None;
        }
        history
    }
}

//! The files of the operator's page, beside those that the portal has too.

use crate::web::assets::{Asset, files};

pub const PAGE: &[Asset] = files!(
    "admin.css",
    "api.js",
    "app.js",
    "bulk.js",
    "editor.js",
    "endpoints.js",
    "index.html",
    "lists.js",
    "overview.js",
    "players.js"
);

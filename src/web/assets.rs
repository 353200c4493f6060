//! The pages' files, which are in the binary.

use axum::Router;
use axum::http::header;
use axum::routing::get;

/// A path, and what it serves.
pub type Asset = (&'static str, &'static str);

const INDEX: &str = "/index.html";

/// These files of the folder `page` beside the caller, each at its own name.
macro_rules! files {
    ($($name:literal),*) => {
        &[$((concat!("/", $name), include_str!(concat!("page/", $name)))),*]
    };
}
pub(super) use files;

const SHARED: &[Asset] = files!(
    "actions.js",
    "deliveries.js",
    "dialogs.js",
    "dom.js",
    "http.js",
    "icon.svg",
    "paging.js",
    "replay.js",
    "style.css",
    "view.js",
    "words.js"
);

pub fn has(own: &[Asset], path: &str) -> bool {
    SHARED.iter().chain(own).any(|(served, _)| *served == path || (path == "/" && *served == INDEX))
}

/// Adds a page's own files, and those that both pages share.
pub fn add<S: Clone + Send + Sync + 'static>(router: Router<S>, own: &[Asset]) -> Router<S> {
    SHARED.iter().chain(own).fold(router, |router, (path, body)| {
        let kind = match path.rsplit('.').next() {
            Some("html") => "text/html; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("js") => "text/javascript; charset=utf-8",
            _ => "image/svg+xml",
        };
        router.route(
            if *path == INDEX { "/" } else { path },
            get(([(header::CONTENT_TYPE, kind)], *body)),
        )
    })
}

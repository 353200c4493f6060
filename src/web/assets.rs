//! The pages' files, which are in the binary.

use axum::Router;
use axum::http::header;
use axum::routing::get;

/// A path, and what it serves.
pub type Asset = (&'static str, &'static str);

const SHARED: [Asset; 5] = [
    ("/style.css", include_str!("page/style.css")),
    ("/icon.svg", include_str!("page/icon.svg")),
    ("/dom.js", include_str!("page/dom.js")),
    ("/http.js", include_str!("page/http.js")),
    ("/deliveries.js", include_str!("page/deliveries.js")),
];

/// Adds a page's own files, and those that both pages share.
pub fn add<S: Clone + Send + Sync + 'static>(router: Router<S>, own: &[Asset]) -> Router<S> {
    SHARED.iter().chain(own).fold(router, |router, (path, body)| {
        let kind = match path.rsplit('.').next() {
            Some("/") => "text/html; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("js") => "text/javascript; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/plain; charset=utf-8",
        };
        router.route(path, get(([(header::CONTENT_TYPE, kind)], *body)))
    })
}

//! Who may read and who may act. Another site's page gets neither through an operator's browser.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use secrecy::ExposeSecret;
use serde_json::Value;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::AdminState;
use super::files::PAGE;
use super::rights::{Caller, right_for};
use crate::config::{AdminKey, KeyRight};
use crate::error::Problem;
use crate::web::assets;
use crate::web::error::ApiError;

const SECURITY_HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// A proxy that adds one of these, or any `X-Forwarded-*`, is passing on somebody else's request.
const FORWARDING_HEADERS: [&str; 8] = [
    "forwarded",
    "via",
    "x-real-ip",
    "x-client-ip",
    "x-original-forwarded-for",
    "x-envoy-external-address",
    "cf-connecting-ip",
    "true-client-ip",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Denial {
    CrossSite,
    NoTokenSet,
    /// For an action, or for the page, which asks for the token itself.
    NeedsBearer,
    /// For reading. The browser asks for it.
    NeedsLogin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Reading {
    /// Health, metrics and the page's files.
    OpenToThisMachine,
    NeedsToken,
}

pub async fn guard(
    State((admin, routes)): State<(AdminState, Arc<Value>)>,
    mut request: Request,
    next: Next,
) -> Response {
    let settings = admin.monitor.settings.get();
    let table = settings.config.admin.as_ref();
    let keys = settings.config.admin_keys();
    // A reload that removes the table leaves the listener, and must not open it up.
    let is_open = admin.on_loopback && table.is_some_and(|table| !table.require_token);
    let reading = if is_open { Reading::OpenToThisMachine } else { Reading::NeedsToken };
    let route = request.extensions().get::<MatchedPath>();
    // A path that matches no route gets its 404.
    let right = route
        .map_or(Some(KeyRight::Metrics), |it| right_for(&routes, request.method(), it.as_str()));
    let verdict =
        judge(request.method(), request.uri().path(), right, request.headers(), keys, reading);
    let is_for_page = is_from_browser(request.headers())
        && request.method().is_safe()
        && assets::has(PAGE, request.uri().path());
    let mut response = match verdict {
        Err(Denial::CrossSite) => deny(Denial::CrossSite),
        // The page's files hold no data. It asks for the token itself, once for reading and acting.
        _ if is_for_page => next.run(request).await,
        Err(Denial::NeedsLogin) if request.headers().contains_key(header::REFERER) => {
            deny(Denial::NeedsBearer)
        }
        Ok(key) => match admit(&mut request, right, Caller::new(key.cloned(), &admin.manager)) {
            Ok(()) => next.run(request).await,
            Err(error) => error.into_response(),
        },
        Err(denial) => deny(denial),
    };
    for (name, value) in SECURITY_HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// A browser asks for HTML when it opens a page, and names that page when it fetches the rest.
fn is_from_browser(headers: &HeaderMap) -> bool {
    let accepted = headers.get(header::ACCEPT).and_then(|kinds| kinds.to_str().ok());
    accepted.is_some_and(|kinds| kinds.contains("text/html"))
        || headers.contains_key(header::REFERER)
}

fn admit(request: &mut Request, right: Option<KeyRight>, caller: Caller) -> Result<(), ApiError> {
    match right {
        Some(right) => caller.require(right)?,
        None if caller.named_key().is_none() => {}
        None => {
            let problem =
                Problem::new("no right allows this", "check the method, or use admin.token");
            return Err(ApiError::new(StatusCode::FORBIDDEN, problem));
        }
    }
    request.extensions_mut().insert(caller);
    Ok(())
}

/// Returns the key that the request has shown, if any.
fn judge<'k>(
    method: &Method,
    path: &str,
    right: Option<KeyRight>,
    headers: &HeaderMap,
    keys: &'k [AdminKey],
    reading: Reading,
) -> Result<Option<&'k AdminKey>, Denial> {
    let text = |name: &str| {
        headers.get(name).map(|value| str::from_utf8(value.as_bytes()).unwrap_or_default())
    };
    let host = text("host").unwrap_or_default();
    // Reading an endpoint's settings, or an export, needs the token as an action does.
    let is_action = !matches!(*method, Method::GET | Method::HEAD)
        || matches!(right, Some(KeyRight::Endpoints | KeyRight::Players))
        || path == "/api/openapi.json";
    let is_cross_site = match text("sec-fetch-site") {
        Some(site) => !matches!(site, "same-origin" | "none"),
        None => text("origin").is_some_and(|origin| {
            origin.split_once("://").is_none_or(|(_, origin)| !origin.eq_ignore_ascii_case(host))
        }),
    };
    // A link from a runbook or an alert opens the page, and tells its source nothing.
    let follows_link = !is_action && path == "/" && text("sec-fetch-dest") == Some("document");
    let (scheme, credentials) =
        text("authorization").and_then(|value| value.split_once(' ')).unwrap_or_default();
    let key_with = |given: &[u8]| {
        let given = Sha256::digest(given);
        keys.iter()
            .find(|key| Sha256::digest(key.token.expose_secret()).as_slice().ct_eq(&given).into())
    };
    let (bearer, login) = match scheme.to_ascii_lowercase().as_str() {
        "bearer" => (key_with(credentials.trim().as_bytes()), None),
        "basic" => (None, basic_password(credentials).and_then(|password| key_with(&password))),
        _ => (None, None),
    };
    let is_forwarded = headers
        .keys()
        .map(|name| name.as_str())
        .any(|name| name.starts_with("x-forwarded-") || FORWARDING_HEADERS.contains(&name));
    let is_local = is_loopback_name(host) && !is_forwarded;
    // Behind a bare proxy every request looks local, so the API is never open.
    let is_open = is_local && reading == Reading::OpenToThisMachine && !path.starts_with("/api/");
    let may_read = login.is_some() || is_open;
    match () {
        () if is_cross_site && !follows_link => Err(Denial::CrossSite),
        () if bearer.is_some() => Ok(bearer),
        () if keys.is_empty() && (is_action || !may_read) => Err(Denial::NoTokenSet),
        // A browser sends a remembered login by itself, so that is not enough for an action.
        () if is_action && (may_read || scheme.eq_ignore_ascii_case("bearer")) => {
            Err(Denial::NeedsBearer)
        }
        () if may_read => Ok(login),
        () => Err(Denial::NeedsLogin),
    }
}

fn basic_password(credentials: &str) -> Option<Vec<u8>> {
    BASE64_STANDARD
        .decode(credentials.trim())
        .ok()?
        .splitn(2, |byte| *byte == b':')
        .nth(1)
        .map(Vec::from)
}

/// Any other name may be one that an attacker has pointed at 127.0.0.1.
fn is_loopback_name(host: &str) -> bool {
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| port.parse::<u16>().is_ok())
        .map_or(host, |(name, _)| name);
    name.eq_ignore_ascii_case("localhost")
        || name
            .trim_matches(['[', ']'])
            .parse::<IpAddr>()
            .is_ok_and(|address| address.is_loopback())
}

fn deny(denial: Denial) -> Response {
    let (status, what, hint) = match denial {
        Denial::CrossSite => (
            StatusCode::FORBIDDEN,
            "requests from other sites are refused",
            "open the page by its own address",
        ),
        Denial::NoTokenSet => (
            StatusCode::FORBIDDEN,
            "this needs a key, and the config has none",
            "run `openssl rand -hex 32 > admin.token`, set token_file = \"admin.token\" under [admin], and reload",
        ),
        Denial::NeedsBearer | Denial::NeedsLogin => (
            StatusCode::UNAUTHORIZED,
            "this needs the admin token",
            "send Authorization: Bearer TOKEN",
        ),
    };
    let mut response = ApiError::new(status, Problem::new(what, hint)).into_response();
    if status == StatusCode::UNAUTHORIZED {
        let challenge = if denial == Denial::NeedsLogin {
            r#"Basic realm="hookhop", charset="UTF-8""#
        } else {
            "Bearer"
        };
        response
            .headers_mut()
            .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static(challenge));
    }
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn who_may_do_what() {
        use Denial::*;
        let local = ("host", "127.0.0.1:9464");
        let bearer = ("authorization", "Bearer t");
        let login = ("authorization", "Basic eDp0");
        type Headers<'a> = &'a [(&'static str, &'static str)];
        let cases: [(Method, bool, Headers<'_>, _); 21] = [
            (Method::GET, true, &[local], Ok(())),
            (Method::GET, true, &[("host", "[::1]:1")], Ok(())),
            (Method::GET, true, &[("host", "LOCALHOST")], Ok(())),
            (Method::GET, true, &[("host", "127.0.0.1.evil.example:9464")], Err(NeedsLogin)),
            (Method::GET, true, &[], Err(NeedsLogin)),
            (Method::GET, true, &[("host", "proxy.example"), bearer], Ok(())),
            (Method::GET, true, &[local, ("origin", "http://evil.example")], Err(CrossSite)),
            (Method::GET, true, &[local, ("origin", "null")], Err(CrossSite)),
            (Method::GET, true, &[local, ("sec-fetch-site", "same-site")], Err(CrossSite)),
            (Method::POST, true, &[local, ("origin", "http://127.0.0.1:9464"), bearer], Ok(())),
            (
                Method::POST,
                true,
                &[local, ("sec-fetch-site", "cross-site"), bearer],
                Err(CrossSite),
            ),
            (Method::POST, true, &[local, ("authorization", "Bearer wrong")], Err(NeedsBearer)),
            (Method::POST, false, &[local, login], Err(NeedsBearer)),
            (Method::GET, false, &[local], Err(NeedsLogin)),
            (Method::POST, false, &[local], Err(NeedsLogin)),
            (Method::GET, true, &[local, ("x-forwarded-proto", "https")], Err(NeedsLogin)),
            (Method::GET, true, &[local, ("forwarded", "for=_a")], Err(NeedsLogin)),
            (Method::GET, true, &[local, ("x-real-ip", "127.0.0.1")], Err(NeedsLogin)),
            (Method::GET, true, &[local, ("via", "1.1 proxy"), login], Ok(())),
            (Method::GET, false, &[local, login], Ok(())),
            (Method::GET, false, &[("host", "a.example"), bearer], Ok(())),
        ];
        let keys = [AdminKey { name: "admin".into(), token: "t".into(), rights: Vec::new() }];
        for (method, is_open, headers, expected) in cases {
            let map = headers
                .iter()
                .map(|(name, value)| {
                    (header::HeaderName::from_static(name), HeaderValue::from_static(value))
                })
                .collect();
            let reading = if is_open { Reading::OpenToThisMachine } else { Reading::NeedsToken };
            assert_eq!(
                judge(&method, "/metrics", Some(KeyRight::Metrics), &map, &keys, reading).map(drop),
                expected,
                "{method} {headers:?}"
            );
        }
    }
}

//! Who may read and who may act. Another site's page gets neither through an operator's browser.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use secrecy::ExposeSecret;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{Admin, Refusal};
use crate::problem::Problem;

const PROTECTIONS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Denial {
    CrossSite,
    ForeignHost,
    NoTokenSet,
    /// For an action. The page asks for the token itself.
    NeedsBearer,
    /// For reading beyond loopback. The browser asks for it.
    NeedsLogin,
}

pub async fn guard(State(admin): State<Admin>, request: Request, next: Next) -> Response {
    let settings = admin.daemon.settings();
    let token = settings
        .config
        .admin
        .as_ref()
        .and_then(|admin| admin.token.as_ref())
        .map(ExposeSecret::expose_secret);
    let mut response = match judge(
        request.method(),
        request.uri().path(),
        request.headers(),
        token,
        admin.on_loopback,
    ) {
        Ok(()) => next.run(request).await,
        Err(denial) => deny(denial),
    };
    for (name, value) in PROTECTIONS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

fn judge(
    method: &Method,
    path: &str,
    headers: &HeaderMap,
    token: Option<&str>,
    on_loopback: bool,
) -> Result<(), Denial> {
    let text = |name: &str| {
        headers.get(name).map(|value| str::from_utf8(value.as_bytes()).unwrap_or_default())
    };
    let (host, is_action) =
        (text("host").unwrap_or_default(), !matches!(*method, Method::GET | Method::HEAD));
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
    let is_token = |given: &[u8]| {
        token.is_some_and(|token| {
            Sha256::digest(token).as_slice().ct_eq(&Sha256::digest(given)).into()
        })
    };
    let has_bearer =
        scheme.eq_ignore_ascii_case("bearer") && is_token(credentials.trim().as_bytes());
    let has_login = scheme.eq_ignore_ascii_case("basic")
        && basic_password(credentials).is_some_and(|password| is_token(&password));
    match () {
        () if is_cross_site && !follows_link => Err(Denial::CrossSite),
        () if has_bearer => Ok(()),
        () if on_loopback && !is_loopback_name(host) && !has_login => Err(Denial::ForeignHost),
        () if is_action && token.is_none() => Err(Denial::NoTokenSet),
        // A browser sends a remembered login by itself, so that is not enough for an action.
        () if is_action => Err(Denial::NeedsBearer),
        () if on_loopback || has_login => Ok(()),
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
        Denial::ForeignHost => (
            StatusCode::FORBIDDEN,
            "the Host header is not a loopback name",
            "use localhost or 127.0.0.1, or send the token",
        ),
        Denial::NoTokenSet => (
            StatusCode::FORBIDDEN,
            "actions are off, because there is no token",
            "set admin.token or admin.token_file, and reload",
        ),
        Denial::NeedsBearer | Denial::NeedsLogin => (
            StatusCode::UNAUTHORIZED,
            "this needs the admin token",
            "send Authorization: Bearer TOKEN",
        ),
    };
    let mut response = Refusal(status, Problem::new(what, hint)).into_response();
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
        let (local, bearer, login) = (
            ("host", "127.0.0.1:9464"),
            ("authorization", "Bearer t"),
            ("authorization", "Basic eDp0"),
        );
        type Headers<'a> = &'a [(&'static str, &'static str)];
        let cases: [(Method, bool, Headers<'_>, _); 16] = [
            (Method::GET, true, &[local], Ok(())),
            (Method::GET, true, &[("host", "[::1]:1")], Ok(())),
            (Method::GET, true, &[("host", "LOCALHOST")], Ok(())),
            (Method::GET, true, &[("host", "127.0.0.1.evil.example:9464")], Err(ForeignHost)),
            (Method::GET, true, &[], Err(ForeignHost)),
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
            (Method::GET, false, &[local, login], Ok(())),
            (Method::GET, false, &[("host", "a.example"), bearer], Ok(())),
        ];
        for (method, on_loopback, headers, expected) in cases {
            let map = headers
                .iter()
                .map(|(name, value)| {
                    (header::HeaderName::from_static(name), HeaderValue::from_static(value))
                })
                .collect();
            assert_eq!(
                judge(&method, "/api/status", &map, Some("t"), on_loopback),
                expected,
                "{method} {headers:?}"
            );
        }
    }
}

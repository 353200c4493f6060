//! A blocking HTTP client for listeners on loopback.

use std::sync::LazyLock;

use super::{TOKEN, Value, block_on, pki};

static CLIENT: LazyLock<reqwest::Client> = LazyLock::new(|| {
    let builder = reqwest::Client::builder().tls_backend_preconfigured(pki::client_config(None));
    builder.no_proxy().timeout(std::time::Duration::from_secs(90)).build().unwrap()
});

pub fn fetch(
    method: &str,
    url: &str,
    headers: &[(&str, &str)],
    body: Option<Value>,
) -> (u16, String) {
    fetch_text(method, url, headers, body.map(|body| body.to_string()).unwrap_or_default())
}

pub fn fetch_text(
    method: &str,
    url: &str,
    headers: &[(&str, &str)],
    body: String,
) -> (u16, String) {
    let request = headers
        .iter()
        .fold(CLIENT.request(method.parse().unwrap(), url), |request, (name, value)| {
            request.header(*name, *value)
        });
    block_on(async {
        let response = request.body(body).send().await.unwrap();
        (response.status().as_u16(), response.text().await.unwrap())
    })
}

#[track_caller]
pub fn get(url: &str) -> String {
    let (status, body) = fetch("GET", url, &[], None);
    assert_eq!(status, 200, "{url}: {body}");
    body
}

/// With the admin token.
#[track_caller]
pub fn get_json(url: &str) -> Value {
    let (status, reply) = call("GET", url, TOKEN, Value::Null);
    assert_eq!(status, 200, "{url}: {reply}");
    reply
}

/// With a token, and JSON both ways. A null is no body.
pub fn call(method: &str, url: &str, token: &str, body: Value) -> (u16, Value) {
    let (status, reply) = fetch(
        method,
        url,
        &[("authorization", &format!("Bearer {token}"))],
        Some(body).filter(|it| !it.is_null()),
    );
    (status, serde_json::from_str(&reply).unwrap_or_default())
}

/// The status, or `None` if the server is down or slow.
pub fn try_call(method: &str, url: &str, token: &str, body: &Value) -> Option<u16> {
    let request = CLIENT.request(method.parse().unwrap(), url).bearer_auth(token);
    let body = if body.is_null() { String::new() } else { body.to_string() };
    let request = request.body(body).timeout(std::time::Duration::from_secs(3));
    block_on(async { request.send().await }).ok().map(|response| response.status().as_u16())
}

/// The body of a 200, or else `None`. It outwaits any daemon that is not frozen.
pub fn try_get(url: &str) -> Option<String> {
    block_on(async {
        let response = CLIENT.get(url).timeout(std::time::Duration::from_secs(20)).send().await;
        response.and_then(|it| it.error_for_status()).ok()?.text().await.ok()
    })
}

//! A request as the bytes that go out.

use url::{Position, Url};

use crate::endpoint::{Endpoint, keys};
use crate::protocol::{Content, Request};
use crate::secret::{MASK, SecretUrl, basic_credentials};
use crate::text;

pub fn encode(
    request: &Request,
    endpoint: &Endpoint,
    url: &Url,
    user_agent: &str,
    proxy: Option<&Url>,
) -> Vec<u8> {
    let target =
        request.target.as_deref().unwrap_or(&url[Position::BeforePath..Position::AfterQuery]);
    encode_for(target, request, endpoint, url, user_agent, proxy).into_bytes()
}

fn encode_for(
    target: &str,
    request: &Request,
    endpoint: &Endpoint,
    url: &Url,
    user_agent: &str,
    proxy: Option<&Url>,
) -> String {
    // For https the proxy opens a tunnel, and never sees the request.
    let proxy = proxy.filter(|_| url.scheme() == "http");
    let host = &url[Position::BeforeHost..Position::AfterPort];
    let form;
    let (content_type, body, query) = match &request.content {
        Content::Json(body) | Content::Packet(body) => {
            (Some("application/json"), body.as_str(), &[][..])
        }
        Content::JsonWithQuery(body, query) => {
            (Some("application/json"), body.as_str(), &query[..])
        }
        Content::Query(query) => (None, "", &query[..]),
        Content::Form(pairs) => {
            form = text::url_encode_pairs(pairs);
            (Some("application/x-www-form-urlencoded"), form.as_str(), &[][..])
        }
    };
    let method = if content_type.is_some() { "POST " } else { "GET " };
    let mut text = String::with_capacity(512 + body.len());
    text.push_str(method);
    if proxy.is_some() {
        text.extend(["http://", host]);
    }
    text.push_str(target);
    if !query.is_empty() {
        let separator = match target.split_once('?') {
            None => "?",
            Some((_, "")) => "",
            Some(_) => "&",
        };
        text.extend([separator, &text::url_encode_pairs(query)]);
    }
    text.push_str(" HTTP/1.1\r\n");

    // Some firewalls refuse a request whose first header is another one.
    push_header(&mut text, "Host", host);
    if !request.headers.iter().any(|(name, _)| *name == "User-Agent") {
        push_header(&mut text, "User-Agent", user_agent);
    }
    let sets_own = |header| endpoint.values.table(&keys::HEADERS).any(|(name, _)| name == header);
    if !sets_own("accept") {
        push_header(&mut text, "Accept", "*/*");
    }
    // A cache would answer a player's second vote, and the script would never see it.
    if content_type.is_none() && !sets_own("cache-control") {
        push_header(&mut text, "Cache-Control", "no-cache");
    }
    for (name, login) in [("Authorization", Some(url)), ("Proxy-Authorization", proxy)] {
        if let Some(credentials) = login.and_then(basic_credentials) {
            push_header(&mut text, name, &format!("Basic {credentials}"));
        }
    }
    if let Some(content_type) = content_type {
        push_header(&mut text, "Content-Type", content_type);
        push_header(&mut text, "Content-Length", &body.len().to_string());
    }
    for (name, value) in &request.headers {
        push_header(&mut text, name, value);
    }
    for (name, value) in endpoint.values.table(&keys::HEADERS) {
        push_header(&mut text, &title_case(name), value);
    }
    text.extend(["\r\n", body]);
    text
}

/// Values were checked where they were read, but a line break in one would start a header of
/// somebody else's choosing, so none gets past here either.
fn push_header(text: &mut String, name: &str, value: &str) {
    text.extend([name, ": "]);
    text.extend(value.split(['\r', '\n', '\0']));
    text.push_str("\r\n");
}

fn title_case(name: &str) -> String {
    let mut text = String::new();
    for letter in name.chars() {
        let starts_word = text.is_empty() || text.ends_with('-');
        text.push(if starts_word { letter.to_ascii_uppercase() } else { letter });
    }
    text
}

/// The request as it goes out without a proxy, with whatever may be a secret masked.
pub fn show_request(request: &Request, endpoint: &Endpoint, url: &Url, user_agent: &str) -> String {
    if let Content::Packet(packet) = &request.content {
        return endpoint.mask(packet);
    }
    let masked_url = SecretUrl(url.clone()).to_string();
    let masked_target = format!("/{}", masked_url.splitn(4, '/').nth(3).unwrap_or_default());
    let text = encode_for(&masked_target, request, endpoint, url, user_agent, None);
    let (head, body) = text.split_once("\r\n\r\n").unwrap_or_default();
    let mask_header = |line: &str| match line.split_once(": ") {
        Some((name, _))
            if endpoint
                .values
                .table(&keys::HEADERS)
                .any(|(own, _)| own.eq_ignore_ascii_case(name)) =>
        {
            format!("{name}: {MASK}")
        }
        _ => line.to_owned(),
    };
    endpoint.mask(&format!(
        "{}\n\n{body}",
        head.lines().map(mask_header).collect::<Vec<_>>().join("\n")
    ))
}

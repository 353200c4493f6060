//! `discord`: any event, as a message in a channel. Others' text formats nothing and pings nobody.

use std::time::Duration;

use serde_json::{Value, json};

use super::contract::any_2xx;
use super::key::{self, BadValue, Key, Mistake, URL, Values};
use super::template::{self, Fields, fill};
use super::{
    Content, Protocol, ReceivedRequest, Reply, Request, SecretUse, SignatureError, SigningContext,
};
use crate::delivery::diagnosis::Code;
use crate::delivery::{Verdict, alert, endpoint_events};
use crate::event::{Event, Kind};
use crate::text;

const MAX_CONTENT_UNITS: usize = 2000;
/// Discord asks for this form. The URL is that of the protocol, since a sender need not have a site.
const USER_AGENT: &str = concat!(
    "DiscordBot (https://discord.com/developers/docs/resources/webhook, hookhop/",
    env!("CARGO_PKG_VERSION"),
    ")"
);
/// Before this version of the API, `retry_after` is in milliseconds. A URL with none gets version 6.
const FIRST_VERSION_IN_SECONDS: u32 = 8;
const MAX_THROTTLE_SECONDS: f64 = 3600.0;

const MESSAGE: Key = Key::new("message", key::Kind::Text(|text| template::check_names(text, &[])));

pub const PROTOCOL: Protocol = Protocol {
    name: "discord",
    secret: SecretUse::Unused,
    keys: &[&MESSAGE],
    mistakes,
    events_of_server: &["*", "heart.counted"],
    headers: &["User-Agent"],
    build,
    judge,
    diagnose,
    verify,
    ..Protocol::USUAL
};

fn mistakes(values: &Values) -> Vec<Mistake<'_>> {
    let mut found = template::placeholder_in_url(values);
    found.extend(template::mistakes(values, &MESSAGE, &[]));
    let text = values.secret(&URL).unwrap_or_default();
    let path = text.split(['?', '#']).next().unwrap_or_default().trim_end_matches('/');
    if let Some(end) = ["/github", "/slack"].into_iter().find(|end| path.ends_with(end)) {
        let what = format!("ends in {end}, where Discord takes another format and posts nothing");
        let bad = BadValue { what, hint: format!("remove {end} from it") };
        found.push(Mistake { key: &URL, text, bad });
    }
    found
}

fn build(event: &Event, signer: &SigningContext<'_>) -> Request {
    let fields = Fields::of(event, signer.now);
    let own = signer.values.text(&MESSAGE).filter(|_| !event.is_alert());
    let value = |name: &str| match name {
        // This text is our own, so it needs no escaping.
        "diagnosis_title" => fields.get("diagnosis/title"),
        "diagnosis_message" => escape(&fields.get("diagnosis/message")),
        _ => escape(&fields.get(name)),
    };
    let mut content = fill(own.unwrap_or(usual_message(event)), value);
    if content.trim().is_empty() {
        content = escape(&event.name);
    }
    let mut units = 0;
    let content: String = content
        .chars()
        .take_while(|c| {
            units += c.len_utf16();
            units <= MAX_CONTENT_UNITS
        })
        .collect();
    let body = json!({"content": content, "allowed_mentions": {"parse": []}}).to_string();
    // Without it, a message that is not saved gives no error.
    let query = vec![("wait".into(), "true".into())];
    Request::new(vec![("User-Agent", USER_AGENT.into())], Content::JsonWithQuery(body, query))
}

fn usual_message(event: &Event) -> &'static str {
    match (event.name.as_str(), &event.kind) {
        (endpoint_events::FAILING, _) => {
            "**{endpoint}** is failing: {diagnosis_title}. {diagnosis_message}"
        }
        (endpoint_events::RECOVERED, _) => "**{endpoint}** works again.",
        (endpoint_events::UPDATED, _) => "The owner of **{endpoint}** has changed its settings.",
        (alert::PAUSED, _) => {
            "**{endpoint}** kept failing and is paused. Its deliveries wait until it is resumed."
        }
        (alert::EXHAUSTED, _) => {
            "A delivery to **{endpoint}** was given up. `hookhop show {delivery_id}` says why."
        }
        _ if event.is_test() || event.is_alert() => "This is a test. The webhook works.",
        (_, Kind::Vote(_)) => "{username} voted for the server.",
        (_, Kind::Referral(_)) => "A referral is now {event}.",
        (_, Kind::Other(_)) => "Event: {event}",
    }
}

/// On one line, since some Markdown counts only at a line's start.
fn escape(text: &str) -> String {
    let mut safe = String::new();
    for (index, c) in text::printable(text).chars().enumerate() {
        let starts_list = (c == '-' && index == 0)
            || (c == '.' && safe.bytes().all(|byte| byte.is_ascii_digit()));
        if starts_list || r"\*_~`|<>[]()#:@".contains(c) {
            safe.push('\\');
        }
        safe.push(c);
    }
    safe
}

fn judge(reply: &Reply, signer: &SigningContext<'_>) -> Verdict {
    match reply.status {
        401 | 404 => Verdict::Gone,
        429 => Verdict::Throttled(asked_wait(reply, signer.url.map_or("", url::Url::path))),
        _ => any_2xx(reply, signer),
    }
}

fn asked_wait(reply: &Reply, path: &str) -> Duration {
    let header = |value: &Option<String>| value.as_deref()?.trim().parse::<f64>().ok();
    let version = path.split('/').find_map(|part| part.strip_prefix('v')?.parse::<u32>().ok());
    let unit = if version >= Some(FIRST_VERSION_IN_SECONDS) { 1.0 } else { 1000.0 };
    let in_body =
        || Some(serde_json::from_str::<Value>(&reply.body).ok()?["retry_after"].as_f64()? / unit);
    let seconds = header(&reply.reset_after).or_else(in_body).or(header(&reply.retry_after));
    Duration::from_secs_f64(
        seconds.filter(|it| it.is_finite()).unwrap_or(5.0).clamp(0.1, MAX_THROTTLE_SECONDS),
    )
}

fn diagnose(reply: &Reply, _: &SigningContext<'_>) -> Option<Code> {
    matches!(reply.status, 401 | 404).then_some(Code::DiscordWebhookGone)
}

fn verify(request: &ReceivedRequest<'_>, _: &str) -> Option<Result<(), SignatureError>> {
    (request.header)("User-Agent")?.starts_with("DiscordBot (").then_some(Ok(()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_is_read_in_the_unit_of_the_urls_version() {
        let reply = |reset_after: Option<&str>, body: &str| Reply {
            reset_after: reset_after.map(Into::into),
            body: body.into(),
            ..Reply::default()
        };
        for (reply, path, millis) in [
            (reply(Some("1.5"), r#"{"retry_after":9}"#), "/api/webhooks/1/t", 1500),
            (reply(None, r#"{"retry_after":2500}"#), "/api/webhooks/1/t", 2500),
            (reply(None, r#"{"retry_after":2.5}"#), "/api/v10/webhooks/1/t", 2500),
            (reply(Some("NaN"), ""), "/", 5000),
            (reply(Some("-1"), ""), "/", 100),
        ] {
            assert_eq!(asked_wait(&reply, path).as_millis(), millis);
        }
    }
}

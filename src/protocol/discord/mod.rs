//! `discord`: any event, as a message in a channel. Others' text formats nothing and pings nobody.

mod limits;
mod markdown;

use serde_json::{Value, json};

use super::contract::any_2xx;
use super::key::{self, BadValue, Key, Mistake, URL, Values};
use super::template::{self, Fields};
use super::{
    Content, Protocol, ReceivedRequest, Reply, Request, SecretUse, SignatureError, SigningContext,
};
use crate::delivery::diagnosis::Code;
use crate::delivery::{Verdict, alert, endpoint_events};
use crate::event::{Event, Kind};
use markdown::Text;

const MAX_CONTENT_UNITS: usize = 2000;
/// Discord asks for this form. The URL is that of the protocol, since a sender need not have a site.
const USER_AGENT: &str = concat!(
    "DiscordBot (https://discord.com/developers/docs/resources/webhook, hookhop/",
    env!("CARGO_PKG_VERSION"),
    ")"
);
/// The webhook is that of a forum, whose messages must name a thread.
const NEEDS_THREAD: u64 = 220_001;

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
    cooldown: limits::cooldown,
    shared_rate: limits::shared_rate,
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
        "diagnosis_title" => Text::Ours(fields.get("diagnosis/title")),
        "diagnosis_message" => Text::Others(fields.get("diagnosis/message")),
        _ => Text::Others(fields.get(name)),
    };
    let mut content = markdown::fill(own.unwrap_or(usual_message(event)), value);
    if content.trim().is_empty() {
        content = markdown::escape(&event.name);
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
    let headers = vec![("User-Agent", USER_AGENT.into())];
    let target = signer.url.and_then(limits::versioned_target);
    Request { target, ..Request::new(headers, Content::JsonWithQuery(body, query)) }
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

fn judge(reply: &Reply, signer: &SigningContext<'_>) -> Verdict {
    match reply.status {
        401 | 404 => Verdict::Gone,
        429 => Verdict::Throttled(limits::asked_wait(reply, signer.url)),
        _ => any_2xx(reply, signer),
    }
}

fn diagnose(reply: &Reply, _: &SigningContext<'_>) -> Option<Code> {
    if matches!(reply.status, 401 | 404) {
        return Some(Code::DiscordWebhookGone);
    }
    let body: Value = serde_json::from_str(&reply.body).ok()?;
    (body["code"] == NEEDS_THREAD).then_some(Code::DiscordNeedsThread)
}

fn verify(request: &ReceivedRequest<'_>, _: &str) -> Option<Result<(), SignatureError>> {
    (request.header)("User-Agent")?.starts_with("DiscordBot (").then_some(Ok(()))
}

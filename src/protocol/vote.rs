//! What an endpoint makes of a vote: whom it rewards, and which extra fields it gets.

use std::borrow::Cow;

use super::key::{BadValue, Key, Kind, Values, text_if};
use super::template::{self, Fields};
use crate::event::{self, EXTRA_NAME_RULE, Event, is_extra_name};
use crate::time::UnixMillis;

pub const PLAYER: Key = Key::new("player", Kind::Text(player_rule));
pub const SEND_EXTRA: Key = Key::new(
    "send_extra",
    Kind::Texts(|name| {
        let expected = format!("the names in a source's `extra`, which have {EXTRA_NAME_RULE}");
        text_if(is_extra_name(name), &expected, name)
    }),
);

fn player_rule(text: &str) -> Result<String, BadValue> {
    let text = template::check(text, &[])?;
    let has_placeholder = template::names(&text).next().is_some();
    text_if(has_placeholder, "a placeholder, such as \"{extra.steam_id}\"", &text)
}

/// `None` if the vote names nobody. A test has no extra fields, so it keeps its own player.
pub fn player<'a>(event: &'a Event, values: &Values) -> Option<Cow<'a, str>> {
    let Some(text) = values.text(&PLAYER).filter(|_| !event.is_test()) else {
        return event.username().map(Into::into);
    };
    let fields = Fields::of(event, event.at);
    let is_blank = template::names(text).all(|name| fields.get(name).trim().is_empty());
    (!is_blank).then(|| template::fill(text, |name| fields.get(name)).into())
}

/// Those that `send_extra` names and the vote has, in that order.
pub fn extra_to_send<'a>(event: &'a Event, values: &'a Values) -> Vec<(&'a str, &'a str)> {
    let mut found = Vec::new();
    for name in values.texts(&SEND_EXTRA).unwrap_or_default() {
        let field = event.extra().get(name).map(|value| (name.as_str(), value.as_str()));
        found.extend(field.filter(|field| !found.contains(field)));
    }
    found
}

/// As [`Event::data`], for the endpoint that has these settings.
pub fn data<'a>(event: &'a Event, values: &Values, sent_at: UnixMillis) -> Cow<'a, str> {
    let event::Kind::Vote(vote) = &event.kind else { return event.data(sent_at) };
    let own = vote.body(event, player(event, values).as_deref(), sent_at);
    let extra = extra_to_send(event, values).into_iter();
    extra.fold(own, |body, (name, value)| body.text(name, value)).finish().into()
}

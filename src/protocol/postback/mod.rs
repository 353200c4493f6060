//! `postback`: a vote as a GET, a form or JSON, for a script that was written for another ranking site.

mod hashes;
mod target;

use serde_json::Value;

use super::contract::SecretPlaces;
use super::expect::{self, EXPECT, EXPECT_EXACT, EXPECT_STATUS};
use super::key::{BadValue, Key, Kind, Mistake, URL, Values, any_text, one_of};
use super::mmolove::reward;
use super::template::{self, Fields, fill};
use super::{
    Content, Protocol, ReceivedRequest, Request, SecretUse, SignatureError, SigningContext,
    signing, vote,
};
use crate::delivery::Admission;
use crate::delivery::diagnosis::Code;
use crate::event::Event;
use crate::secret::MASK;
use hashes::HASHES;

const METHOD: Key = Key::new("method", Kind::Text(|text| one_of(&["GET", "POST"], text)));
const FORMAT: Key = Key::new("format", Kind::Text(|text| one_of(&["form", "json"], text)));
const PARAMS: Key = Key::new("params", Kind::Table(any_text, template::may_hide_key));

pub const PROTOCOL: Protocol = Protocol {
    name: "postback",
    secret: SecretUse::Placeholder(&SecretPlaces { sent_by: &[&PARAMS, &URL], hashed_by: &HASHES }),
    keys: &[
        &vote::PLAYER,
        &METHOD,
        &FORMAT,
        &PARAMS,
        &HASHES,
        &EXPECT,
        &EXPECT_EXACT,
        &EXPECT_STATUS,
    ],
    check_keys,
    mistakes,
    headers: &[],
    retries_in_doubt: |values| sends_any(values, &["heart_id"]),
    is_mute: |values| !expect::names_success(values),
    may_be_cached,
    rejects,
    build,
    verify,
    ..reward::PROTOCOL
};

fn is_json(values: &Values) -> bool {
    values.text(&FORMAT) == Some("json")
}

fn sends_any(values: &Values, placeholders: &[&str]) -> bool {
    let in_params = values.table(&PARAMS).flat_map(|(_, text)| template::names(text));
    in_params.chain(target::placeholders(values)).any(|name| placeholders.contains(&name))
}

fn may_be_cached(values: &Values) -> bool {
    let mut changing = vec!["heart_id", "timestamp"];
    let of_changing = hashes::all(values)
        .filter(|hash| template::names(hash.of).any(|it| changing.contains(&it)));
    let hashes: Vec<_> = of_changing.map(|hash| hash.name).collect();
    changing.extend(hashes);
    !is_json(values) && values.text(&METHOD) != Some("POST") && !sends_any(values, &changing)
}

fn check_keys(values: &Values) -> Result<(), (&'static Key, BadValue)> {
    let error =
        |key, what: &str, hint: &str| Err((key, BadValue { what: what.into(), hint: hint.into() }));
    hashes::check(values).map_err(|bad| (&HASHES, bad))?;
    let known = hashes::placeholders(values);
    for (_, text) in values.table(&PARAMS) {
        template::check_names(text, &known).map_err(|bad| (&PARAMS, bad))?;
    }
    if values.get(&PARAMS).is_none() && target::placeholders(values).next().is_none() {
        let hint = "name the script's parameters, such as `player` with the value {username}";
        error(&PARAMS, "is missing", hint)
    } else if is_json(values) && values.text(&METHOD) == Some("GET") {
        error(&METHOD, "cannot be GET, since JSON is sent with POST", "remove it")
    } else {
        Ok(())
    }
}

fn mistakes(values: &Values) -> Vec<Mistake<'_>> {
    let known = hashes::placeholders(values);
    let mut found = template::mistakes(values, &PARAMS, &known);
    found.extend(target::mistake(values, &known));
    found.extend(template::not_filled(values, &EXPECT));
    found
}

/// Gives each placeholder's value, and `None` for any other name.
fn placeholders<'a>(
    event: &'a Event,
    signer: &'a SigningContext<'_>,
) -> impl Fn(&str) -> Option<String> {
    let fields = Fields::of(event, signer.now);
    move |name| {
        let plain = |name: &str| match name {
            "secret" => Some(signer.secret.unwrap_or_default().into()),
            "player" => Some(vote::player(event, signer.values).unwrap_or_default().into()),
            _ => template::is_known(name, &[]).then(|| fields.get(name)),
        };
        let Some(hash) = hashes::all(signer.values).find(|hash| hash.name == name) else {
            return plain(name);
        };
        // A dry run has no secret, and a hash of its mask would look like a real one.
        if signer.secret == Some(MASK) {
            return Some(MASK.into());
        }
        Some(hash.digest(signer.key(), &fill(hash.of, |name| plain(name).unwrap_or_default())))
    }
}

fn rejects(event: &Event, signer: &SigningContext<'_>) -> Option<Admission> {
    let is_unsafe = target::has_placeholder_in_path(signer.values)
        && target::leaves_its_folder(signer.values, &placeholders(event, signer));
    let words = "a value would put . or .. into the URL's path";
    is_unsafe.then_some(Admission::Reject(Code::UnsafePath, words))
}

fn build(event: &Event, signer: &SigningContext<'_>) -> Request {
    let values = signer.values;
    let value = placeholders(event, signer);
    let filled = |text| fill(text, |name| value(name).unwrap_or_default());
    let pairs = values.table(&PARAMS).map(|(name, text)| (name.to_owned(), filled(text)));
    let content = if is_json(values) {
        Content::Json(pairs.collect::<Value>().to_string())
    } else if values.text(&METHOD) == Some("POST") {
        Content::Form(pairs.collect())
    } else {
        Content::Query(pairs.collect())
    };
    Request {
        target: target::filled(values, &value),
        body_wait: expect::body_wait(values),
        ..Request::new(Vec::new(), content)
    }
}

/// Any parameter may be the one that holds the secret.
fn verify(request: &ReceivedRequest<'_>, secret: &str) -> Option<Result<(), SignatureError>> {
    let decode = |pairs| url::form_urlencoded::parse(pairs).map(|(_, value)| value.into_owned());
    let mut values: Vec<_> = decode(request.query.as_bytes()).collect();
    if (request.header)("content-type") == Some("application/x-www-form-urlencoded") {
        values.extend(decode(request.body));
    } else if !request.body.is_empty() {
        let texts: std::collections::HashMap<String, String> =
            serde_json::from_slice(request.body).ok()?;
        // Without the secret it is more likely another contract's request that lacks its headers.
        texts.values().find(|value| secret.is_empty() || signing::same(secret, value).is_ok())?;
        return Some(Ok(()));
    }
    values.first()?;
    let has_secret = secret.is_empty() || values.iter().any(|it| signing::same(secret, it).is_ok());
    Some(if has_secret { Ok(()) } else { Err(SignatureError::BadSignature) })
}

//! One request: sign it, send it, judge the reply, and make a record of it that holds no secret.

use std::time::{Duration, Instant};

use secrecy::ExposeSecret;

use super::Settings;
use crate::delivery::lanes::Use;
use crate::delivery::{AttemptDetail, Delivery, FailureCause, Verdict};
use crate::endpoint::Endpoint;
use crate::protocol::{Reply, SigningContext};
use crate::secret::SecretUrl;
use crate::text;
use crate::time::UnixMillis;
use crate::transport::{Failure, Reuse};

const RESPONSE_CHARS: usize = 1000;

pub struct Attempt {
    pub verdict: Verdict,
    pub detail: AttemptDetail,
}

impl Attempt {
    /// What the attempt says about the endpoint's lane.
    pub fn lane_use(&self) -> Use {
        let took = Duration::from_millis(self.detail.duration_ms.unwrap_or(0).into());
        match self.verdict {
            _ if self.detail.duration_ms.is_none() => Use::None,
            Verdict::StaleConnection => Use::None,
            Verdict::NoReply(FailureCause::Timeout) => Use::TimedOut,
            Verdict::NoReply(_) => Use::Failed(took),
            _ => Use::Replied(took),
        }
    }
}

pub async fn make(settings: &Settings, delivery: &Delivery, reuse: Reuse) -> Attempt {
    let target = settings
        .endpoint(delivery)
        .and_then(|endpoint| Some((endpoint, &endpoint.url.as_ref()?.0, delivery.event()?)));
    let Some((endpoint, url, event)) = target else {
        return not_made("the endpoint has no URL");
    };
    let signer = SigningContext {
        now: UnixMillis::now(),
        delivery_id: &delivery.id.to_string(),
        endpoint: &endpoint.name,
        secret: endpoint.secret.as_ref().map(ExposeSecret::expose_secret),
        previous_secret: endpoint.previous_secret.as_ref().map(ExposeSecret::expose_secret),
        key_id: endpoint.key_id.as_deref(),
        webhook_id: endpoint.webhook_id.as_deref(),
    };
    let request = (endpoint.protocol.build)(event, &signer);
    let started = Instant::now();
    let result = settings.http.send(endpoint, url, request, reuse).await;
    let took = started.elapsed();
    let mut attempt = match result {
        Ok(reply) => of_reply(endpoint, &reply),
        Err(failure) => of_failure(endpoint, &failure),
    };
    attempt.detail.duration_ms = Some(took.as_millis().try_into().unwrap_or(u32::MAX));
    attempt
}

/// For a request that a fault of our own prevents.
pub fn not_made(why: &str) -> Attempt {
    Attempt { verdict: Verdict::NoReply(FailureCause::Local), detail: AttemptDetail::error(why) }
}

fn of_reply(endpoint: &Endpoint, reply: &Reply) -> Attempt {
    let now = UnixMillis::now();
    let verdict = (endpoint.protocol.judge)(reply);
    let asked_delay = reply.asked_delay(now).filter(|_| endpoint.honor_retry_after);
    let location = reply
        .location
        .as_deref()
        .filter(|_| (300..400).contains(&reply.status))
        .map(|location| final_url(endpoint, location));
    let error = match &location {
        Some(location) => Some(format!(
            "redirected to {location}; redirects are not followed, so use the final URL"
        )),
        None if !reply.complete => {
            Some("the reply's body was cut short: too long, too slow, or closed early".into())
        }
        None => reply.flaw.map(Into::into),
    };
    let detail = AttemptDetail {
        status_code: Some(reply.status),
        response: (!reply.body.is_empty())
            .then(|| masked_excerpt(endpoint, &body_text(&reply.body))),
        clock_skew_s: reply
            .date
            .as_deref()
            .and_then(UnixMillis::parse_http_date)
            .map(|date| date.seconds() - now.seconds()),
        location,
        error,
        ..AttemptDetail::default()
    };
    match (verdict, asked_delay) {
        (Verdict::Retry, Some(delay)) => Attempt { verdict: Verdict::RetryAfter(delay), detail },
        _ => Attempt { verdict, detail },
    }
}

fn of_failure(endpoint: &Endpoint, failure: &Failure) -> Attempt {
    let verdict = if failure.is_stale_connection {
        Verdict::StaleConnection
    } else {
        Verdict::NoReply(failure.cause)
    };
    let words = masked_excerpt(endpoint, &failure.words);
    Attempt {
        verdict,
        detail: AttemptDetail { cause: Some(failure.cause), ..AttemptDetail::error(words) },
    }
}

fn body_text(body: &[u8]) -> std::borrow::Cow<'_, str> {
    text::decode(body).unwrap_or_else(|_| String::from_utf8_lossy(body))
}

fn final_url(endpoint: &Endpoint, location: &str) -> String {
    let absolute = endpoint.url.as_ref().and_then(|url| url.0.join(location).ok());
    masked_excerpt(
        endpoint,
        &absolute.map_or_else(|| location.to_owned(), |url| SecretUrl(url).to_string()),
    )
}

/// Masked before it is cut, so that a cut cannot leave half of a secret behind.
fn masked_excerpt(endpoint: &Endpoint, words: &str) -> String {
    let masked = endpoint.mask(words);
    text::first(&text::printable_block(text::first(&masked, RESPONSE_CHARS)), RESPONSE_CHARS)
        .to_owned()
}

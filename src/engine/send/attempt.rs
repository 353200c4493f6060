//! One request: sign it, send it, judge the reply, and make a record of it that holds no secret.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use url::{Position, Url};

use crate::delivery::diagnosis::{self, Code, Evidence};
use crate::delivery::scheduler::{Cooldown, RequestEnd};
use crate::delivery::{AttemptDetail, Delivery, FailureCause, Reason, Verdict};
use crate::endpoint::Endpoint;
use crate::engine::Settings;
use crate::error::Problem;
use crate::event::Event;
use crate::fault::Fault;
use crate::mutex::locked;
use crate::protocol::{NotSent, Reply, SigningContext, Wire};
use crate::secret::SecretUrl;
use crate::text;
use crate::time::UnixMillis;
use crate::transport::{self, Failure, Greeted, Reuse};

const TOO_MANY_REQUESTS: u16 = 429;
const RESPONSE_CHARS: usize = 1000;
/// Longer than a lane waits between its tries while our fault lasts.
const FAULT_FORGOTTEN_AFTER: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct Attempt {
    pub verdict: Verdict,
    pub detail: AttemptDetail,
    pub cooldown: Option<Cooldown>,
    /// The same fault of ours stopped the lane's last request, so this one is not logged again.
    pub repeats_own_fault: bool,
}

impl Attempt {
    pub fn new(verdict: Verdict, detail: AttemptDetail) -> Self {
        Self { verdict, detail, cooldown: None, repeats_own_fault: false }
    }

    pub fn request_end(&self) -> RequestEnd {
        let took = Duration::from_millis(self.detail.duration_ms.unwrap_or(0).into());
        match self.verdict {
            Verdict::StaleConnection => RequestEnd::NotMade,
            Verdict::NoReply(FailureCause::Local) | Verdict::Blocked => RequestEnd::OwnFault,
            Verdict::NoReply(
                FailureCause::Timeout | FailureCause::DnsTimeout | FailureCause::Silent,
            ) => RequestEnd::TimedOut,
            Verdict::InDoubt => RequestEnd::InDoubt,
            Verdict::Throttled(pause) => RequestEnd::Throttled(pause),
            Verdict::NoReply(_) => RequestEnd::Failed(took),
            _ => RequestEnd::Replied(took),
        }
    }
}

/// Where requests go. The simulation has receivers of its own.
pub trait Sender: Send + Sync {
    fn send<'a>(
        &'a self,
        settings: &'a Settings,
        delivery: &'a Delivery,
        reuse: Reuse,
    ) -> BoxFuture<'a, Attempt>;
}

/// The real network, and whether a fault of our own keeps us from it.
pub struct Network {
    pub fault: Fault,
    /// The endpoint that last met the fault. The fault is over when its request gets out.
    last_blocked_endpoint: Mutex<Option<(Arc<str>, Instant)>>,
}

impl Network {
    pub fn new() -> Self {
        Self {
            fault: Fault::new("requests can be made again"),
            last_blocked_endpoint: Mutex::default(),
        }
    }

    fn update_fault(&self, delivery: &Delivery, attempt: &Attempt) {
        let mut blocked = locked(&self.last_blocked_endpoint);
        let is_over = |(endpoint, at): &mut (Arc<str>, Instant)| {
            delivery.endpoint.as_ref() == Some(endpoint) || at.elapsed() > FAULT_FORGOTTEN_AFTER
        };
        if attempt.request_end() == RequestEnd::OwnFault {
            *blocked = delivery.endpoint.clone().map(|endpoint| (endpoint, Instant::now()));
            let what = attempt.detail.error.clone().unwrap_or_default();
            self.fault.raise(Problem::new(what, diagnosis::OWN_FAULT_ADVICE));
        } else if blocked.take_if(is_over).is_some() {
            self.fault.clear();
        }
    }
}

impl Sender for Network {
    fn send<'a>(
        &'a self,
        settings: &'a Settings,
        delivery: &'a Delivery,
        reuse: Reuse,
    ) -> BoxFuture<'a, Attempt> {
        Box::pin(async move {
            let attempt = make(settings, delivery, reuse, None).await;
            self.update_fault(delivery, &attempt);
            attempt
        })
    }
}

/// `shown` gets the request with its secrets masked.
pub async fn make(
    settings: &Settings,
    delivery: &Delivery,
    reuse: Reuse,
    shown: Option<&mut String>,
) -> Attempt {
    let target = settings
        .endpoint(delivery)
        .and_then(|endpoint| Some((endpoint, &endpoint.url.as_ref()?.0, delivery.event()?)));
    let Some((endpoint, url, event)) = target else {
        return not_made("the endpoint has no URL");
    };
    let delivery_id = delivery.id.to_string();
    let signer = endpoint.signer(&delivery_id, UnixMillis::now());
    let request = (endpoint.protocol.build)(event, &signer);
    if let Some(shown) = shown {
        *shown = transport::show_request(&request, endpoint, url);
    }
    let filled_url = request
        .target
        .as_ref()
        .and_then(|target| Url::parse(&format!("{}{target}", &url[..Position::BeforePath])).ok());
    let sent_to = filled_url.as_ref().unwrap_or(url);
    let started = Instant::now();
    let result = match endpoint.protocol.wire {
        Wire::None => return not_made("the contract makes no request"),
        Wire::Http => settings.http.send(endpoint, url, request, reuse).await.map(Ok),
        Wire::Tcp { greeting, packet, .. } => {
            Box::pin(async {
                let server = Greeted::connect(&settings.http, endpoint, greeting).await?;
                match packet(&server.greeting, event, &signer) {
                    Ok(packet) => server.send(&packet).await.map(Ok),
                    Err(not_sent) => Ok(Err(not_sent)),
                }
            })
            .await
        }
    };
    let took = started.elapsed();
    let mut attempt = match result {
        Ok(Ok(reply)) => {
            let of_contract = (endpoint.protocol.diagnose)(&reply, &signer);
            let mut attempt = diagnosed(
                of_reply(endpoint, event, &reply, &signer),
                endpoint,
                sent_to,
                &reply,
                of_contract,
            );
            if event.is_test() && attempt.verdict == Verdict::Delivered(Some(Reason::Unconfirmed)) {
                attempt.detail.diagnosis = of_contract;
            }
            attempt
        }
        Ok(Err(NotSent { verdict, code, words })) => diagnosed(
            Attempt::new(verdict, AttemptDetail::error(words)),
            endpoint,
            sent_to,
            &Reply::default(),
            Some(code),
        ),
        Err(failure) => diagnosed(
            of_failure(endpoint, event, &failure),
            endpoint,
            sent_to,
            &Reply::default(),
            None,
        ),
    };
    if attempt.verdict == Verdict::InDoubt {
        if endpoint.retries_in_doubt() || event.is_test() {
            let has_status = attempt.detail.status_code.is_some();
            attempt.verdict =
                if has_status { Verdict::Retry } else { Verdict::NoReply(FailureCause::Timeout) };
        } else if attempt.detail.diagnosis != Some(Code::VotifierNoAnswer) {
            attempt.detail.diagnosis = Some(Code::InDoubt);
        }
    }
    attempt.detail.duration_ms = Some(took.as_millis().try_into().unwrap_or(u32::MAX));
    attempt
}

/// For a request that a fault of our own prevents.
pub fn not_made(why: &str) -> Attempt {
    let cause = FailureCause::Local;
    Attempt::new(
        Verdict::NoReply(cause),
        AttemptDetail { cause: Some(cause), ..AttemptDetail::error(why) },
    )
}

fn of_reply(
    endpoint: &Endpoint,
    event: &Event,
    reply: &Reply,
    signer: &SigningContext<'_>,
) -> Attempt {
    let now = UnixMillis::now();
    let verdict = (endpoint.protocol.judge)(reply, signer);
    let asked_delay = reply.asked_delay(now).filter(|_| endpoint.honors_retry_after());
    let location = reply
        .location
        .as_deref()
        .filter(|_| (300..400).contains(&reply.status) && !matches!(verdict, Verdict::Delivered(_)))
        .map(|location| final_url(endpoint, event, location));
    let error = match &location {
        Some(location) => Some(format!("redirected to {location}; redirects are not followed")),
        None if reply.status == 0 && !reply.complete => {
            Some("timeout: the reply did not come in time".into())
        }
        None if !reply.complete => {
            Some("the reply's body was cut short: too long, too slow, or closed early".into())
        }
        None => reply.flaw.map(Into::into),
    };
    let detail = AttemptDetail {
        status_code: Some(reply.status).filter(|status| *status > 0),
        response: (!reply.body.is_empty()).then(|| masked_excerpt(endpoint, event, &reply.body)),
        clock_skew_s: reply
            .date
            .as_deref()
            .and_then(UnixMillis::parse_http_date)
            .map(|date| date.seconds() - now.seconds()),
        location,
        error,
        ..AttemptDetail::default()
    };
    let verdict = match (verdict, asked_delay) {
        (Verdict::Retry, Some(delay)) => Verdict::RetryAfter(delay),
        _ => verdict,
    };
    let of_retry_after =
        asked_delay.filter(|_| reply.status == TOO_MANY_REQUESTS).map(Cooldown::Lane);
    let cooldown = (endpoint.protocol.cooldown)(reply, signer).or(of_retry_after);
    Attempt { cooldown, ..Attempt::new(verdict, detail) }
}

fn of_failure(endpoint: &Endpoint, event: &Event, failure: &Failure) -> Attempt {
    let verdict = if failure.is_stale_connection {
        Verdict::StaleConnection
    } else if failure.may_have_run {
        Verdict::InDoubt
    } else {
        Verdict::NoReply(failure.cause)
    };
    let words = masked_excerpt(endpoint, event, &failure.words);
    Attempt::new(
        verdict,
        AttemptDetail { cause: Some(failure.cause), ..AttemptDetail::error(words) },
    )
}

fn diagnosed(
    mut attempt: Attempt,
    endpoint: &Endpoint,
    sent_to: &Url,
    reply: &Reply,
    of_contract: Option<Code>,
) -> Attempt {
    let code = diagnosis::classify(&Evidence {
        detail: &attempt.detail,
        was_accepted: matches!(attempt.verdict, Verdict::Delivered(_)),
        url: Some(sent_to),
        location: reply.location.as_deref(),
        body: &reply.body,
        is_bot_check: reply.is_bot_check,
        asks_for_login: reply.asks_for_login,
        secret_has_space: endpoint.secret_has_space(),
        of_contract,
    });
    if code.is_some() && attempt.verdict != Verdict::StaleConnection {
        attempt.detail.diagnosis = code;
        attempt.detail.url = endpoint.url.as_ref().map(ToString::to_string);
    }
    attempt
}

fn final_url(endpoint: &Endpoint, event: &Event, location: &str) -> String {
    let absolute = endpoint.url.as_ref().and_then(|url| url.0.join(location).ok());
    let shown = absolute.map_or_else(|| location.to_owned(), |url| SecretUrl(url).to_string());
    masked_excerpt(endpoint, event, &shown)
}

/// Masked before it is cut, so that a cut cannot leave half of a secret behind.
fn masked_excerpt(endpoint: &Endpoint, event: &Event, words: &str) -> String {
    let masked = endpoint.mask_extra(event, endpoint.mask(words));
    text::first(&text::printable_block(text::first(&masked, RESPONSE_CHARS)), RESPONSE_CHARS)
        .to_owned()
}

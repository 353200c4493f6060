//! Turns the end of a request into an attempt: its verdict, its diagnosis, and a record that holds no secret.

use std::time::Duration;

use url::Url;

use super::attempt::Attempt;
use crate::delivery::diagnosis::signs::{self, Seen};
use crate::delivery::diagnosis::{self, Code, Evidence};
use crate::delivery::scheduler::Cooldown;
use crate::delivery::{AttemptDetail, Verdict};
use crate::endpoint::Endpoint;
use crate::event::Event;
use crate::protocol::proof::{self, Ending, Judgement};
use crate::protocol::{NotSent, Reply, SigningContext, vote};
use crate::secret::SecretUrl;
use crate::text;
use crate::time::UnixMillis;
use crate::transport::Failure;

const TOO_MANY_REQUESTS: u16 = 429;
const RESPONSE_CHARS: usize = 1000;

/// A request that has ended.
pub struct Exchange<'a> {
    pub endpoint: &'a Endpoint,
    pub event: &'a Event,
    pub signer: SigningContext<'a>,
    pub sent_to: &'a Url,
    pub is_get: bool,
    pub took: Duration,
}

impl Exchange<'_> {
    pub fn replied(&self, reply: &Reply) -> Attempt {
        let now = UnixMillis::now();
        let player = vote::player(self.event, &self.endpoint.values);
        let names = [player.as_deref(), self.event.username()].into_iter().flatten();
        let typed: Vec<_> = names.chain(self.event.extra().values().map(String::as_str)).collect();
        let impostor = signs::impostor(&Seen {
            headers: &reply.telling_headers,
            body: &reply.body,
            took: self.took,
            may_be_cached: self.is_get && reply.status < 400,
            typed: &typed,
        });
        let mut judgement = self.judge(Ending::Reply(reply, impostor));
        let asked_delay = reply.asked_delay(now).filter(|_| self.endpoint.honors_retry_after());
        if let (Verdict::Retry, Some(delay)) = (judgement.verdict, asked_delay) {
            judgement.verdict = Verdict::RetryAfter(delay);
        }
        let is_redirect = (300..400).contains(&reply.status)
            && !matches!(judgement.verdict, Verdict::Delivered(_));
        let location =
            reply.location.as_deref().filter(|_| is_redirect).map(|to| self.final_url(to));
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
        // A script's source has its owner's passwords.
        let may_be_source =
            impostor == Some(Code::ScriptSource) || signs::may_have_source(&reply.body);
        let may_be_stored = !reply.body.is_empty() && !may_be_source;
        let detail = AttemptDetail {
            status_code: Some(reply.status).filter(|status| *status > 0),
            response: may_be_stored.then(|| self.masked_excerpt(&reply.body)),
            clock_skew_s: reply
                .date
                .as_deref()
                .and_then(UnixMillis::parse_http_date)
                .map(|date| date.seconds() - now.seconds()),
            location,
            error,
            ..AttemptDetail::default()
        };
        let of_retry_after =
            asked_delay.filter(|_| reply.status == TOO_MANY_REQUESTS).map(Cooldown::Lane);
        let cooldown = (self.endpoint.protocol.cooldown)(reply, &self.signer).or(of_retry_after);
        Attempt { cooldown, ..self.attempt(judgement, detail, reply) }
    }

    pub fn not_sent(&self, NotSent { verdict, code, words }: &NotSent) -> Attempt {
        let judgement = Judgement { verdict: *verdict, code: Some(*code) };
        self.attempt(judgement, AttemptDetail::error(*words), &Reply::default())
    }

    pub fn failed(&self, failure: &Failure) -> Attempt {
        let ending = match failure {
            Failure { is_stale_connection: true, .. } => Ending::StaleConnection,
            Failure { was_sent: true, .. } => Ending::NoReply(failure.cause),
            _ => Ending::NotSent(failure.cause),
        };
        let words = self.masked_excerpt(&failure.words);
        let detail = AttemptDetail { cause: Some(failure.cause), ..AttemptDetail::error(words) };
        self.attempt(self.judge(ending), detail, &Reply::default())
    }

    fn judge(&self, ending: Ending<'_>) -> Judgement {
        let repeat = self.endpoint.repeat_of(self.event);
        proof::judge(ending, self.endpoint.protocol, &self.signer, repeat)
    }

    fn attempt(&self, judgement: Judgement, mut detail: AttemptDetail, reply: &Reply) -> Attempt {
        let Judgement { verdict, code } = judgement;
        detail.diagnosis = match verdict {
            Verdict::StaleConnection => None,
            // Whoever tests is told that it proves nothing. For a vote, its reason says so.
            Verdict::Delivered(_) => code.filter(|code| !code.is_mute() || self.event.is_test()),
            _ => code.or_else(|| {
                Some(diagnosis::classify(&Evidence {
                    detail: &detail,
                    url: Some(self.sent_to),
                    location: reply.location.as_deref(),
                    body: &reply.body,
                    asks_for_login: reply.asks_for_login,
                    secret_has_space: self.endpoint.secret_has_space(),
                }))
            }),
        };
        if detail.diagnosis.is_some() {
            detail.url = self.endpoint.url.as_ref().map(ToString::to_string);
        }
        detail.duration_ms = Some(self.took.as_millis().try_into().unwrap_or(u32::MAX));
        Attempt::new(verdict, detail)
    }

    fn final_url(&self, location: &str) -> String {
        let absolute = self.endpoint.url.as_ref().and_then(|url| url.0.join(location).ok());
        let shown = absolute.map_or_else(|| location.to_owned(), |url| SecretUrl(url).to_string());
        self.masked_excerpt(&shown)
    }

    /// Masked before it is cut, so that a cut cannot leave half of a secret behind.
    fn masked_excerpt(&self, words: &str) -> String {
        let masked = self.endpoint.mask_extra(self.event, self.endpoint.mask(words));
        text::first(&text::printable_block(text::first(&masked, RESPONSE_CHARS)), RESPONSE_CHARS)
            .to_owned()
    }
}

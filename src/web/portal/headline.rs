//! The portal's first sentence. It is green only if the last real event is known to have arrived, with the
//! present settings, and nothing is owed. No I/O.

use std::time::Duration;

use serde::Serialize;

use crate::delivery::diagnosis::{Code, Diagnosis};
use crate::delivery::{Reason, Status};
use crate::endpoint::Endpoint;
use crate::manage::Health;
use crate::manage::overview::EndpointState;
use crate::protocol::{EventKinds, template, vote};
use crate::store::AttemptRecord;
use crate::time::UnixMillis;

/// All that is known of how an endpoint is doing.
pub struct Standing {
    pub health: Health,
    /// When its URL, its secret or the like last changed.
    pub changed_at: Option<UnixMillis>,
    /// When its server last asked for its votes.
    pub last_call: Option<UnixMillis>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Tone {
    Good,
    Warning,
    Bad,
    /// Nothing is known yet.
    Neutral,
}

impl Tone {
    fn at_best_neutral(self) -> Self {
        if self == Self::Good { Self::Neutral } else { self }
    }
}

#[derive(Serialize)]
pub struct Headline {
    summary: String,
    tone: Tone,
    diagnosis: Option<Diagnosis>,
}

/// What the endpoint carries, in the singular.
pub fn noun(endpoint: &Endpoint) -> &'static str {
    match endpoint.protocol.carries {
        EventKinds::Votes => "vote",
        EventKinds::Referrals => "referral",
        EventKinds::Anything => "event",
    }
}

/// The test of the GET form is a POST, so it says nothing of that form's votes.
pub fn is_test_like_event(endpoint: &Endpoint) -> bool {
    endpoint.protocol.name != "mmolove-reward-get"
}

impl Headline {
    fn new(tone: Tone, summary: impl Into<String>) -> Self {
        Self { summary: summary.into(), tone, diagnosis: None }
    }

    fn because(tone: Tone, what: &str, diagnosis: Option<Diagnosis>) -> Self {
        let summary = match &diagnosis {
            Some(diagnosis) => format!("{what}: {}.", diagnosis.title),
            None => format!("{what}."),
        };
        Self { summary, tone, diagnosis }
    }

    pub fn of(endpoint: &Endpoint, standing: &Standing, now: UnixMillis) -> Self {
        let Standing { health, changed_at, last_call } = standing;
        let thing = noun(endpoint);
        let things = format!("{}{}s", thing[..1].to_uppercase(), &thing[1..]);
        let not_arriving =
            |why| Self::because(Tone::Bad, &format!("{things} are not arriving"), why);
        let unless_owed = |if_well: &str, start: &str| match health.view.owed {
            0 => Self::new(Tone::Good, if_well),
            1 => Self::new(Tone::Warning, format!("{start}, but 1 {thing} is still owed.")),
            owed => Self::new(
                Tone::Warning,
                format!("{start}, but {} {thing}s are still owed.", grouped(owed)),
            ),
        };
        let arriving = || {
            unless_owed(&format!("{things} are arriving."), &format!("New {thing}s get through"))
        };
        let state = health.view.state;
        match state {
            EndpointState::NotConfigured => {
                let summary = format!("{things} are not arriving: this server is not set up yet.");
                return Self { summary, ..not_arriving(health.diagnosis.clone()) };
            }
            EndpointState::Paused | EndpointState::NotVerified => {
                return not_arriving(health.diagnosis.clone());
            }
            EndpointState::Failing | EndpointState::Healthy | EndpointState::Idle => {}
        }
        let is_current = |attempt: &&AttemptRecord| {
            let took = Duration::from_millis(attempt.duration_ms.unwrap_or(0).into());
            *changed_at <= Some(attempt.at.0 - took)
        };
        let real = health.last.real.as_ref().filter(is_current);
        let any_test = health.last.later_test.as_ref().filter(is_current);
        let has_arrived = |attempt: &AttemptRecord| attempt.status == Status::Delivered;
        // What was wrong with one event says little of the server.
        let is_exception = |attempt: &&AttemptRecord| {
            matches!(attempt.reason, Some(Reason::Rejected | Reason::NoUsername | Reason::InDoubt))
        };
        if let Some(real) = real.filter(is_exception).filter(|_| any_test.is_none_or(has_arrived)) {
            if real.reason == Some(Reason::InDoubt) && health.not_owed.in_doubt == 0 {
                let settled = format!("The last {thing} got no answer, and has been dealt with");
                let well = unless_owed(&format!("{settled}."), &settled);
                return Self { tone: well.tone.at_best_neutral(), ..well };
            }
            let what = if real.reason == Some(Reason::InDoubt) {
                "is in doubt"
            } else {
                "was not delivered"
            };
            return Self::because(
                Tone::Warning,
                &format!("The last {thing} {what}"),
                real.diagnosis(),
            );
        }
        if let Some(window) = endpoint.claim_window() {
            let asking = "Your server is asking for its votes";
            let has_claimed =
                health.last.real.as_ref().is_some_and(|it| it.reason == Some(Reason::Claimed));
            let not_since = |when| {
                Self::new(Tone::Warning, format!("Your server has not asked for its votes {when}."))
            };
            return match *last_call {
                None => {
                    Self::new(Tone::Neutral, "Votes wait here until your server asks for them.")
                }
                Some(call) if Some(call) < *changed_at => not_since("since the change"),
                Some(call) if now.since(call) > window => not_since("for longer than a vote waits"),
                Some(_) if health.not_owed.waiting > 0 && !has_claimed => {
                    let summary = format!("{asking}, but it has not claimed one yet.");
                    Self {
                        diagnosis: Some(player_mismatch(endpoint)),
                        ..Self::new(Tone::Warning, summary)
                    }
                }
                Some(_) => unless_owed(&format!("{asking}."), asking),
            };
        }
        let has_older_attempt = health.last.real.is_some() || health.last.later_test.is_some();
        let last_at = health.view.record.last_at.map(|at| at.0);
        match (real, any_test.filter(|_| is_test_like_event(endpoint))) {
            (_, Some(test)) if !has_arrived(test) => not_arriving(test.diagnosis()),
            (_, Some(last)) | (Some(last), None)
                if has_arrived(last) && last.diagnosis().is_some() =>
            {
                Self::because(
                    Tone::Warning,
                    &format!("{things} may not be arriving"),
                    last.diagnosis(),
                )
            }
            (Some(real), None) if real.reason == Some(Reason::Unconfirmed) => {
                let sent =
                    format!("{things} are sent, and your server does not say whether they arrive");
                let well = unless_owed(&format!("{sent}."), &format!("New {thing}s are sent"));
                Self { tone: well.tone.at_best_neutral(), ..well }
            }
            (Some(real), _) if has_arrived(real) && real.reason != Some(Reason::Unconfirmed) => {
                arriving()
            }
            (_, Some(_)) => {
                let passed = "The test got through";
                let well =
                    unless_owed(&format!("{passed}. No real {thing} has been sent since."), passed);
                Self { tone: well.tone.at_best_neutral(), ..well }
            }
            (Some(real), None) => not_arriving(real.diagnosis()),
            (None, None) if state == EndpointState::Idle => {
                Self::new(Tone::Neutral, "Nothing has been sent to this server yet.")
            }
            (None, None) if any_test.is_some() => Self::new(
                Tone::Neutral,
                format!("No real {thing} has been sent with these settings yet."),
            ),
            (None, None) if has_older_attempt || *changed_at > last_at => {
                Self::new(Tone::Warning, "The change to the settings has not been tried yet.")
            }
            // Its last attempt has been pruned.
            (None, None) if state == EndpointState::Failing => {
                not_arriving(health.diagnosis.clone())
            }
            (None, None) => {
                Self::new(Tone::Neutral, "Nothing has been sent to this server lately.")
            }
        }
    }
}

/// By what a claiming server must ask, in words for its owner.
pub fn player_is_found_by(endpoint: &Endpoint) -> String {
    let field = endpoint.values.text(&vote::PLAYER).and_then(|it| template::extra_names(it).next());
    match field.map(|name| name.replace('_', " ")) {
        Some(name) if name.to_lowercase().contains("steam") => "Steam id".into(),
        Some(name) => name,
        None => "name".into(),
    }
}

fn player_mismatch(endpoint: &Endpoint) -> Diagnosis {
    let mut diagnosis = Diagnosis::from(Code::AwaitingClaim);
    diagnosis.message += &format!(
        " Here a vote waits under its player's {}. Most plugins ask by name, and those for Rust and Unturned ask by Steam id. If yours asks by something else, no vote is ever found: tell the site.",
        player_is_found_by(endpoint)
    );
    diagnosis
}

/// With commas between thousands.
fn grouped(number: i64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

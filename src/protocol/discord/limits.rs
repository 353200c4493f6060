//! Discord's rate limits. It bans an address for too many refused requests, and that hits every owner.

use std::time::Duration;

use serde_json::Value;
use url::{Position, Url};

use crate::delivery::scheduler::{Cooldown, SharedRate};
use crate::protocol::{Reply, SigningContext};

/// Discord allows one address 50.
const REQUESTS_PER_SECOND: u32 = 45;
const OWN_DOMAINS: [&str; 2] = ["discord.com", "discordapp.com"];
/// Before this version of the API, `retry_after` is in milliseconds. A URL with none gets version 6.
const FIRST_VERSION_IN_SECONDS: u32 = 8;
const USUAL_WAIT_SECONDS: f64 = 5.0;
const MAX_WAIT_SECONDS: f64 = 3600.0;
/// What Cloudflare and Discord say when the whole address is blocked.
const WORDS_OF_A_BAN: [&str; 2] = ["error code: 1015", "exceeding global rate limits"];

fn is_discords_own(url: &Url) -> bool {
    let host = url.domain().unwrap_or_default().trim_end_matches('.');
    let is_under =
        |domain| host.strip_suffix(domain).is_some_and(|it| it.is_empty() || it.ends_with('.'));
    OWN_DOMAINS.into_iter().any(is_under)
}

pub fn shared_rate(url: &Url) -> Option<SharedRate> {
    let host = &url[Position::BeforeHost..Position::AfterPort];
    let group = if is_discords_own(url) { OWN_DOMAINS[0] } else { host };
    Some(SharedRate { group: group.into(), spacing: Duration::from_secs(1) / REQUESTS_PER_SECOND })
}

/// The path and the query with a version, for a URL of Discord's own that names none.
pub fn versioned_target(url: &Url) -> Option<String> {
    let rest = url[Position::BeforePath..Position::AfterQuery].strip_prefix("/api/webhooks/")?;
    is_discords_own(url).then(|| format!("/api/v10/webhooks/{rest}"))
}

fn counts_in_seconds(url: &Url) -> bool {
    let version = url.path().split('/').find_map(|part| part.strip_prefix('v')?.parse().ok());
    version >= Some(FIRST_VERSION_IN_SECONDS) || versioned_target(url).is_some()
}

fn seconds(header: Option<&str>) -> Option<f64> {
    header?.trim().parse().ok().filter(|it: &f64| it.is_finite())
}

/// For a 429: the longest wait that it names.
pub fn asked_wait(reply: &Reply, url: Option<&Url>) -> Duration {
    let headers = [&reply.retry_after, &reply.rate_limit.reset_after];
    let of_headers = headers.into_iter().filter_map(|it| seconds(it.as_deref())).reduce(f64::max);
    let body = serde_json::from_str::<Value>(&reply.body).unwrap_or_default();
    let of_body = match body["retry_after"].as_f64() {
        Some(seconds) if url.is_some_and(counts_in_seconds) => Some(seconds),
        Some(_) if of_headers.is_some() => None,
        // Milliseconds were always whole.
        Some(seconds) if body["retry_after"].is_f64() => Some(seconds),
        millis => millis.map(|millis| millis / 1000.0),
    };
    let longest = of_headers.into_iter().chain(of_body).reduce(f64::max);
    Duration::from_secs_f64(longest.unwrap_or(USUAL_WAIT_SECONDS).clamp(0.1, MAX_WAIT_SECONDS))
}

pub fn cooldown(reply: &Reply, signer: &SigningContext<'_>) -> Option<Cooldown> {
    let limit = &reply.rate_limit;
    if reply.status == 429 {
        let body = serde_json::from_str::<Value>(&reply.body).unwrap_or_default();
        let is_ban = WORDS_OF_A_BAN.iter().any(|words| reply.body.contains(words));
        let is_global = limit.is_global || body["global"] == true || is_ban;
        return is_global.then(|| Cooldown::Group(asked_wait(reply, signer.url)));
    }
    let reset = seconds(limit.reset_after.as_deref()).filter(|_| limit.is_used_up)?;
    Some(Cooldown::Lane(Duration::from_secs_f64(reset.clamp(0.0, MAX_WAIT_SECONDS))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_is_the_longest_that_can_be_trusted() {
        const OLD: &str = "https://proxy.example/api/webhooks/1/t";
        const NEW: &str = "https://proxy.example/api/v10/webhooks/1/t";
        const OWN: &str = "https://ptb.discord.com/api/webhooks/1/t";
        for (retry_after, reset_after, in_body, url, millis) in [
            (Some("45"), Some("0.4"), "0.4", NEW, 45_000),
            (Some("1"), Some("1.5"), "9000", OLD, 1500),
            (Some("1"), Some("1.5"), "9", NEW, 9000),
            (Some("65"), None, "65", OLD, 65_000),
            (None, None, "65", OWN, 65_000),
            (None, None, "2500", OLD, 2500),
            (None, None, "2.5", OLD, 2500),
            (None, Some("NaN"), "null", NEW, 5000),
            (None, Some("-1"), "null", NEW, 100),
            (Some("1e99"), None, "null", NEW, 3_600_000),
        ] {
            let body = format!(r#"{{"retry_after":{in_body}}}"#);
            let mut reply =
                Reply { retry_after: retry_after.map(Into::into), body, ..Reply::default() };
            reply.rate_limit.reset_after = reset_after.map(Into::into);
            assert_eq!(asked_wait(&reply, Some(&url.parse().unwrap())).as_millis(), millis);
        }
    }

    #[test]
    fn discords_own_hosts_share_one_rate() {
        let group =
            |host: &str| shared_rate(&format!("https://{host}/").parse().unwrap()).unwrap().group;
        assert_eq!(group("canary.discordapp.com"), group("discord.com"));
        assert_ne!(group("notdiscord.com"), group("discord.com"));
    }

    #[test]
    fn only_an_own_url_with_no_version_gets_one() {
        let target = |url: &str| versioned_target(&url.parse().unwrap());
        let found = target("https://discord.com/api/webhooks/1/t?thread_id=2");
        assert_eq!(found.unwrap(), "/api/v10/webhooks/1/t?thread_id=2");
        assert_eq!(target("https://discord.com/api/v9/webhooks/1/t"), None);
        assert_eq!(target("https://proxy.example/api/webhooks/1/t"), None);
    }
}

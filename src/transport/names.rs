//! Looks names up with the system's resolver, and tells its own failure from an owner's broken DNS.
//!
//! `getaddrinfo` outlives any timeout and holds a thread while it does. So a name has one look-up
//! at a time, and names that were slow last time get three quarters of the threads at most.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use dns_lookup::{AddrInfoHints, LookupErrorKind, SockType};
use tokio::sync::{Semaphore, SemaphorePermit, watch};
use tokio::time::{Instant, timeout, timeout_at};

use crate::delivery::scheduler::SLOW_AFTER;
use crate::mutex::locked;

const MAX_LOOKUPS: usize = 512;
const MAX_WAIT_FOR_THREAD: Duration = Duration::from_secs(1);
/// The system's resolver does not say how long an answer holds.
const CACHE_TIME: Duration = Duration::from_secs(30);
const MAX_CACHED_NAMES: usize = 200_000;
const RESOLVER_CHECK_TIMEOUT: Duration = Duration::from_secs(2);

static THREADS: Semaphore = Semaphore::const_new(MAX_LOOKUPS);
static THREADS_FOR_SLOW_NAMES: Semaphore = Semaphore::const_new(MAX_LOOKUPS * 3 / 4);
static NAMES: LazyLock<Mutex<Names>> = LazyLock::new(Mutex::default);

#[derive(Clone, Debug, thiserror::Error)]
pub enum LookupError {
    #[error("DNS lookup failed: the name has no address")]
    NoAddress,
    #[error("DNS lookup failed: the name's DNS servers gave no usable answer")]
    NoAnswer,
    #[error("timeout: the DNS lookup did not finish")]
    Timeout,
    #[error("hookhop could not look the name up: this machine's resolver does not answer")]
    ResolverDown,
    #[error("hookhop could not look the name up: {0}")]
    Local(Arc<io::Error>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    MayBeCached,
    Fresh,
}

type Answer = Result<Arc<[IpAddr]>, LookupError>;

#[derive(Default)]
struct Names {
    by_name: HashMap<String, Name>,
    /// When the resolver last showed that it works.
    last_answer_at: Option<Instant>,
}

#[derive(Clone, Default)]
struct Name {
    known: Option<(Arc<[IpAddr]>, Instant)>,
    was_slow: bool,
    running: Option<watch::Receiver<Option<Answer>>>,
}

pub async fn look_up(name: &str, freshness: Freshness, deadline: Instant) -> Answer {
    let started = Instant::now();
    let entry = locked(&NAMES).by_name.get(name).cloned().unwrap_or_default();
    let known = entry.known.filter(|_| freshness == Freshness::MayBeCached);
    if let Some((addresses, at)) = known
        && (at.elapsed() < CACHE_TIME || !has_free_thread(entry.was_slow))
    {
        return Ok(addresses);
    }
    let running = match entry.running {
        Some(running) => running,
        None => start(name, free_thread(entry.was_slow).await?)?,
    };
    match timeout_at(deadline, answer(running)).await.unwrap_or(Err(LookupError::Timeout)) {
        Err(LookupError::NoAnswer | LookupError::Timeout) if !resolver_works(started).await => {
            Err(LookupError::ResolverDown)
        }
        answer => answer,
    }
}

/// For a name whose addresses did not work. Its owner may have moved it.
pub fn forget(name: &str) {
    if let Some(entry) = locked(&NAMES).by_name.get_mut(name) {
        entry.known = None;
    }
}

fn has_free_thread(was_slow: bool) -> bool {
    THREADS.available_permits() > 0 && (!was_slow || THREADS_FOR_SLOW_NAMES.available_permits() > 0)
}

async fn free_thread(was_slow: bool) -> Result<Vec<SemaphorePermit<'static>>, LookupError> {
    let mut permits = Vec::new();
    let take = async {
        if was_slow {
            permits.extend(THREADS_FOR_SLOW_NAMES.acquire().await);
        }
        permits.extend(THREADS.acquire().await);
    };
    match timeout(MAX_WAIT_FOR_THREAD, take).await {
        Ok(()) => Ok(permits),
        Err(_) => Err(LookupError::Local(io::Error::other("too many look-ups are hanging").into())),
    }
}

fn start(
    name: &str,
    permits: Vec<SemaphorePermit<'static>>,
) -> Result<watch::Receiver<Option<Answer>>, LookupError> {
    let mut names = locked(&NAMES);
    if names.by_name.len() > MAX_CACHED_NAMES {
        names.by_name.clear();
    }
    let entry = names.by_name.entry(name.to_owned()).or_default();
    if let Some(running) = &entry.running {
        return Ok(running.clone());
    }
    let (report, running) = watch::channel(None);
    let name = name.to_owned();
    let work = move || {
        let started = Instant::now();
        let answer = ask_system(&name);
        let mut names = locked(&NAMES);
        if matches!(answer, Ok(_) | Err(LookupError::NoAddress)) {
            names.last_answer_at = Some(Instant::now());
        }
        let known = answer.clone().ok().map(|addresses| (addresses, Instant::now()));
        let was_slow = started.elapsed() > SLOW_AFTER;
        names.by_name.insert(name, Name { known, was_slow, running: None });
        report.send_replace(Some(answer));
        drop(permits);
    };
    let thread = std::thread::Builder::new().name("look-up".into());
    thread.spawn(work).map_err(|error| LookupError::Local(error.into()))?;
    Ok(entry.running.insert(running).clone())
}

async fn answer(mut running: watch::Receiver<Option<Answer>>) -> Answer {
    let answer = running.wait_for(Option::is_some).await.ok().and_then(|answer| answer.clone());
    answer.unwrap_or(Err(LookupError::NoAnswer))
}

fn ask_system(name: &str) -> Answer {
    let hints = AddrInfoHints { socktype: SockType::Stream.into(), ..AddrInfoHints::default() };
    let found = dns_lookup::getaddrinfo(Some(name), None, Some(hints)).map_err(|error| match error
        .kind()
    {
        LookupErrorKind::Again | LookupErrorKind::Fail => LookupError::NoAnswer,
        LookupErrorKind::System | LookupErrorKind::Memory => {
            LookupError::Local(io::Error::from(error).into())
        }
        _ => LookupError::NoAddress,
    });
    let addresses: Arc<[_]> = found?.flatten().map(|address| address.sockaddr.ip()).collect();
    if addresses.is_empty() { Err(LookupError::NoAddress) } else { Ok(addresses) }
}

/// If no name has had an answer since `since`, asks for one that any resolver can answer.
async fn resolver_works(since: Instant) -> bool {
    let has_answered = || locked(&NAMES).last_answer_at.is_some_and(|at| at >= since);
    if !has_answered()
        && let Ok(running) = start("hookhop-resolver-check.example.com.", Vec::new())
    {
        let _ = timeout(RESOLVER_CHECK_TIMEOUT, answer(running)).await;
    }
    has_answered()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_slow_name_keeps_its_old_addresses_while_hanging_names_have_its_threads() {
        let addresses: Arc<[IpAddr]> = [[192, 0, 2, 1].into()].into();
        let known = Some((addresses.clone(), Instant::now()));
        let entry = Name { known, was_slow: true, running: None };
        locked(&NAMES).by_name.insert("slow.invalid".into(), entry);
        let all = THREADS_FOR_SLOW_NAMES.available_permits() as u32;
        let _hanging = THREADS_FOR_SLOW_NAMES.acquire_many(all).await;
        tokio::time::advance(CACHE_TIME).await;

        let asked = Instant::now();
        let answer = look_up("slow.invalid", Freshness::MayBeCached, asked + CACHE_TIME).await;
        assert_eq!((answer.unwrap(), asked.elapsed()), (addresses, Duration::ZERO));
    }
}

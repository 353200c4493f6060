//! Which endpoints an event goes to.

use std::collections::HashSet;
use std::sync::Arc;

use rpds::HashTrieMapSync;

use super::Endpoint;
use crate::delivery::Delivery;
use crate::delivery::endpoint_events::ONLY_BY_NAME;
use crate::error::{Problem, nearest};
use crate::event::{Event, Kind};
use crate::protocol::{self, EventKinds};

const MAX_NAMES_COMPARED: usize = 10_000;

/// Indexed, so that routing does not grow with their number. A clone shares nearly all of its
/// memory, so a change to one endpoint does not grow with it either.
#[derive(Clone, Debug, Default)]
pub struct Endpoints {
    by_name: HashTrieMapSync<Arc<str>, Arc<Endpoint>>,
    by_server: Index,
    /// The rest, by the exact names that they take and by what their patterns start with.
    by_event: Index,
    by_prefix: Index,
    /// The kinds of event that any endpoint has ever taken. Such an event is kept if its server has no
    /// endpoint, also after the last one was removed, which may have been a mistake.
    expected: HashSet<EventKinds>,
}

type Index = HashTrieMapSync<String, Vec<Arc<Endpoint>>>;

impl Endpoints {
    /// In place of any of that name.
    pub fn insert(&mut self, endpoint: impl Into<Arc<Endpoint>>) {
        let endpoint = endpoint.into();
        self.remove(&endpoint.name);
        self.expected.insert(endpoint.protocol.carries);
        self.for_each_key(&endpoint, |index, key| match index.get_mut(key) {
            Some(list) => list.push(endpoint.clone()),
            None => index.insert_mut(key.to_owned(), vec![endpoint.clone()]),
        });
        self.by_name.insert_mut(endpoint.name.clone(), endpoint);
    }

    pub fn remove(&mut self, name: &str) {
        let Some(endpoint) = self.get(name).cloned() else { return };
        self.by_name.remove_mut(name);
        self.for_each_key(&endpoint, |index, key| {
            let Some(list) = index.get_mut(key) else { return };
            list.retain(|other| !Arc::ptr_eq(other, &endpoint));
            if list.is_empty() {
                index.remove_mut(key);
            }
        });
    }

    fn for_each_key(&mut self, endpoint: &Endpoint, change: impl Fn(&mut Index, &str)) {
        if let Some(server_id) = &endpoint.server_id {
            return change(&mut self.by_server, server_id);
        }
        for pattern in endpoint.events() {
            match pattern.strip_suffix('*') {
                Some(prefix) => change(&mut self.by_prefix, prefix),
                None => change(&mut self.by_event, pattern),
            }
        }
    }

    pub fn expected_kinds(&self) -> impl Iterator<Item = EventKinds> {
        self.expected.iter().copied()
    }

    pub fn expect(&mut self, kinds: impl IntoIterator<Item = EventKinds>) {
        self.expected.extend(kinds);
    }

    pub fn count(&self) -> usize {
        self.by_name.size()
    }

    /// In no order.
    pub fn iter(&self) -> impl Iterator<Item = &Arc<Endpoint>> {
        self.by_name.values()
    }

    pub fn in_order(&self) -> Vec<&Arc<Endpoint>> {
        in_order(self.iter())
    }

    pub fn get(&self, name: &str) -> Option<&Arc<Endpoint>> {
        self.by_name.get(name)
    }

    /// For a name that an operator typed.
    pub fn find(&self, name: &str) -> Result<&Arc<Endpoint>, Problem> {
        self.get(name).ok_or_else(|| {
            let meant =
                nearest(name, self.iter().take(MAX_NAMES_COMPARED).map(|endpoint| &*endpoint.name));
            let hint = meant.map_or("`hookhop endpoint list` lists them".into(), |meant| {
                format!("did you mean \"{meant}\"?")
            });
            Problem::new(format!("there is no endpoint named {name:?}"), hint)
        })
    }

    pub fn warnings_of_shared_servers(&self) -> Vec<String> {
        let mut all: Vec<_> =
            self.by_server.keys().filter_map(|id| self.warning_of_shared_server(id)).collect();
        all.sort_unstable();
        all
    }

    /// For a server that has several reward endpoints.
    pub fn warning_of_shared_server(&self, server_id: &str) -> Option<String> {
        let of_server = self.by_server.get(server_id).filter(|list| list.len() > 1)?;
        let rewarding = in_order(of_server.iter().filter(|it| it.rewards()));
        let names: Vec<_> = rewarding.iter().map(|it| &*it.name).collect();
        (names.len() > 1).then(|| format!("the reward endpoints {} have one server_id, {server_id}, so each of its votes is rewarded more than once", names.join(" and ")))
    }

    /// Whether this is a vote or a referral that its server has no endpoint for, on a site that
    /// delivers such events to servers. A general endpoint that takes it rewards nobody.
    pub fn lacks_own_endpoint(&self, event: &Event) -> bool {
        let needed = match event.kind {
            Kind::Vote(_) => EventKinds::Votes,
            Kind::Referral(_) => EventKinds::Referrals,
            Kind::Other(_) => return false,
        };
        let of_server = event.server_id.as_ref().and_then(|id| self.by_server.get(id));
        self.expected.contains(&needed)
            && !of_server
                .into_iter()
                .flatten()
                .any(|it| it.protocol.carries == needed && wants(it, event))
    }

    /// The endpoint of this delivery's name, unless that name is another server's now.
    pub fn of_delivery(&self, delivery: &Delivery) -> Option<&Arc<Endpoint>> {
        self.get(delivery.endpoint.as_deref()?).filter(|it| it.serves(delivery.server_id()))
    }

    /// The same, if routing still gives it this event.
    pub fn receiver_of(&self, delivery: &Delivery) -> Option<&Arc<Endpoint>> {
        let event = delivery.event()?;
        self.of_delivery(delivery).filter(|endpoint| wants(endpoint, event))
    }

    /// The server's endpoints that do the job of an earlier one with this protocol. So a vote that
    /// waited for a chat message never becomes a second reward.
    pub fn successors(&self, event: &Event, protocol: Option<&str>) -> Vec<&Arc<Endpoint>> {
        let earlier = protocol.and_then(protocol::named);
        let mut found = self.route(event);
        found.retain(|endpoint| {
            let does_the_same = match earlier {
                Some(earlier) if earlier.carries == EventKinds::Anything => {
                    earlier.name == endpoint.protocol.name
                }
                _ => endpoint.protocol.carries != EventKinds::Anything,
            };
            does_the_same && endpoint.server_id.is_some()
        });
        found
    }

    /// Whether this event must be kept for a replay, since an endpoint for it is missing.
    pub fn must_keep(&self, event: &Event) -> bool {
        self.lacks_own_endpoint(event) || self.route(event).is_empty()
    }

    pub fn route(&self, event: &Event) -> Vec<&Arc<Endpoint>> {
        let name = event.name.as_str();
        let prefixes = (0..=name.len())
            .filter(|_| !self.by_prefix.is_empty())
            .filter_map(|end| self.by_prefix.get(name.get(..end)?));
        let of_server = event.server_id.as_ref().and_then(|id| self.by_server.get(id));
        let candidates = prefixes.chain(of_server).chain(self.by_event.get(name)).flatten();
        in_order(candidates.filter(|endpoint| wants(endpoint, event)))
    }
}

fn in_order<'a>(endpoints: impl Iterator<Item = &'a Arc<Endpoint>>) -> Vec<&'a Arc<Endpoint>> {
    let mut list: Vec<_> = endpoints.collect();
    list.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    list.dedup_by(|a, b| a.name == b.name);
    list
}

pub(super) fn wants(endpoint: &Endpoint, event: &Event) -> bool {
    // Votes, referrals and alerts reach a general endpoint only when it asks for them by name.
    let must_be_named = endpoint.protocol.carries == EventKinds::Anything
        && (event.is_alert() || !matches!(event.kind, Kind::Other(_)));
    let matches = |pattern: &String| match pattern.strip_suffix('*') {
        Some(_) if ONLY_BY_NAME.contains(&event.name.as_str()) => false,
        Some("") => !must_be_named,
        Some(prefix) => event.name.starts_with(prefix),
        None => *pattern == event.name,
    };
    // A test ignores `events`. Only a claim's test is routed, since it waits in the log like a vote.
    let is_claims_test = event.is_test() && endpoint.claim_window().is_some();
    endpoint.protocol.can_carry(event) && (is_claims_test || endpoint.events().iter().any(matches))
}

//! Which endpoints an event goes to.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use super::Endpoint;
use crate::error::{Problem, nearest};
use crate::event::{Event, Kind};
use crate::protocol::EventKinds;

/// The endpoints in order of name, indexed so that routing does not grow with their number.
#[derive(Debug, Default)]
pub struct Endpoints {
    all: Vec<Arc<Endpoint>>,
    by_name: HashMap<Arc<str>, usize>,
    by_server: HashMap<String, Vec<usize>>,
    /// The rest, by the exact names that they take and by what their patterns start with.
    by_event: HashMap<String, Vec<usize>>,
    by_prefix: HashMap<String, Vec<usize>>,
    carried: HashSet<EventKinds>,
}

impl Endpoints {
    pub fn new(all: Vec<Endpoint>) -> Self {
        let mut index = Self::default();
        for (place, endpoint) in all.into_iter().enumerate() {
            index.by_name.insert(endpoint.name.clone(), place);
            index.carried.insert(endpoint.protocol.carries);
            if let Some(server_id) = &endpoint.server_id {
                index.by_server.entry(server_id.clone()).or_default().push(place);
            }
            for pattern in endpoint.events.iter().filter(|_| endpoint.server_id.is_none()) {
                let (map, key) = match pattern.strip_suffix('*') {
                    Some(prefix) => (&mut index.by_prefix, prefix),
                    None => (&mut index.by_event, pattern.as_str()),
                };
                map.entry(key.to_owned()).or_default().push(place);
            }
            index.all.push(Arc::new(endpoint));
        }
        index
    }

    pub fn all(&self) -> &[Arc<Endpoint>] {
        &self.all
    }

    pub fn get(&self, name: &str) -> Option<&Arc<Endpoint>> {
        self.all.get(*self.by_name.get(name)?)
    }

    /// For a name that an operator typed.
    pub fn find(&self, name: &str) -> Result<&Arc<Endpoint>, Problem> {
        self.get(name).ok_or_else(|| {
            let meant = nearest(name, self.all.iter().map(|endpoint| &*endpoint.name));
            let hint = meant.map_or("`hookhop check` lists the endpoints".into(), |meant| {
                format!("did you mean \"{meant}\"?")
            });
            Problem::new(format!("there is no endpoint named {name:?}"), hint)
        })
    }

    /// Each server that has several reward endpoints, with their names.
    pub fn shared_servers(&self) -> impl Iterator<Item = (&str, Vec<&str>)> {
        let mut shared = BTreeMap::new();
        for (server, places) in self.by_server.iter().filter(|(_, places)| places.len() > 1) {
            let rewarding = places
                .iter()
                .map(|place| &self.all[*place])
                .filter(|it| it.protocol.carries == EventKinds::Votes);
            shared.insert(server.as_str(), rewarding.map(|it| &*it.name).collect::<Vec<_>>());
        }
        shared.into_iter().filter(|(_, names)| names.len() > 1)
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
        let mut endpoints = of_server.into_iter().flatten().map(|place| &self.all[*place]);
        self.carried.contains(&needed)
            && !endpoints
                .any(|endpoint| endpoint.protocol.carries == needed && wants(endpoint, event))
    }

    pub fn route(&self, event: &Event) -> Vec<&Arc<Endpoint>> {
        let name = event.name.as_str();
        let prefixes = (0..=name.len())
            .filter(|_| !self.by_prefix.is_empty())
            .filter_map(|end| self.by_prefix.get(name.get(..end)?));
        let of_server = event.server_id.as_ref().and_then(|id| self.by_server.get(id));
        let mut places: Vec<_> =
            prefixes.chain(of_server).chain(self.by_event.get(name)).flatten().copied().collect();
        places.sort_unstable();
        places.dedup();
        places
            .into_iter()
            .map(|place| &self.all[place])
            .filter(|endpoint| wants(endpoint, event))
            .collect()
    }
}

fn wants(endpoint: &Endpoint, event: &Event) -> bool {
    // Votes, referrals and alerts reach a general endpoint only when it asks for them by name.
    let must_be_named = endpoint.protocol.carries == EventKinds::Anything
        && (event.is_alert() || !matches!(event.kind, Kind::Other(_)));
    let matches = |pattern: &String| match pattern.strip_suffix('*') {
        Some("") => !must_be_named,
        Some(prefix) => event.name.starts_with(prefix),
        None => *pattern == event.name,
    };
    endpoint.protocol.can_carry(event) && endpoint.events.iter().any(matches)
}

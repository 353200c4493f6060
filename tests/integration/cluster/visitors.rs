//! Those who call the cluster during its chaos run: the site with its changes, and players with their claims.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crate::support::*;

/// Of each kind: those of the config files, whose URLs name the machine, and those of the registry.
pub const SERVERS: usize = 10;
pub const SCHEDULE: [&str; 7] = ["200ms", "1s", "1s", "4s", "4s", "16s", "16s"];
const PLAYERS_AT_ONCE: usize = 10;
const CLAIMS_AHEAD: usize = 30 * PLAYERS_AT_ONCE;

/// It tries each machine until one says yes.
#[derive(Default)]
pub struct Site {
    admins: Mutex<[String; 2]>,
    portals: Mutex<[String; 2]>,
    pub must_stop: AtomicBool,
    pub claims: AtomicUsize,
    url: String,
}

impl Site {
    pub fn new(receiver: &Receiver) -> Self {
        Self { url: receiver.url.clone(), ..Self::default() }
    }

    /// A daemon has other ports after a restart.
    pub fn find(&self, machines: [&Rig; 2]) {
        *self.admins.lock().unwrap() = machines.map(Rig::admin);
        *self.portals.lock().unwrap() = machines.map(Rig::portal);
    }

    fn call(&self, method: &str, path: &str, body: Value) {
        wait_up_to(Duration::from_secs(180), path, || {
            let admins = self.admins.lock().unwrap().clone();
            let says_yes = |admin: &String| {
                let status = client::try_call(method, &format!("{admin}api/{path}"), TOKEN, &body);
                assert!(matches!(status, None | Some(200 | 201 | 503)), "{path}: {status:?}");
                status.is_some_and(|status| status != 503)
            };
            admins.iter().any(says_yes).then_some(())
        });
    }

    pub fn save(&self, server: &str) {
        let settings = json!({
            "protocol": "mmolove-reward", "server_id": server, "url": format!("{}/api", self.url), "schedule": SCHEDULE,
        });
        self.call("PUT", &format!("endpoints/{server}"), settings);
    }

    fn rotate(&self, server: &str, secret: &str) {
        self.call("POST", &format!("endpoints/{server}/rotate"), json!({"secret": secret}));
    }

    /// Returns how many servers it has added. Each has its name for its secret, and every fifth is paused.
    pub fn keep_changing(&self) -> usize {
        let mut count = 0;
        while !self.must_stop.load(SeqCst) {
            let server = format!("added-server-{count}");
            self.save(&server);
            self.rotate(&server, &server);
            self.rotate(&format!("api{}", count % SERVERS), &server);
            if count % 5 == 0 {
                self.call("POST", &format!("endpoints/{server}/pause"), Value::Null);
            }
            count += 1;
            std::thread::sleep(Duration::from_millis(100));
        }
        count
    }

    /// Returns the time of asking of each player who was never told of their claim.
    pub fn keep_claiming(&self, publisher: &Rig) -> Vec<[Instant; 2]> {
        let mut lost = Vec::new();
        // Votes come well before their claims, which need not wait for the load then.
        players::vote(publisher, 0..CLAIMS_AHEAD);
        let mut voted = CLAIMS_AHEAD;
        while self.claims.load(SeqCst) < voted {
            if !self.must_stop.load(SeqCst) {
                players::vote(publisher, voted..voted + PLAYERS_AT_ONCE);
                voted += PLAYERS_AT_ONCE;
                std::thread::sleep(Duration::from_millis(100));
            }
            let take = || {
                let portals = || self.portals.lock().unwrap().to_vec();
                let began = players::take(self.claims.fetch_add(1, SeqCst), portals).err()?;
                Some([began, Instant::now()])
            };
            std::thread::scope(|scope| {
                let calls: Vec<_> = (0..PLAYERS_AT_ONCE).map(|_| scope.spawn(take)).collect();
                lost.extend(calls.into_iter().filter_map(|call| call.join().unwrap()));
            });
        }
        lost
    }
}

//! Game servers that get no vote id, and so reward every request that they accept. For the chaos runs.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::{Answer, Receiver, Rig, endpoint, vote_for};

const SERVERS: usize = 8;
const REPLY_TIME: Duration = Duration::from_millis(200);
/// One vote goes to them for so many other events.
const EVERY: usize = 20;

#[derive(Default)]
struct Record {
    /// By player, and each votes once.
    rewards: HashMap<String, usize>,
    open: usize,
}

pub struct ServersWithoutId {
    receiver: Receiver,
    record: Arc<Mutex<Record>>,
    published: usize,
    open_at_losses: usize,
    losses: usize,
}

impl ServersWithoutId {
    pub fn start() -> Self {
        let record = Arc::<Mutex<Record>>::default();
        let shared = record.clone();
        let receiver = Receiver::new(move |request| {
            let player = request.target.split(['=', '&']).nth(1).unwrap();
            let mut record = shared.lock().unwrap();
            let is_refused = player.ends_with('7') && !record.rewards.contains_key(player);
            *record.rewards.entry(player.into()).or_default() += usize::from(!is_refused);
            record.open += 1;
            drop(record);
            std::thread::sleep(REPLY_TIME);
            shared.lock().unwrap().open -= 1;
            Answer::Status(if is_refused { 500 } else { 200 })
        });
        Self { receiver, record, published: 0, open_at_losses: 0, losses: 0 }
    }

    pub fn endpoints(&self, schedule: &str) -> String {
        let table = |number| {
            let keys = format!("server_id = 'no-id-{number}'\n{schedule}");
            endpoint(&format!("no-id-{number}"), "mmolove-reward-get", &self.receiver.url, &keys)
        };
        (0..SERVERS).map(table).collect()
    }

    /// The events, with votes for these servers among them.
    pub fn mixed_into(&mut self, events: impl Iterator<Item = String>) -> Vec<String> {
        let mut all = Vec::new();
        for (place, event) in events.enumerate() {
            if place % EVERY == 0 {
                let player = format!("no-id-player-{}", self.published);
                all.push(vote_for(
                    &format!("no-id-{}", self.published % SERVERS),
                    &player,
                    &player,
                ));
                self.published += 1;
            }
            all.push(event);
        }
        all
    }

    /// To be called just as a daemon is lost.
    pub fn note_loss(&mut self) {
        self.open_at_losses += self.record.lock().unwrap().open;
        self.losses += 1;
    }

    /// The players whose vote has this status.
    fn players(rig: &Rig, status: &str) -> Vec<(String, Option<String>)> {
        let log = rig.database();
        let sql = "SELECT username, reason FROM delivery_log WHERE status = ? AND endpoint GLOB 'no-id-*'";
        let mut select = log.prepare(sql).unwrap();
        select.query_map([status], |row| row.try_into()).unwrap().map(Result::unwrap).collect()
    }

    /// How many of their votes were delivered. `None` until all have ended.
    pub fn delivered(&self, rig: &Rig) -> Option<usize> {
        let [delivered, exhausted] =
            ["delivered", "exhausted"].map(|it| Self::players(rig, it).len());
        (delivered + exhausted == self.published).then_some(delivered)
    }

    /// Checks that each vote was rewarded once or is in doubt, and sums that up.
    pub fn check(&self, rig: &Rig) -> String {
        let rewards = &self.record.lock().unwrap().rewards;
        for (player, count) in rewards {
            assert!(*count <= 1, "{player} was rewarded {count} times");
        }
        let is_paid = |player: &String| rewards.get(player) == Some(&1);
        for (player, _) in Self::players(rig, "delivered") {
            assert!(is_paid(&player), "{player} is missed in silence");
        }
        let given_up = Self::players(rig, "exhausted");
        assert!(
            given_up.iter().all(|(_, reason)| reason.as_deref() == Some("in_doubt")),
            "{given_up:?}"
        );
        format!(
            "{} votes with no id, 0 second rewards, {} in doubt of which {} were paid, {} requests open at {} losses",
            self.published,
            given_up.len(),
            given_up.iter().filter(|(player, _)| is_paid(player)).count(),
            self.open_at_losses,
            self.losses
        )
    }
}

//! The invariant "One reward", judged by what the game servers have done, and the model of a
//! hobbyist's host, which does all that such a host can do to a vote.

use std::collections::HashMap;

use fastrand::Rng;

use super::clock::now;
use super::scenario::Key;
use crate::delivery::{State, Status};

/// What a receiver with no id does with a request that it has got whole.
#[derive(Clone, Copy)]
pub struct Handling {
    pub pays: bool,
    /// It has said that it did not pay.
    pub refuses: bool,
    /// A status and a body, or else the connection is reset.
    pub reply: Option<(u16, &'static str)>,
}

impl Handling {
    pub const WELL: Self = Self { pays: true, refuses: false, reply: Some((200, "OK")) };

    pub fn of_hobbyist(rng: &mut Rng) -> Self {
        const BOT_CHECK: &str =
            r#"<meta http-equiv="refresh" content="0;/.well-known/sgcaptcha/">"#;
        let refusal =
            |status, body| Self { pays: false, refuses: true, reply: Some((status, body)) };
        let (dice, pays) = (rng.u8(..16), rng.bool());
        let unclear = |reply| Self { pays, refuses: false, reply };
        match dice {
            0 => refusal(500, ""),
            1 => refusal(502, "<html>Bad Gateway</html>"),
            2 => refusal(202, BOT_CHECK),
            3 => refusal(200, "<?php echo 'OK';"),
            4 => unclear(Some((504, ""))),
            5 => unclear(None),
            6 => unclear(Some((200, "<html>This domain is for sale</html>"))),
            7 => unclear(Some((200, "Fatal error: out of memory"))),
            _ => Self::WELL,
        }
    }
}

#[derive(Default)]
struct Vote {
    paid: usize,
    /// Requests and claims that were not refused.
    may_have_paid: usize,
    /// Replays by a person, and lost logs.
    excuses: usize,
}

/// Of the votes whose server cannot spot a repeat.
#[derive(Default)]
pub struct Rewards(HashMap<Key, Vote>);

impl Rewards {
    pub fn reached_its_server(&mut self, key: Key, handling: Handling) {
        let vote = self.0.entry(key).or_default();
        assert!(
            vote.may_have_paid <= vote.excuses,
            "One reward: {key:?} may have been paid, and reaches its server again at {:?}",
            now()
        );
        vote.paid += usize::from(handling.pays);
        vote.may_have_paid += usize::from(!handling.refuses);
    }

    pub fn replayed(&mut self, key: Key) {
        self.0.entry(key).or_default().excuses += 1;
    }

    pub fn lost_log(&mut self) {
        self.0.values_mut().for_each(|vote| vote.excuses += 1);
    }

    /// Any other end is owed, or is listed for a person.
    pub fn check_end(&self, key: Key, state: &State) {
        let counts_as_paid = state.status == Status::Delivered && state.reason.is_none();
        let is_paid = self.0.get(&key).is_some_and(|vote| vote.paid > 0);
        assert!(is_paid || !counts_as_paid, "One reward: {key:?} is missed in silence");
    }
}

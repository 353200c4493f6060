//! Lets one task at a time work on a delivery, in the order in which they asked.

use std::collections::VecDeque;
use std::collections::hash_map::{Entry, HashMap};
use std::sync::{Arc, Mutex};

use tokio::sync::oneshot;

use crate::delivery::DeliveryId;
use crate::mutex::locked;

#[derive(Clone, Default)]
pub struct Claims(Arc<Mutex<HashMap<DeliveryId, VecDeque<oneshot::Sender<()>>>>>);

pub struct Claim<'a> {
    claims: &'a Claims,
    key: DeliveryId,
}

impl Claims {
    pub async fn take(&self, key: DeliveryId) -> Claim<'_> {
        let turn = match locked(&self.0).entry(key) {
            Entry::Vacant(free) => {
                free.insert(VecDeque::new());
                None
            }
            Entry::Occupied(mut taken) => {
                let (waiter, turn) = oneshot::channel();
                taken.get_mut().push_back(waiter);
                Some(turn)
            }
        };
        if let Some(turn) = turn {
            let _ = turn.await;
        }
        Claim { claims: self, key }
    }

    pub fn is_taken(&self, key: DeliveryId) -> bool {
        locked(&self.0).contains_key(&key)
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut claims = locked(&self.claims.0);
        while let Some(next) = claims.get_mut(&self.key).and_then(VecDeque::pop_front) {
            if next.send(()).is_ok() {
                return;
            }
        }
        claims.remove(&self.key);
    }
}

//! The deliveries that a task of this process is sending. Any other `sending` row is left over from a
//! commit that reported a failure, and took effect all the same.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crate::delivery::DeliveryId;
use crate::mutex::locked;

/// With a count each, since after a lost log two requests can be open for one delivery.
#[derive(Clone, Default)]
pub struct OpenDeliveries(Arc<Mutex<HashMap<DeliveryId, usize>>>);

/// To be kept until the request's result is committed.
pub struct OpenDelivery<'a>(&'a OpenDeliveries, DeliveryId);

impl OpenDeliveries {
    pub fn add(&self, id: DeliveryId) -> OpenDelivery<'_> {
        *locked(&self.0).entry(id).or_default() += 1;
        OpenDelivery(self, id)
    }

    pub fn is_empty(&self) -> bool {
        locked(&self.0).is_empty()
    }

    pub fn contains(&self, id: DeliveryId) -> bool {
        locked(&self.0).contains_key(&id)
    }
}

impl Drop for OpenDelivery<'_> {
    fn drop(&mut self) {
        let Self(OpenDeliveries(all), id) = self;
        let mut all = locked(all);
        if let Some(count @ 2..) = all.remove(id) {
            all.insert(*id, count - 1);
        }
    }
}

//! What a claim endpoint offers, and to whom.

use std::borrow::Cow;

use serde_json::json;

use super::Endpoint;
use super::routing::wants;
use crate::delivery::Admission;
use crate::event::Event;
use crate::protocol::vote;
use crate::text::short_hash;
use crate::time::millis;

impl Endpoint {
    /// The player who may claim this vote under these settings.
    pub fn offers_to<'a>(&self, event: &'a Event) -> Option<Cow<'a, str>> {
        let is_offered = self.serves(event.server_id.as_deref())
            && wants(self, event)
            && matches!(self.admission(event), Admission::Offer(_));
        vote::player(event, &self.values).filter(|_| is_offered)
    }

    /// A hash of all that an offer depends on. `None` if the endpoint can make none.
    pub fn offer_terms(&self) -> Option<i64> {
        let window = self.claim_window().filter(|_| self.flaw.is_none())?;
        Some(*self.offer_terms.get_or_init(|| {
            let player = self.values.text(&vote::PLAYER);
            let terms =
                json!([self.server_id, self.verified, self.events(), player, millis(window)]);
            short_hash(&terms.to_string())
        }))
    }
}

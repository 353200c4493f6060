//! The votes that wait for their server to claim them.

use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, Params};

use crate::endpoint::Endpoint;
use crate::event::TEST_PLAYER;
use crate::protocol::claim::player_hash;
use crate::store::schema::columns::select_rows;
use crate::store::{Reader, Result, StoredDelivery, Transaction};
use crate::text::is_same_player;
use crate::time::UnixMillis;

/// A search passes over offers that maintenance has yet to end or withdraw, but not over more than this.
const MAX_ROWS_SEARCHED: usize = 2000;

/// What one endpoint offers at one moment, for the writer and for a reader alike.
pub struct Offers<'a> {
    pub sql: &'a Connection,
    pub endpoint: &'a Endpoint,
    pub now: UnixMillis,
}

impl Offers<'_> {
    /// The oldest that are past `after_seq`, of one player or of all.
    pub fn waiting(
        &self,
        player: Option<&str>,
        after_seq: i64,
        count: usize,
    ) -> Result<Vec<StoredDelivery>> {
        let name = &self.endpoint.name;
        let is_paused =
            "SELECT 1 FROM endpoints WHERE name = ? AND paused_by IS NOT NULL AND for_server = ?";
        if self.sql.prepare_cached(is_paused)?.exists((name, &self.endpoint.server_id))? {
            return Ok(Vec::new());
        }
        let Some(player) = player else {
            let sql = select_rows!(
                "INDEXED BY deliveries_offered
                 WHERE reason = 'awaiting_claim' AND endpoint = ? AND seq > ? ORDER BY seq"
            );
            return self.still_offered(sql, (name, after_seq), None, count);
        };
        let sql = select_rows!(
            "INDEXED BY deliveries_by_player WHERE endpoint = ? AND player_hash = ?
             AND reason = 'awaiting_claim' AND offer_ended_at IS NULL AND seq > ? ORDER BY seq"
        );
        self.still_offered(sql, (name, player_hash(player), after_seq), Some(player), count)
    }

    /// The settings and the time decide, since a row may be a moment behind them.
    fn still_offered(
        &self,
        sql: &str,
        params: impl Params,
        player: Option<&str>,
        count: usize,
    ) -> Result<Vec<StoredDelivery>> {
        let mut select = self.sql.prepare_cached(sql)?;
        let mut found = Vec::new();
        for row in select.query_map(params, StoredDelivery::read)?.take(MAX_ROWS_SEARCHED) {
            let row = row?;
            let offered_to = row.delivery.event().and_then(|event| self.endpoint.offers_to(event));
            let is_wanted =
                offered_to.is_some_and(|to| player.is_none_or(|it| is_same_player(it, &to)));
            if is_wanted && row.state.overdue_at > Some(self.now) {
                found.push(row);
            }
            if found.len() >= count {
                break;
            }
        }
        Ok(found)
    }

    /// Whether one of this player's votes was claimed within the endpoint's window.
    pub fn was_claimed(&self, player: &str) -> Result<bool> {
        let sql = "SELECT 1 FROM deliveries INDEXED BY deliveries_by_player WHERE endpoint = ?
            AND player_hash = ? AND reason = 'claimed' AND offer_ended_at > ? AND server_id = ?";
        let Endpoint { name, server_id, .. } = self.endpoint;
        let since = self.now - self.endpoint.claim_window().unwrap_or_default();
        Ok(self.sql.prepare_cached(sql)?.exists((name, player_hash(player), since, server_id))?)
    }
}

impl<'t> Transaction<'t> {
    pub fn offers<'a>(&self, endpoint: &'a Endpoint) -> Offers<'a>
    where
        't: 'a,
    {
        Offers { sql: self.sql, endpoint, now: self.now }
    }

    /// To be called for each new offer.
    pub fn note_offer_terms(&self, endpoint: &str, terms: Option<i64>) -> Result<()> {
        let sql = "INSERT INTO offers (endpoint, terms) VALUES (?1, ?2)
            ON CONFLICT DO UPDATE SET terms = NULL WHERE terms <> ?2";
        self.sql.prepare_cached(sql)?.execute((endpoint, terms))?;
        Ok(())
    }

    /// Each endpoint that may have offers, and their terms if all have the same.
    pub fn offer_terms(&self) -> Result<Vec<(Arc<str>, Option<i64>)>> {
        let mut select = self.sql.prepare_cached("SELECT endpoint, terms FROM offers")?;
        Ok(select.query_map([], |row| row.try_into())?.collect::<rusqlite::Result<_>>()?)
    }

    /// One batch, whatever the settings say.
    pub fn on_offer(&self, endpoint: &str) -> Result<Vec<StoredDelivery>> {
        let sql = select_rows!(
            "INDEXED BY deliveries_offered WHERE reason = 'awaiting_claim' AND endpoint = ? ORDER BY seq"
        );
        self.first_batch(sql, [endpoint])
    }

    pub fn tests_on_offer(&self, endpoint: &str) -> Result<Vec<StoredDelivery>> {
        let sql = select_rows!(
            "INDEXED BY deliveries_by_player WHERE endpoint = ? AND player_hash = ?
             AND reason = 'awaiting_claim' AND event = 'heart.test'"
        );
        self.first_batch(sql, (endpoint, player_hash(TEST_PLAYER)))
    }

    /// Returns false, and changes nothing, while the endpoint has a vote on offer.
    pub fn forget_offer_terms(&self, endpoint: &str) -> Result<bool> {
        let any = "SELECT 1 FROM deliveries INDEXED BY deliveries_offered
            WHERE reason = 'awaiting_claim' AND endpoint = ?";
        if self.sql.prepare_cached(any)?.exists([endpoint])? {
            return Ok(false);
        }
        self.sql.prepare_cached("DELETE FROM offers WHERE endpoint = ?")?.execute([endpoint])?;
        Ok(true)
    }
}

impl Reader {
    pub fn offers<'a>(&'a self, endpoint: &'a Endpoint, now: UnixMillis) -> Offers<'a> {
        Offers { sql: &self.sql, endpoint, now }
    }

    /// `None` if the endpoint's last attempt was no claim.
    pub fn last_claim(&self, endpoint: &Endpoint) -> Result<Option<UnixMillis>> {
        let sql = "SELECT at FROM attempts WHERE reason = 'claimed'
            AND seq = (SELECT last_attempt FROM endpoints WHERE name = ? AND for_server = ?)";
        Ok(self
            .sql
            .query_row(sql, (&endpoint.name, &endpoint.server_id), |row| row.get(0))
            .optional()?)
    }
}

//! An endpoint's pause and failures are kept under its name, and belong to its server. When the name
//! goes to another server, that one starts clean. The pause returns if the name does.

use std::sync::Arc;

use rusqlite::{OptionalExtension, Params};

use crate::delivery::Delivery;
use crate::endpoint::Endpoint;
use crate::store::schema::columns::{PROTOCOL_SQL, sql};
use crate::store::{Result, StoredDelivery, Transaction};

impl Transaction<'_> {
    /// To be called before a pause or a result is written under this name.
    pub fn assign_name(&mut self, endpoint: &Endpoint) -> Result<()> {
        let name = &endpoint.name;
        let server_id = endpoint.server_id.as_deref();
        let server = server_id.unwrap_or_default();
        if self.cache.health.servers.get(name).is_some_and(|known| known == server) {
            return Ok(());
        }
        self.give_name_to(name, server)?;
        if let Some(server_id) = server_id {
            let sql = "INSERT OR IGNORE INTO names_of_servers (server_id, name, protocol) VALUES (?, ?, ?)";
            self.sql.prepare_cached(sql)?.execute((server_id, name, endpoint.protocol.name))?;
            self.cache.names_of_servers.remove(server_id);
        }
        self.cache.health.servers.insert(name.clone(), server.to_owned());
        Ok(())
    }

    /// `server` is empty for an endpoint that has none.
    pub fn give_name_to(&mut self, name: &str, server: &str) -> Result<()> {
        self.cache.health.servers.remove(name);
        let mut select =
            self.sql.prepare_cached("SELECT for_server FROM endpoints WHERE name = ?")?;
        let stored: Option<Option<String>> =
            select.query_row([name], |row| row.get(0)).optional()?;
        match stored.flatten() {
            Some(stored) if stored == server => {}
            Some(_) => self.hand_over(name, server)?,
            None => {
                let sql = "INSERT INTO endpoints (name, for_server) VALUES (?1, ?2)
                    ON CONFLICT DO UPDATE SET for_server = ?2";
                self.sql.prepare_cached(sql)?.execute((name, server))?;
            }
        }
        Ok(())
    }

    /// The names that this server's endpoints have now, and have had.
    pub fn names_of(&mut self, server_id: &str) -> Result<Arc<[Arc<str>]>> {
        if let Some(names) = self.cache.names_of_servers.get(server_id) {
            return Ok(names.clone());
        }
        let sql = "SELECT name FROM names_of_servers WHERE server_id = ?";
        let names: Arc<[_]> = self.names(sql, [server_id])?.into();
        self.cache.names_of_servers.insert(server_id.to_owned(), names.clone());
        Ok(names)
    }

    /// The names whose pause and failures an older format has recorded with no server.
    pub fn names_without_server(&self) -> Result<Vec<Arc<str>>> {
        self.names("SELECT name FROM endpoints WHERE for_server IS NULL", [])
    }

    /// Of their present server, or of a former one.
    pub fn names_with_a_pause(&self) -> Result<Vec<Arc<str>>> {
        self.names(
            "SELECT name FROM endpoints WHERE paused_by IS NOT NULL
             UNION ALL SELECT name FROM pauses_of_former_servers",
            [],
        )
    }

    fn names(&self, sql: &str, params: impl Params) -> Result<Vec<Arc<str>>> {
        let mut select = self.sql.prepare_cached(sql)?;
        Ok(select.query_map(params, |row| row.get(0))?.collect::<rusqlite::Result<_>>()?)
    }

    fn hand_over(&mut self, name: &str, server: &str) -> Result<()> {
        let keep_pause = "REPLACE INTO pauses_of_former_servers
            SELECT name, for_server, paused_by, paused_at, pause_author FROM endpoints
            WHERE name = ? AND paused_by IS NOT NULL";
        self.sql.prepare_cached(keep_pause)?.execute([name])?;
        for sql in [
            "REPLACE INTO endpoints (name, for_server, paused_by, paused_at, pause_author)
                SELECT ?1, ?2, paused_by, paused_at, pause_author
                FROM (SELECT 1) LEFT JOIN pauses_of_former_servers ON name = ?1 AND for_server = ?2",
            "DELETE FROM pauses_of_former_servers WHERE name = ?1 AND for_server = ?2",
        ] {
            self.sql.prepare_cached(sql)?.execute((name, server))?;
        }
        self.end_outage(name)?;
        self.request_backlog_scan();
        self.cache.health.forget(name);
        self.cache.health.reload_paused(self.sql)
    }

    /// For an endpoint that has a server. Two servers may give their events the same id, so
    /// `delivery` gets another id if the row with its own is another server's.
    pub fn find_for_server(&self, delivery: &mut Delivery) -> Result<Option<StoredDelivery>> {
        match self.find(delivery.id)? {
            Some(row) if row.delivery.server_id() != delivery.server_id() => {
                delivery.id = delivery.id.after_handover(delivery.server_id().unwrap_or_default());
                self.find(delivery.id)
            }
            found => Ok(found),
        }
    }

    /// `None` if neither the row nor the record of its server's names has it.
    pub fn protocol_of(&self, row: &StoredDelivery) -> Result<Option<String>> {
        let sql = sql!("SELECT {PROTOCOL_SQL} FROM deliveries d WHERE seq = ?");
        let mut select = self.sql.prepare_cached(sql)?;
        Ok(select.query_row([row.seq], |row| row.get(0))?)
    }
}

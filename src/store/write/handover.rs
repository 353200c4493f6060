//! An endpoint's pause and failures are kept under its name, and belong to its server. When the name
//! goes to another server, that one starts clean. The pause returns if the name does.

use std::sync::Arc;

use rusqlite::OptionalExtension;

use crate::store::{Result, Transaction};

impl Transaction<'_> {
    /// To be called before a pause or a result is written under this name.
    pub fn assign_name(&mut self, name: &Arc<str>, server_id: Option<&str>) -> Result<()> {
        let server = server_id.unwrap_or_default();
        if self.cache.health.servers.get(name).is_some_and(|known| known == server) {
            return Ok(());
        }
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
        self.cache.health.servers.insert(name.clone(), server.to_owned());
        Ok(())
    }

    /// Those that an older format has left.
    pub fn names_without_server(&self) -> Result<Vec<Arc<str>>> {
        self.names("SELECT name FROM endpoints WHERE for_server IS NULL")
    }

    /// Of their present server, or of a former one.
    pub fn names_with_a_pause(&self) -> Result<Vec<Arc<str>>> {
        self.names(
            "SELECT name FROM endpoints WHERE paused_by IS NOT NULL
             UNION ALL SELECT name FROM pauses_of_former_servers",
        )
    }

    fn names(&self, sql: &str) -> Result<Vec<Arc<str>>> {
        let mut select = self.sql.prepare_cached(sql)?;
        Ok(select.query_map([], |row| row.get(0))?.collect::<rusqlite::Result<_>>()?)
    }

    fn hand_over(&mut self, name: &str, server: &str) -> Result<()> {
        let keep_pause = "REPLACE INTO pauses_of_former_servers
            SELECT name, for_server, paused_by FROM endpoints WHERE name = ? AND paused_by IS NOT NULL";
        self.sql.prepare_cached(keep_pause)?.execute([name])?;
        for sql in [
            "REPLACE INTO endpoints (name, for_server, paused_by) VALUES (?1, ?2,
                (SELECT paused_by FROM pauses_of_former_servers WHERE name = ?1 AND for_server = ?2))",
            "DELETE FROM pauses_of_former_servers WHERE name = ?1 AND for_server = ?2",
        ] {
            self.sql.prepare_cached(sql)?.execute((name, server))?;
        }
        self.end_outage(name)?;
        self.request_backlog_scan();
        self.cache.health.forget(name);
        self.cache.health.reload_paused(self.sql)
    }
}

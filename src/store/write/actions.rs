//! Writes the record of actions.

use crate::action::Action;
use crate::store::{Result, StoredDelivery, Transaction};

impl Transaction<'_> {
    pub fn record_action(&mut self, action: &Action) -> Result<()> {
        // Whoever takes over must know of an action before it has an effect.
        self.raise_barrier();
        let Action { at, by, verb, endpoint, count, detail } = action;
        let insert = "INSERT INTO actions (at, author, action, endpoint, count, detail) VALUES (?, ?, ?, ?, ?, ?)";
        let values = (at, by.to_string(), <&str>::from(verb), endpoint, *count as i64, detail);
        self.sql.prepare_cached(insert)?.execute(values)?;
        Ok(())
    }

    /// Notes that `action` has taken this delivery. It gets one line in the record for each endpoint.
    pub fn record_action_on(&mut self, row: &StoredDelivery, action: &Action) -> Result<()> {
        let (at, by, verb) = (action.at, action.by.to_string(), <&str>::from(action.verb));
        let insert =
            "INSERT INTO delivery_actions (delivery, at, author, action) VALUES (?, ?, ?, ?)";
        self.sql.prepare_cached(insert)?.execute((row.seq, at, &by, verb))?;
        self.raise_barrier();
        let endpoint = row.delivery.endpoint.clone();
        let add = "UPDATE actions SET count = count + 1
            WHERE at = ? AND endpoint IS ? AND author = ? AND action = ? AND detail IS NULL";
        if self.sql.prepare_cached(add)?.execute((at, &endpoint, &by, verb))? == 0 {
            self.record_action(&Action { endpoint, ..action.clone() })?;
        }
        Ok(())
    }
}

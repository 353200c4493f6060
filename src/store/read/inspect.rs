//! Lets the simulation look into the log's file, with queries that the daemon does not use.

use std::path::Path;

use rusqlite::types::FromSql;
use rusqlite::{Connection, Params};

use crate::delivery::{DeliveryId, Status};
use crate::store::StoredDelivery;
use crate::store::index::ids;
use crate::store::schema::columns::select_rows;
use crate::store::schema::file;

pub struct Inspector(Connection);

impl Inspector {
    pub fn open(path: &Path) -> Self {
        Self(file::open_to_read(path).unwrap())
    }

    fn values<T: FromSql>(&self, sql: &str, params: impl Params) -> Vec<T> {
        let mut statement = self.0.prepare_cached(sql).unwrap();
        statement.query_map(params, |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    }

    fn rows(&self, sql: &str, params: impl Params) -> Vec<StoredDelivery> {
        let mut statement = self.0.prepare_cached(sql).unwrap();
        statement.query_map(params, StoredDelivery::read).unwrap().map(Result::unwrap).collect()
    }

    pub fn status(&self, id: DeliveryId) -> Option<Status> {
        let seq = ids::seq_of(&self.0, id).unwrap()?;
        self.values("SELECT status FROM deliveries WHERE seq = ?", [seq]).pop()
    }

    pub fn is_erased(&self, id: DeliveryId) -> bool {
        let seq = ids::seq_of(&self.0, id).unwrap();
        self.values::<bool>("SELECT erased FROM deliveries WHERE seq = ?", [seq]) == [true]
    }

    pub fn rows_of(&self, endpoint: &str) -> Vec<StoredDelivery> {
        self.rows(select_rows!("WHERE endpoint = ?"), [endpoint])
    }

    pub fn all_rows(&self) -> Vec<StoredDelivery> {
        self.rows(select_rows!("WHERE endpoint IS NOT NULL AND NOT one_shot"), [])
    }

    pub fn given_up(&self) -> Vec<StoredDelivery> {
        self.rows(
            select_rows!("WHERE status IN ('exhausted', 'skipped') AND endpoint IS NOT NULL"),
            [],
        )
    }

    pub fn sending(&self) -> Vec<DeliveryId> {
        self.values("SELECT id FROM deliveries WHERE status = 'sending'", [])
    }

    pub fn unfinished(&self) -> u32 {
        let sql = "SELECT count(*) FROM deliveries WHERE status <> 'delivered' AND status IN ('pending', 'sending', 'failed')";
        self.values(sql, [])[0]
    }

    /// Without those that have paused themselves.
    pub fn endpoints_with_backlog(&self) -> Vec<String> {
        let sql = "SELECT DISTINCT endpoint FROM deliveries WHERE status = 'pending' AND endpoint IS NOT NULL
                   AND endpoint NOT IN (SELECT name FROM endpoints WHERE paused_by = 'failures')
                   AND reason IS NOT 'endpoint_unusable' AND reason IS NOT 'awaiting_earlier_event'
                   AND reason IS NOT 'awaiting_claim'";
        self.values(sql, [])
    }

    /// Only those that came first: a step cannot wait for one that it has never heard of.
    pub fn has_unfinished_earlier_step(&self, id: DeliveryId) -> bool {
        let sql = "SELECT 1 FROM deliveries a JOIN deliveries b USING (sequence) WHERE a.seq = ?
                   AND b.stage < a.stage AND b.seq < a.seq AND b.run = 1
                   AND (b.status = 'pending' OR b.status = 'sending' OR b.status = 'failed')";
        !self.values::<bool>(sql, [ids::seq_of(&self.0, id).unwrap()]).is_empty()
    }

    /// Each row as text, in the order of the key.
    pub fn whole_table(&self, table: &str) -> Vec<String> {
        let mut select = self.0.prepare(&format!("SELECT * FROM {table} ORDER BY 1")).unwrap();
        let columns = select.column_count();
        let rows = select.query_map([], |row| {
            Ok((0..columns).map(|place| format!("{:?}", row.get_ref(place))).collect())
        });
        rows.unwrap().map(Result::unwrap).collect()
    }

    /// Changes with each commit that has written something.
    pub fn data_version(&self) -> i64 {
        self.values("PRAGMA data_version", [])[0]
    }
}

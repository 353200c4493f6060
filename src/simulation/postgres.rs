//! A model of PostgreSQL's data: one open write, and a past that it can go back to.

use std::collections::VecDeque;
use std::time::Duration;

use rpds::{HashTrieMap, RedBlackTreeMap};

use super::clock::now;
use crate::cluster::{ClusterRow, FileId};
use crate::delivery::{DeliveryId, Status};
use crate::replica::{EpochStart, RowChange, Table, Value};

#[derive(Clone, Default)]
pub struct Data {
    pub row: ClusterRow,
    pub written_at: Duration,
    pub rows: RedBlackTreeMap<(FileId, &'static str, Vec<Value>), RowChange>,
    pub deletions: RedBlackTreeMap<(FileId, i64), RowChange>,
    pub statuses: HashTrieMap<DeliveryId, Status>,
}

pub struct OpenWrite {
    pub connection: u64,
    pub data: Data,
    pub used_at: Duration,
}

#[derive(Default)]
pub struct Server {
    pub data: Data,
    pub past: VecDeque<Data>,
    /// As they were before its last commits were lost. The leader has been told that these are safe.
    pub statuses_before_loss: HashTrieMap<DeliveryId, Status>,
    /// It has the row's lock.
    pub open_write: Option<OpenWrite>,
    pub connections: u64,
    /// For each machine.
    pub unreachable_until: [Duration; 2],
    /// When each machine last committed.
    pub committed_at: [Duration; 2],
}

impl Server {
    pub fn status(&self, id: DeliveryId) -> Option<Status> {
        self.data.statuses.get(&id).copied()
    }

    pub fn has_confirmed_end(&self, id: DeliveryId) -> bool {
        [&self.data.statuses, &self.statuses_before_loss]
            .iter()
            .any(|statuses| statuses.get(&id).is_some_and(|status| status.is_terminal()))
    }

    pub fn count(&self, table: &str) -> usize {
        self.data
            .rows
            .keys()
            .filter(|(file, name, _)| (*file, *name) == (FileId::Log, table))
            .count()
    }

    /// As when an asynchronous replica takes over.
    pub fn lose_last_commits(&mut self) {
        self.open_write = None;
        self.statuses_before_loss = self.data.statuses.clone();
        self.data = self.past.pop_front().unwrap_or(self.data.clone());
        self.past.clear();
    }
}

impl Data {
    pub fn table(
        &self,
        file: FileId,
        name: &'static str,
    ) -> impl Iterator<Item = (&Vec<Value>, &RowChange)> {
        let from_its_first = self.rows.range((file, name, Vec::new())..);
        let own = from_its_first
            .take_while(move |((of_file, of_table, _), _)| (*of_file, *of_table) == (file, name));
        own.map(|((.., key), row)| (key, row))
    }

    pub fn epochs(&self, file: FileId) -> Vec<EpochStart> {
        let epoch = |(_, row): (_, &RowChange)| EpochStart {
            first_position: row.values[0].as_integer().unwrap(),
            id: text(&row.values[1]).into(),
        };
        let mut epochs: Vec<_> = self.table(file, "epochs").map(epoch).collect();
        epochs.reverse();
        epochs
    }

    pub fn row(&self) -> ClusterRow {
        ClusterRow { age: now().saturating_sub(self.written_at), ..self.row.clone() }
    }

    pub fn write(&mut self, file: FileId, table: &Table, change: &RowChange) {
        let key = (file, table.name, change.values[..table.key_length].to_vec());
        if change.is_deleted {
            self.rows.remove_mut(&key);
            return self.deletions.insert_mut((file, change.position), change.clone());
        }
        self.rows.insert_mut(key, change.clone());
        if table.name == "deliveries" {
            let value = |name| {
                text(&change.values[table.columns.iter().position(|it| it.name == name).unwrap()])
            };
            self.statuses
                .insert_mut(value("id").parse().unwrap(), value("status").parse().unwrap());
        }
    }
}

fn text(value: &Value) -> &str {
    str::from_utf8(value.as_bytes().unwrap()).unwrap()
}

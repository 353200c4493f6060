//! The statements that move a table's rows, made from its columns. A batch goes as one array for each column.

use std::time::Duration;

use futures_util::stream::LocalBoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use super::schema::{Schema, table_name};
use super::session::Session;
use super::text::{escape, unescape};
use crate::cluster::database::{FileId, Rows};
use crate::cluster::error::Result;
use crate::replica::{Column, ColumnKind, RowChange, Table, Value};

/// The first row of a fill may have to wait for a sort.
const ROW_TIMEOUT: Duration = Duration::from_secs(20);

type Param<'a> = Box<dyn ToSql + Sync + 'a>;

/// One file of one prefix.
#[derive(Clone, Copy)]
pub struct StoredRows<'a> {
    pub session: &'a Session,
    pub prefix: &'a str,
    pub file: FileId,
    pub tables: &'a [Table],
}

impl<'a> StoredRows<'a> {
    pub async fn write(self, changes: &[RowChange]) -> Result<()> {
        let mut calls = Vec::new();
        for (place, table) in self.tables.iter().enumerate() {
            let (deleted, written): (Vec<_>, Vec<_>) =
                changes.iter().filter(|it| it.table == place).partition(|it| it.is_deleted);
            if !written.is_empty() {
                calls.push(self.upsert(table, &written));
            }
            if !deleted.is_empty() {
                calls.extend([self.delete(table, &deleted), self.note_deletions(table, &deleted)]);
            }
        }
        // All are sent before the first is answered.
        let calls = calls.iter().map(|(sql, params)| async move {
            let params: Vec<_> = params.iter().map(|param| &**param).collect();
            self.session.query(sql, &params).await
        });
        futures_util::future::try_join_all(calls).await.map(drop)
    }

    fn upsert<'c>(self, table: &Table, rows: &[&'c RowChange]) -> (String, Vec<Param<'c>>) {
        let name = table_name(self.file, table.name);
        let set = table.columns[table.key_length..]
            .iter()
            .map(|it| format!(", \"{0}\" = excluded.\"{0}\"", it.name));
        let sql = format!(
            "INSERT INTO {name} (prefix, position, {}) SELECT $1, * FROM unnest($2::bigint[], {})
             ON CONFLICT ON CONSTRAINT {name}_pkey DO UPDATE SET position = excluded.position{}",
            names(&table.columns),
            arrays(&table.columns, 3),
            set.collect::<String>()
        );
        let mut params = vec![self.prefix_param(), positions(rows)];
        params.extend(values(&table.columns, rows));
        (sql, params)
    }

    fn delete<'c>(self, table: &Table, keys: &[&'c RowChange]) -> (String, Vec<Param<'c>>) {
        let sql =
            format!("DELETE FROM {} WHERE {}", table_name(self.file, table.name), has_keys(table));
        (sql, [self.prefix_param()].into_iter().chain(values(table.key(), keys)).collect())
    }

    fn note_deletions<'c>(self, table: &Table, keys: &[&'c RowChange]) -> (String, Vec<Param<'c>>) {
        let sql = "INSERT INTO hookhop_deletions (prefix, file, of_table, position, key1, key2)
            SELECT $1, $2, $3, * FROM unnest($4::bigint[], $5::bytea[], $6::bytea[]) ON CONFLICT DO NOTHING";
        let key_part = |place: usize| -> Param<'c> {
            let as_bytes = |key: &&RowChange| match key.values.get(place)? {
                Value::Null => None,
                Value::Integer(number) => Some(number.to_string().into_bytes()),
                Value::Bytes(bytes) => Some(bytes.clone()),
            };
            Box::new(keys.iter().map(as_bytes).collect::<Vec<_>>())
        };
        let file = Box::new(<&str>::from(self.file));
        (
            sql.into(),
            vec![
                self.prefix_param(),
                file,
                Box::new(table.name),
                positions(keys),
                key_part(0),
                key_part(1),
            ],
        )
    }

    pub fn read(
        self,
        schema: &Schema,
        place: usize,
        which: Rows<'a>,
    ) -> LocalBoxStream<'a, Result<RowChange>> {
        let table = &self.tables[place];
        let name = table_name(self.file, table.name);
        if !schema.has(&name, "position") {
            return stream::empty().boxed_local();
        }
        let selected = table.columns.iter().map(|column| match schema.has(&name, &column.name) {
            true => format!(", \"{}\"", column.name),
            false => {
                format!(", {}::{}", column.default.as_deref().unwrap_or("NULL"), sql_type(column))
            }
        });
        let mut params = vec![self.prefix_param()];
        let condition = match which {
            // In the order of the key, so that a fill appends to the file.
            Rows::ChangedAfter(0) => format!("prefix = $1 ORDER BY {}", names(table.key())),
            Rows::ChangedAfter(position) => {
                params.push(Box::new(position));
                "prefix = $1 AND position > $2 AND position > 0".into()
            }
            Rows::WithKeys(keys) => {
                params.extend(values(table.key(), &keys.iter().collect::<Vec<_>>()));
                has_keys(table)
            }
        };
        let sql = format!(
            "SELECT position{} FROM {name} WHERE {condition}",
            selected.collect::<String>()
        );
        self.stream(sql, params, move |row| {
            let read = |(index, column): (usize, &Column)| self.value(row, index + 1, column.kind);
            let values = table.columns.iter().enumerate().map(read).collect::<Result<_>>()?;
            Ok(Some(RowChange {
                table: place,
                position: self.session.get(row, 0)?,
                values,
                is_deleted: false,
            }))
        })
    }

    pub fn deletions(self, after: i64) -> LocalBoxStream<'a, Result<RowChange>> {
        let sql = "SELECT key1, key2, of_table, position FROM hookhop_deletions
            WHERE prefix = $1 AND file = $2 AND position > $3";
        let params = vec![self.prefix_param(), Box::new(<&str>::from(self.file)), Box::new(after)];
        self.stream(sql.into(), params, move |row| {
            let name: &str = self.session.get(row, 2)?;
            let Some(table) = self.tables.iter().position(|it| it.name == name) else {
                return Ok(None);
            };
            let read = |(place, column): (usize, &Column)| {
                Ok(match (self.value(row, place, ColumnKind::Blob)?, column.kind) {
                    (Value::Bytes(digits), ColumnKind::Integer) => {
                        String::from_utf8_lossy(&digits).parse().map_or(Value::Null, Value::Integer)
                    }
                    (value, _) => value,
                })
            };
            let values =
                self.tables[table].key().iter().enumerate().map(read).collect::<Result<_>>()?;
            Ok(Some(RowChange {
                table,
                position: self.session.get(row, 3)?,
                values,
                is_deleted: true,
            }))
        })
    }

    /// The server sends rows only as fast as they are taken.
    fn stream(
        self,
        sql: String,
        params: Vec<Param<'a>>,
        read: impl Fn(&Row) -> Result<Option<RowChange>> + 'a,
    ) -> LocalBoxStream<'a, Result<RowChange>> {
        let session = self.session;
        let rows = async move {
            let statement = session.prepared(&sql).await?;
            let params = params.iter().map(|param| &**param as &dyn ToSql);
            let rows = session
                .call_within(ROW_TIMEOUT, session.client().query_raw(&statement, params))
                .await?;
            Ok(stream::try_unfold(Box::pin(rows), move |mut rows| async move {
                let row = session.call_within(ROW_TIMEOUT, rows.try_next()).await?;
                Ok(row.map(|row| (row, rows)))
            }))
        };
        let rows = stream::once(rows).try_flatten();
        rows.try_filter_map(move |row| std::future::ready(read(&row))).boxed_local()
    }

    fn value(self, row: &Row, place: usize, kind: ColumnKind) -> Result<Value> {
        let session = self.session;
        let value = match kind {
            ColumnKind::Integer => session.get::<Option<_>>(row, place)?.map(Value::Integer),
            ColumnKind::Text => {
                session.get::<Option<_>>(row, place)?.map(unescape).map(Value::Bytes)
            }
            ColumnKind::Blob => session.get::<Option<_>>(row, place)?.map(Value::Bytes),
        };
        Ok(value.unwrap_or(Value::Null))
    }

    fn prefix_param<'c>(self) -> Param<'c> {
        Box::new(self.prefix.to_owned())
    }
}

fn sql_type(column: &Column) -> &'static str {
    match column.kind {
        ColumnKind::Integer => "bigint",
        ColumnKind::Text => "text",
        ColumnKind::Blob => "bytea",
    }
}

fn names(columns: &[Column]) -> String {
    columns.iter().map(|column| format!("\"{}\"", column.name)).collect::<Vec<_>>().join(", ")
}

fn arrays(columns: &[Column], first_param: usize) -> String {
    let array = |(place, column)| format!("${}::{}[]", first_param + place, sql_type(column));
    columns.iter().enumerate().map(array).collect::<Vec<_>>().join(", ")
}

/// The keys follow the prefix, as parameters.
fn has_keys(table: &Table) -> String {
    let [first, both] = [&table.key()[..1], table.key()];
    let of_first = format!("prefix = $1 AND {} = ANY({})", names(first), arrays(first, 2));
    match table.key_length {
        1 => of_first,
        _ => format!(
            "{of_first} AND ({}) IN (SELECT * FROM unnest({}))",
            names(both),
            arrays(both, 2)
        ),
    }
}

fn positions<'c>(rows: &[&RowChange]) -> Param<'c> {
    Box::new(rows.iter().map(|row| row.position).collect::<Vec<_>>())
}

fn values<'c>(columns: &[Column], rows: &[&'c RowChange]) -> Vec<Param<'c>> {
    let array = |(place, column): (usize, &Column)| -> Param<'c> {
        let values = rows.iter().map(|row| &row.values[place]);
        match column.kind {
            ColumnKind::Integer => Box::new(values.map(Value::as_integer).collect::<Vec<_>>()),
            ColumnKind::Text => {
                Box::new(values.map(|it| it.as_bytes().map(escape)).collect::<Vec<_>>())
            }
            ColumnKind::Blob => Box::new(values.map(Value::as_bytes).collect::<Vec<_>>()),
        }
    };
    columns.iter().enumerate().map(array).collect()
}

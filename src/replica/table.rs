//! Tables and rows in a form that is the same for every table. Columns are read from the file.

use rusqlite::types::{ToSqlOutput, ValueRef};
use rusqlite::{Connection, Result, Row};

pub const EPOCHS: ReplicatedTable = ReplicatedTable::whole("epochs");

pub struct ReplicatedTable {
    pub name: &'static str,
    /// The key of a row that each machine keeps for itself.
    pub local_row: Option<&'static str>,
}

#[derive(Clone, Debug)]
pub struct Table {
    pub name: &'static str,
    /// The key's one or two come first.
    pub columns: Vec<Column>,
    pub key_length: usize,
    local_row: Option<&'static str>,
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    pub kind: ColumnKind,
    /// As SQL.
    pub default: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ColumnKind {
    Integer,
    Text,
    Blob,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    Null,
    Integer(i64),
    /// Text or a blob, as its column says. SQLite's text may be any bytes.
    Bytes(Vec<u8>),
}

/// A row as its last change has left it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RowChange {
    /// Its place in the file's list of tables.
    pub table: usize,
    pub position: i64,
    /// Only the key, if it is deleted.
    pub values: Vec<Value>,
    pub is_deleted: bool,
}

impl ReplicatedTable {
    pub const fn whole(name: &'static str) -> Self {
        Self { name, local_row: None }
    }
}

impl RowChange {
    /// About what it takes in memory.
    pub fn size(&self) -> usize {
        let bytes = |value: &Value| value.as_bytes().map_or(0, <[u8]>::len);
        self.values.iter().map(|value| size_of::<Value>() + bytes(value)).sum()
    }
}

impl Table {
    pub(super) fn describe(sql: &Connection, copied: &ReplicatedTable) -> Result<Self> {
        let mut select = sql.prepare(
            "SELECT name, type, dflt_value, pk > 0 FROM pragma_table_info(?) ORDER BY pk = 0, pk, cid",
        )?;
        let mut columns = Vec::new();
        let mut key_length = 0;
        for row in select.query_map([copied.name], |row| row.try_into())? {
            let (name, declared, default, is_key): (String, String, _, bool) = row?;
            let kind = match declared.as_str() {
                "INTEGER" => ColumnKind::Integer,
                "TEXT" => ColumnKind::Text,
                _ => ColumnKind::Blob,
            };
            key_length += usize::from(is_key);
            columns.push(Column { name, kind, default });
        }
        if key_length == 0 {
            let rowid = Column { name: "rowid".into(), kind: ColumnKind::Integer, default: None };
            columns.insert(0, rowid);
            key_length = 1;
        }
        Ok(Self { name: copied.name, columns, key_length, local_row: copied.local_row })
    }

    pub fn key(&self) -> &[Column] {
        &self.columns[..self.key_length]
    }

    /// The SQL condition for the rows that are copied. `row` is what the statement calls one.
    pub(super) fn is_copied(&self, row: &str) -> String {
        match self.local_row {
            Some(key) => format!("{row}.{} <> '{key}'", self.columns[0].name),
            None => "true".into(),
        }
    }

    pub(super) fn has_key(&self) -> String {
        format!("({}) = ({})", names(self.key()), placeholders(self.key()))
    }

    pub(super) fn read(&self, row: &Row<'_>) -> Result<Vec<Value>> {
        (0..self.columns.len()).map(|place| Value::read(row, place)).collect()
    }

    /// For a whole row, or for a key that numbers may follow.
    pub(super) fn params<'a>(&'a self, values: &'a [Value]) -> impl rusqlite::Params + 'a {
        rusqlite::params_from_iter(values.iter().enumerate().map(|(place, value)| {
            let is_text = || self.columns[place].kind == ColumnKind::Text;
            ToSqlOutput::Borrowed(match value {
                Value::Null => ValueRef::Null,
                Value::Integer(number) => ValueRef::Integer(*number),
                Value::Bytes(bytes) if is_text() => ValueRef::Text(bytes),
                Value::Bytes(bytes) => ValueRef::Blob(bytes),
            })
        }))
    }
}

impl Value {
    pub fn as_integer(&self) -> Option<i64> {
        if let Self::Integer(number) = self { Some(*number) } else { None }
    }

    pub fn as_bytes(&self) -> Option<&[u8]> {
        if let Self::Bytes(bytes) = self { Some(bytes) } else { None }
    }

    pub(super) fn read(row: &Row<'_>, place: usize) -> Result<Self> {
        Ok(match row.get_ref(place)? {
            ValueRef::Null => Self::Null,
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Self::Bytes(bytes.to_vec()),
            _ => Self::Integer(row.get(place)?),
        })
    }
}

pub(super) fn names(columns: &[Column]) -> String {
    columns.iter().map(|column| column.name.as_str()).collect::<Vec<_>>().join(", ")
}

pub(super) fn placeholders(columns: &[Column]) -> String {
    vec!["?"; columns.len()].join(", ")
}

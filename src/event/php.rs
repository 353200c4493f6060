//! Turns what PHP's `serialize` writes into JSON, since Laravel puts a job's fields in that form.
//! Nothing is instantiated: an object becomes its properties.

use serde_json::{Map, Value};

const MAX_DEPTH: usize = 32;

/// `None` unless all of `text` is one serialised object or array.
pub fn to_json(text: &str) -> Option<String> {
    let mut reader = Reader(text);
    let value = reader.value(0).filter(|value| value.is_object() && reader.0.is_empty())?;
    Some(value.to_string())
}

struct Reader<'a>(&'a str);

impl<'a> Reader<'a> {
    fn until(&mut self, end: &str) -> Option<&'a str> {
        let (before, after) = self.0.split_once(end)?;
        self.0 = after;
        Some(before)
    }

    fn skip(&mut self, expected: &str) -> Option<()> {
        self.0.strip_prefix(expected).map(|rest| self.0 = rest)
    }

    fn string(&mut self, end: &str) -> Option<&'a str> {
        let length = self.until(":\"")?.parse().ok()?;
        let (text, rest) = self.0.split_at_checked(length)?;
        self.0 = rest;
        self.skip(end).map(|()| text)
    }

    fn value(&mut self, depth: usize) -> Option<Value> {
        let (kind, rest) = self.0.split_at_checked(2).filter(|_| depth < MAX_DEPTH)?;
        self.0 = rest;
        match kind {
            "N;" => Some(Value::Null),
            "b:" => Some((self.until(";")? == "1").into()),
            "i:" | "d:" => Some(self.until(";")?.parse().map_or(Value::Null, Value::Number)),
            // A reference to a value that came earlier.
            "r:" | "R:" => self.until(";").map(|_| Value::Null),
            // The second is an enum's case.
            "s:" | "E:" => self.string("\";").map(Into::into),
            "a:" => self.members(depth),
            "O:" => self.string("\":").and_then(|_| self.members(depth)),
            _ => None,
        }
    }

    fn members(&mut self, depth: usize) -> Option<Value> {
        let count: usize = self.until(":{")?.parse().ok()?;
        let mut members = Map::new();
        for _ in 0..count {
            let name = match self.value(depth + 1)? {
                // One that is not public has its class in front.
                Value::String(name) => name.rsplit('\0').next()?.to_owned(),
                number => number.to_string(),
            };
            members.insert(name, self.value(depth + 1)?);
        }
        self.skip("}").map(|()| members.into())
    }
}

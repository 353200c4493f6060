//! Reads one table's keys. Errors name the file and the key, and never quote a value that could
//! be a secret.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;

use figment::value::{Dict, Num, Value};
use ipnet::IpNet;
use secrecy::SecretString;

use super::layers::Layers;
use crate::error::{Problem, nearest};
use crate::protocol::key::BadValue;
use crate::secret::{MASK, Secrets};

static EMPTY: Dict = Dict::new();

pub struct Section<'a> {
    layers: &'a Layers<'a>,
    path: String,
    table: &'a Dict,
}

impl<'a> Section<'a> {
    pub fn root(layers: &'a Layers<'a>) -> Self {
        Self::new(layers, String::new(), &layers.merged)
    }

    fn new(layers: &'a Layers<'a>, path: String, table: &'a Dict) -> Self {
        Self { layers, path, table }
    }

    pub fn expecting(self, known: &[impl AsRef<str>]) -> Result<Self, Problem> {
        let known = || known.iter().map(AsRef::as_ref);
        let Some(unknown) = self.keys().find(|key| !known().any(|it| it == *key)) else {
            return Ok(self);
        };
        let hint = match nearest(unknown, known()) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None => format!("the keys here are {}", known().collect::<Vec<_>>().join(", ")),
        };
        Err(self.bad(unknown, "is not a known key", hint))
    }

    /// Tells the compiler what a reader in [`table!`](super::table::table) is called with.
    pub fn read<T>(&self, key: &str, read: impl FnOnce(&Self, &str) -> T) -> T {
        read(self, key)
    }

    pub fn whole_config(&self) -> Self {
        Self::root(self.layers)
    }

    pub fn keys(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.table.keys().map(String::as_str)
    }

    pub fn has(&self, key: &str) -> bool {
        self.table.contains_key(key)
    }

    fn name(&self, key: &str) -> String {
        if self.path.is_empty() { key.to_owned() } else { format!("{}.{key}", self.path) }
    }

    pub fn bad(&self, key: &str, what: impl AsRef<str>, hint: impl Into<String>) -> Problem {
        let name = self.name(key);
        let origin = self.layers.origin(&name);
        let separator = if origin.is_empty() { "" } else { ": " };
        let problem =
            Problem::config(format!("{origin}{separator}`{name}` {}", what.as_ref()), hint);
        Problem { field: Some(key.to_owned()), ..problem }
    }

    /// An absent table reads as an empty one.
    pub fn table(&self, key: &str) -> Result<Self, Problem> {
        let table = self.table.get(key).map_or(Some(&EMPTY), Value::as_dict);
        let table = table.ok_or_else(|| {
            let hint = if self.layers.is_from_file() {
                format!("write it as [{}]", self.name(key))
            } else {
                r#"write it as {"name": "value"}"#.into()
            };
            self.bad(key, "must be a table", hint)
        })?;
        Ok(Self::new(self.layers, self.name(key), table))
    }

    /// `[[key]]`, or a single `[key]`.
    pub fn tables(&self, key: &str) -> Result<Vec<Self>, Problem> {
        let section = |(index, value): (usize, &'a Value)| {
            let table = value.as_dict().ok_or_else(|| {
                self.bad(key, "must be a list of tables", format!("write each as [[{key}]]"))
            })?;
            Ok(Self::new(self.layers, format!("{}[{index}]", self.name(key)), table))
        };
        self.values(key).unwrap_or_default().iter().enumerate().map(section).collect()
    }

    fn values(&self, key: &str) -> Option<&'a [Value]> {
        self.table.get(key).map(|value| value.as_array().unwrap_or(std::slice::from_ref(value)))
    }

    fn scalar(&self, key: &str, value: &Value) -> Result<String, Problem> {
        let text = match value {
            Value::String(_, text) => Some(text.clone()),
            Value::Bool(_, flag) => Some(flag.to_string()),
            _ => value
                .to_i128()
                .map(|n| n.to_string())
                .or_else(|| value.to_u128().map(|n| n.to_string())),
        };
        text.ok_or_else(|| {
            self.bad(key, "must be text or a whole number", "put the value in \"quotes\"")
        })
    }

    /// Trimmed. Blank counts as absent.
    pub fn text(&self, key: &str) -> Result<Option<String>, Problem> {
        let text = self.table.get(key).map(|value| self.scalar(key, value)).transpose()?;
        Ok(text.map(|text| text.trim().to_owned()).filter(|text| !text.is_empty()))
    }

    pub fn required(&self, key: &str, example: &str) -> Result<String, Problem> {
        self.text(key)?.ok_or_else(|| {
            let hint = if self.layers.is_from_file() {
                format!("add it, such as {key} = \"{example}\"")
            } else {
                format!("add it, with a value such as {example}")
            };
            self.bad(key, "is missing", hint)
        })
    }

    /// A list, or one value that stands for a list of one.
    pub fn texts(&self, key: &str) -> Result<Option<Vec<String>>, Problem> {
        let text = |value| self.scalar(key, value).map(|text| text.trim().to_owned());
        self.values(key).map(|values| values.iter().map(text).collect()).transpose()
    }

    /// For values that are no secret, and so may be quoted.
    pub fn parsed<T>(
        &self,
        key: &str,
        expected: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, Problem> {
        self.text(key)?
            .map(|text| parse(&text).ok_or_else(|| self.unexpected(key, &text, expected)))
            .transpose()
    }

    pub fn parsed_list<T>(
        &self,
        key: &str,
        expected: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<Vec<T>>, Problem> {
        let one = |text: &String| parse(text).ok_or_else(|| self.unexpected(key, text, expected));
        self.texts(key)?.map(|texts| texts.iter().map(one).collect()).transpose()
    }

    fn unexpected(&self, key: &str, text: &str, expected: &str) -> Problem {
        self.refuse(key, BadValue::not(expected, text))
    }

    pub fn refuse(&self, key: &str, value: BadValue) -> Problem {
        self.bad(key, value.what, value.hint)
    }

    pub fn flag(&self, key: &str) -> Result<Option<bool>, Problem> {
        self.parsed(key, "true or false", |text| match text.to_ascii_lowercase().as_str() {
            "true" | "1" => Some(true),
            "false" | "0" => Some(false),
            _ => None,
        })
    }

    pub fn flag_or_false(&self, key: &str) -> Result<bool, Problem> {
        Ok(self.flag(key)?.unwrap_or(false))
    }

    pub fn number(&self, key: &str, range: RangeInclusive<u32>) -> Result<Option<u32>, Problem> {
        if !self.has(key) {
            return Ok(None);
        }
        let expected = format!("a whole number from {} to {}", range.start(), range.end());
        let parse = |text: &str| text.parse().ok().filter(|number| range.contains(number));
        // Many exports write 8 as 8.0.
        if let Some(Value::Num(_, Num::F64(number))) = self.table.get(key) {
            let text = number.to_string();
            return parse(&text).map(Some).ok_or_else(|| self.unexpected(key, &text, &expected));
        }
        self.parsed(key, &expected, parse)
    }

    pub fn path(&self, key: &str) -> Result<Option<PathBuf>, Problem> {
        let locate =
            |path: String| self.layers.credential(&path).unwrap_or_else(|| self.resolve(&path));
        Ok(self.text(key)?.map(locate))
    }

    /// The files of the certificate chain and of its key, which may be the same.
    pub fn client_certificate(&self) -> Result<Option<(PathBuf, PathBuf)>, Problem> {
        match (self.path("client_cert_file")?, self.path("client_key_file")?) {
            (None, Some(_)) => {
                Err(self.bad("client_key_file", "has no certificate", "set client_cert_file too"))
            }
            (chain, key) => Ok(chain.map(|chain| (chain.clone(), key.unwrap_or(chain)))),
        }
    }

    pub fn networks(&self, key: &str) -> Result<Vec<IpNet>, Problem> {
        let network =
            |text: &str| text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
        Ok(self.parsed_list(key, "networks such as \"127.0.0.0/8\"", network)?.unwrap_or_default())
    }

    pub fn listen_address(&self, default_port: u16) -> Result<SocketAddr, Problem> {
        let default = SocketAddr::from(([127, 0, 0, 1], default_port));
        let address = |text: &str| text.replacen("localhost:", "127.0.0.1:", 1).parse().ok();
        let expected = format!("an address and a port, such as \"{default}\"");
        Ok(self.parsed("listen", &expected, address)?.unwrap_or(default))
    }

    pub fn resolve(&self, path: &str) -> PathBuf {
        self.layers.resolve(path)
    }

    /// Whether the files and variables that hold secrets are to be read.
    pub fn secrets(&self) -> Secrets {
        self.layers.secrets
    }

    /// A command that skips secrets does without a `url_file` that it cannot read, until it connects.
    pub fn needed_later<T>(&self, urls: Result<T, Problem>) -> Result<Result<T, Problem>, Problem> {
        if self.secrets() == Secrets::Skip && self.has("url_file") {
            Ok(urls)
        } else {
            urls.map(Ok)
        }
    }

    /// The secret in `key`, `key_file` or `key_env`, without the line break that `echo` adds.
    pub fn secret(&self, key: &str, secrets: Secrets) -> Result<Option<SecretString>, Problem> {
        let file_key = format!("{key}_file");
        let env_key = format!("{key}_env");
        let secret = match (self.table.get(key), self.path(&file_key)?, self.text(&env_key)?) {
            (None, None, None) => return Ok(None),
            (Some(Value::String(_, text)), None, None) => text.clone(),
            (Some(_), None, None) => {
                return Err(self.bad(
                    key,
                    "must be text",
                    "put it in \"quotes\", so that every character is kept",
                ));
            }
            (None, Some(_), None) | (None, None, Some(_)) if secrets == Secrets::Skip => {
                MASK.to_owned()
            }
            (None, Some(file), None) => crate::text::read_file(&file).map_err(|why| {
                self.bad(
                    &file_key,
                    format!("names {}, which cannot be read: {why}", file.display()),
                    "check the path, and that hookhop's user may read the file",
                )
            })?,
            (None, None, Some(name)) => {
                self.layers.variable(&name).map(str::to_owned).ok_or_else(|| {
                    // The name is not quoted, because people put the secret itself here by mistake.
                    self.bad(
                        &env_key,
                        "names an environment variable that is not set",
                        "set it for the hookhop process",
                    )
                })?
            }
            _ => {
                return Err(self.bad(
                    key,
                    "is given in more than one way",
                    format!("keep one of {key}, {file_key} and {env_key}"),
                ));
            }
        };
        let secret = secret.trim_end_matches(['\r', '\n']);
        Ok((!secret.trim().is_empty()).then(|| secret.into()))
    }
}

//! Merges the main file, the files that it includes, and the environment.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use figment::value::{Dict, Map, Value};
use figment::{Figment, Metadata, Profile, Provider};

use crate::error::Problem;
use crate::secret::Secrets;
use crate::text;

const ENV_PREFIX: &str = "HOOKHOP_";

pub struct Layers<'e> {
    path: PathBuf,
    pub merged: Dict,
    pub secrets: Secrets,
    /// The included file that defines each endpoint.
    defined_in: HashMap<String, PathBuf>,
    /// The variable that sets each key.
    overrides: BTreeMap<String, String>,
    environment: &'e [(String, String)],
}

struct Layer(Dict);

impl Provider for Layer {
    fn metadata(&self) -> Metadata {
        Metadata::named("config")
    }

    fn data(&self) -> figment::Result<Map<Profile, Dict>> {
        Ok(Profile::Default.collect(self.0.clone()))
    }
}

impl<'e> Layers<'e> {
    pub fn with_included(mut self, patterns: &[String]) -> Result<Self, Problem> {
        for file in self.included_files(patterns)? {
            self.include(file)?;
        }
        Ok(self)
    }

    pub fn main(
        path: &Path,
        secrets: Secrets,
        environment: &'e [(String, String)],
    ) -> Result<Self, Problem> {
        Ok(Self {
            path: path.to_owned(),
            merged: read_toml(path)?,
            secrets,
            defined_in: HashMap::new(),
            overrides: BTreeMap::new(),
            environment,
        })
    }

    /// One endpoint from the API. It has no file and no environment.
    pub fn of_endpoint(name: &str, settings: &serde_json::Map<String, serde_json::Value>) -> Self {
        let settings = Value::serialize(settings).unwrap_or_else(|_| Dict::new().into());
        let endpoints = Dict::from([(name.to_owned(), settings)]);
        Self::without_file(Dict::from([("endpoints".into(), endpoints.into())]))
    }

    pub fn without_file(merged: Dict) -> Self {
        Self {
            path: PathBuf::new(),
            secrets: Secrets::Read,
            merged,
            defined_in: HashMap::new(),
            overrides: BTreeMap::new(),
            environment: &[],
        }
    }

    pub fn is_from_file(&self) -> bool {
        !self.path.as_os_str().is_empty()
    }

    pub fn variable(&self, name: &str) -> Option<&str> {
        self.environment.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    /// Where a key, or the table that lacks it, was written.
    pub fn origin(&self, key: &str) -> String {
        let set_by = |name: &str| {
            let within = |outer: &str, inner: &str| {
                inner
                    .strip_prefix(outer)
                    .is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
            };
            within(name, key) || within(key, name)
        };
        if let Some((_, variable)) = self.overrides.iter().find(|(name, _)| set_by(name)) {
            return format!("environment variable {variable}");
        }
        let endpoint = key.strip_prefix("endpoints.").unwrap_or_default();
        let home = self.defined_in.get(endpoint).or_else(|| {
            endpoint.rmatch_indices('.').find_map(|(dot, _)| self.defined_in.get(&endpoint[..dot]))
        });
        home.unwrap_or(&self.path).display().to_string()
    }

    /// Relative paths start at the main file.
    pub fn resolve(&self, path: &str) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    /// systemd's copy of a file that only root may read. `LoadCredential=secrets:FOLDER` hands
    /// over `secrets/a` as `secrets_a`.
    pub fn credential(&self, path: &str) -> Option<PathBuf> {
        let copy = Path::new(self.variable("CREDENTIALS_DIRECTORY")?).join(path.replace('/', "_"));
        copy.is_file().then_some(copy)
    }

    fn included_files(&self, patterns: &[String]) -> Result<Vec<PathBuf>, Problem> {
        let base = PathBuf::from(glob::Pattern::escape(&self.resolve("").to_string_lossy()));
        let mut files = Vec::new();
        for pattern in patterns {
            let bad = |error: &dyn std::fmt::Display| {
                Problem::config(
                    format!(
                        "{}: `include` has a pattern that cannot be followed: {error}",
                        self.path.display()
                    ),
                    "use a readable path such as \"endpoints.d/*.toml\"",
                )
            };
            // Editors leave hidden lock and swap files beside the ones that they have open.
            let options = glob::MatchOptions {
                require_literal_leading_dot: true,
                ..glob::MatchOptions::new()
            };
            if glob::Pattern::escape(pattern) == *pattern {
                files.push(self.resolve(pattern));
                continue;
            }
            for file in glob::glob_with(&base.join(pattern).to_string_lossy(), options)
                .map_err(|e| bad(&e))?
            {
                files.push(file.map_err(|e| bad(&e))?);
            }
        }
        files.sort();
        files.dedup();
        files.retain(|file| *file != self.path);
        Ok(files)
    }

    fn include(&mut self, file: PathBuf) -> Result<(), Problem> {
        let here = file.display();
        for (key, value) in read_toml(&file)? {
            let (true, Value::Dict(_, endpoints)) = (key == "endpoints", value) else {
                let hint = format!("move it to {}", self.path.display());
                return Err(Problem::config(
                    format!(
                        "{here}: `{key}` is not allowed; an included file holds only [endpoints.*]"
                    ),
                    hint,
                ));
            };
            // A main file whose `endpoints` is no table is reported when that key is read.
            let Value::Dict(_, all) = self.merged.entry(key).or_insert_with(|| Dict::new().into())
            else {
                continue;
            };
            for (name, endpoint) in endpoints {
                if all.insert(name.clone(), endpoint).is_some() {
                    let first = self.defined_in.get(&name).unwrap_or(&self.path).display();
                    return Err(Problem::config(
                        format!("{here}: `endpoints.{name}` is also defined in {first}"),
                        "rename or remove one of them",
                    ));
                }
                self.defined_in.insert(name, file.clone());
            }
        }
        Ok(())
    }

    /// Values stay text until a key's reader asks for a number, so that a secret `007` stays `007`.
    pub fn with_environment(mut self) -> Result<Self, Problem> {
        let mut layers = Vec::new();
        for (variable, value) in self.environment {
            let Some(name) = variable
                .strip_prefix(ENV_PREFIX)
                .filter(|name| name.contains("__") || *name == "SOURCES")
            else {
                continue;
            };
            let keys = self.keys_for(name);
            let leaf = inline_toml(value)
                .filter(|_| !keys.iter().any(|key| key.contains("secret") || key == "token"));
            let nested =
                keys.iter().rfold(leaf.unwrap_or_else(|| value.as_str().into()), |inner, key| {
                    Dict::from([(key.clone(), inner)]).into()
                });
            layers.extend(nested.into_dict().map(Layer));
            self.overrides.insert(keys.join("."), variable.clone());
        }
        if layers.is_empty() {
            return Ok(self);
        }
        let figment = layers
            .into_iter()
            .fold(Figment::from(Layer(std::mem::take(&mut self.merged))), Figment::merge);
        let mut profiles = figment
            .data()
            .map_err(|error| Problem::config(error.to_string(), "check the HOOKHOP_* variables"))?;
        self.merged = profiles.remove(&Profile::Default).unwrap_or_default();
        Ok(self)
    }

    /// `ENDPOINTS__MY_SERVER__URL` finds `[endpoints.my-server]`, which no variable name can spell.
    fn keys_for(&self, name: &str) -> Vec<String> {
        let mut table = Some(&self.merged);
        let key_for = |part: &str| {
            let spelt_so = |key: &&String| key.replace(['-', '.'], "_").eq_ignore_ascii_case(part);
            let key = table
                .and_then(|table| table.keys().find(spelt_so))
                .cloned()
                .unwrap_or_else(|| part.to_lowercase());
            table = table.and_then(|table| table.get(&key)?.as_dict());
            key
        };
        name.split("__").map(key_for).collect()
    }
}

/// A list or a table written in TOML, such as `["1m", "5m"]`.
fn inline_toml(value: &str) -> Option<Value> {
    value
        .starts_with(['[', '{'])
        .then(|| toml::from_str::<Dict>(&format!("value = {value}")).ok()?.remove("value"))?
}

fn read_toml(path: &Path) -> Result<Dict, Problem> {
    let here = path.display();
    let text = text::read_file(path).map_err(|why| {
        Problem::config(
            format!("cannot read {here}: {why}"),
            "check the path and the file's permissions, or write a config with `hookhop init`",
        )
    })?;
    let text = text.trim_end_matches(['\0', '\x1a']).replace("\r\n", "\n").replace('\r', "\n");
    // The parser's own message quotes the line, which may hold a secret.
    toml::from_str(&text).map_err(|error| {
        let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or_default();
        let number = before.matches('\n').count() + 1;
        let line = text.lines().nth(number - 1).unwrap_or_default();
        let hint = if line.contains(['“', '”', '‘', '’']) {
            "use straight quotes, not curly ones"
        } else if line.contains('\u{a0}') {
            "replace the no-break spaces on that line with plain ones"
        } else {
            "the file is TOML: put text in \"quotes\", and set each key once"
        };
        Problem::config(
            format!("{here}: line {number} is not valid TOML: {}", error.message()),
            hint,
        )
    })
}

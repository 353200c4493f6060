//! Arguments that several commands share.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use strum::VariantArray;

use crate::audit::{self, Filter, Reader};
use crate::config::{self, Config, Secrets};
use crate::delivery::Status;
use crate::error::Problem;
use crate::time::{UnixMillis, parse_bound};

pub type CommandResult<T = ExitCode> = Result<T, Problem>;

#[derive(clap::Args)]
pub struct ConfigFile {
    /// The config file [default: ./config.toml, else /etc/hookhop/config.toml]
    #[arg(
        long = "config",
        short = 'c',
        global = true,
        env = "HOOKHOP_CONFIG",
        value_name = "FILE",
        display_order = 100
    )]
    pub given: Option<PathBuf>,
}

impl ConfigFile {
    pub fn path(&self) -> CommandResult<PathBuf> {
        config::locate(self.given.as_deref())
    }

    pub fn load(&self, secrets: Secrets) -> CommandResult<Config> {
        Config::load(&self.path()?, secrets)
    }
}

#[derive(clap::Args)]
pub struct LogFile {
    /// Use this audit log; no config is needed then
    #[arg(long, value_name = "FILE")]
    pub db: Option<PathBuf>,
}

impl LogFile {
    pub fn path(&self, config: &ConfigFile) -> CommandResult<PathBuf> {
        self.db.clone().map_or_else(|| config::audit_path(&config.path()?), Ok)
    }

    pub fn read<T>(
        &self,
        config: &ConfigFile,
        query: impl FnOnce(&Reader) -> audit::Result<T>,
    ) -> CommandResult<T> {
        Reader::with(&self.path(config)?, query)
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Filters")]
pub struct FilterArgs {
    /// Only this endpoint
    #[arg(long, value_name = "NAME")]
    endpoint: Option<String>,
    /// Only these statuses, separated by commas
    #[arg(long, value_delimiter = ',', ignore_case = true, value_parser = status_parser())]
    status: Vec<Status>,
    /// Only this event name, or a pattern such as 'wallet.*'
    #[arg(long, value_name = "NAME")]
    event: Option<String>,
    /// Only this player, in any letter case
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// From this time (UTC unless it says otherwise), or this long ago: 2026-06-01, 2h
    #[arg(long, value_name = "TIME", value_parser = parse_bound)]
    since: Option<UnixMillis>,
    /// Before this time, or this long ago
    #[arg(long, value_name = "TIME", value_parser = parse_bound)]
    until: Option<UnixMillis>,
}

fn status_parser() -> impl TypedValueParser<Value = Status> {
    PossibleValuesParser::new(Status::VARIANTS.iter().map(<&str>::from))
        .try_map(|name| name.to_lowercase().parse::<Status>())
}

impl FilterArgs {
    /// For an action. A blank filter is most likely a variable that was not set.
    pub fn refuse_blank(&self) -> CommandResult<()> {
        for (flag, value) in
            [("endpoint", &self.endpoint), ("event", &self.event), ("user", &self.user)]
        {
            if value.as_ref().is_some_and(|value| value.trim().is_empty()) {
                return Err(Problem::usage(
                    format!("--{flag} is blank"),
                    "give it a value, or leave it out",
                ));
            }
        }
        Ok(())
    }

    pub fn filter(&self) -> Filter {
        Filter {
            endpoint: self.endpoint.clone(),
            statuses: self.status.clone(),
            event: self.event.clone(),
            event_id: None,
            user: self.user.clone(),
            since: self.since,
            until: self.until,
        }
    }
}

#[derive(clap::Args)]
pub struct ListingArgs {
    /// How many to list; 0 for all
    #[arg(short = 'n', long = "lines", value_name = "N", default_value_t = 50)]
    pub count: usize,
    /// Print one JSON object a line
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub database: LogFile,
    #[command(flatten)]
    pub filters: FilterArgs,
}

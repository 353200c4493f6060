//! Arguments that several commands share.

use std::path::PathBuf;
use std::process::ExitCode;
use std::str::FromStr;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use strum::VariantArray;

use super::output::print_note;
use crate::config::{self, Config, Secrets};
use crate::delivery::{Reason, Status};
use crate::error::Problem;
use crate::manage::commands::Client;
use crate::store::{self, Filter, Reader};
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

    pub fn client(&self, secrets: Secrets) -> CommandResult<Client> {
        Ok(Client::new(self.load(secrets)?, print_note))
    }

    /// For a command that signs nothing, and needs the registry's endpoints too.
    pub fn load_with_registry(&self) -> CommandResult<Config> {
        let mut config = self.load(Secrets::Skip)?;
        crate::engine::add_registry(&mut config)?;
        Ok(config)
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
        query: impl FnOnce(&Reader) -> store::Result<T>,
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
    #[arg(long, value_delimiter = ',', ignore_case = true, value_parser = one_of::<Status>())]
    status: Vec<Status>,
    /// Only this event name, or a pattern such as 'wallet.*'
    #[arg(long, value_name = "NAME")]
    event: Option<String>,
    /// Only this player, whatever the letter case and the accents
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// Only players with this in their name
    #[arg(long, value_name = "PART")]
    search: Option<String>,
    /// Only events for this server
    #[arg(long, value_name = "ID")]
    server_id: Option<String>,
    /// Only the steps of this referral
    #[arg(long, value_name = "TOKEN")]
    token: Option<String>,
    /// Only this reason, such as not_verified
    #[arg(long, ignore_case = true, hide_possible_values = true, value_parser = one_of::<Reason>())]
    reason: Option<Reason>,
    /// From this time (UTC unless it says otherwise), or this long ago: 2026-06-01, 2h
    #[arg(long, value_name = "TIME", value_parser = parse_bound)]
    since: Option<UnixMillis>,
    /// Before this time, or this long ago
    #[arg(long, value_name = "TIME", value_parser = parse_bound)]
    until: Option<UnixMillis>,
    /// Only deliveries that ended from this time. --since goes by when they arrived
    #[arg(long, value_name = "TIME", value_parser = parse_bound)]
    ended_since: Option<UnixMillis>,
    /// Only deliveries that ended before this time
    #[arg(long, value_name = "TIME", value_parser = parse_bound)]
    ended_until: Option<UnixMillis>,
}

pub fn one_of<T>() -> impl TypedValueParser<Value = T>
where
    T: VariantArray + FromStr<Err = strum::ParseError> + Into<&'static str> + Copy + Send + Sync,
{
    PossibleValuesParser::new(T::VARIANTS.iter().map(|it| (*it).into()))
        .try_map(|name| name.to_lowercase().parse::<T>())
}

impl FilterArgs {
    /// For an action. A blank filter is most likely a variable that was not set.
    pub fn refuse_blank(&self) -> CommandResult<()> {
        for (flag, value) in [
            ("endpoint", &self.endpoint),
            ("event", &self.event),
            ("user", &self.user),
            ("search", &self.search),
            ("server-id", &self.server_id),
            ("token", &self.token),
        ] {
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
            search: self.search.clone(),
            server_id: self.server_id.clone(),
            token: self.token.clone(),
            reason: self.reason,
            user: self.user.clone(),
            since: self.since,
            until: self.until,
            ended_since: self.ended_since,
            ended_until: self.ended_until,
            ..Filter::default()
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

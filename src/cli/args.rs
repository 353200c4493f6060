//! Arguments that several commands share.

use std::path::PathBuf;
use std::process::ExitCode;

use super::output::{print_note, screen_width};
use crate::config::{self, Config, Secrets};
use crate::error::Problem;
use crate::manage::commands::Client;
use crate::store::{self, Filter, Reader};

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
pub struct ListingArgs {
    /// How many to list; 0 for all [default: 50, or all for a filter in a pipe]
    #[arg(short = 'n', long = "lines", value_name = "N")]
    pub count: Option<usize>,
    /// Print one JSON object a line
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub database: LogFile,
    #[command(flatten)]
    pub filter: Filter,
}

impl ListingArgs {
    pub const USUAL_COUNT: usize = 50;

    /// 0 for all. A script that asks a question gets the whole answer.
    pub fn count(&self) -> usize {
        let is_question_of_script = self.filter != Filter::default() && screen_width().is_none();
        self.count.unwrap_or(if is_question_of_script { 0 } else { Self::USUAL_COUNT })
    }
}

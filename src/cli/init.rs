use std::fs::File;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile};
use super::output::print_line;
use crate::config::STARTING_CONFIG;
use crate::error::Problem;

#[derive(clap::Args)]
pub struct Args {
    /// Where to write it [default: --config, else ./config.toml]
    file: Option<PathBuf>,
}

pub fn run(args: Args, config: &ConfigFile) -> CommandResult {
    let path = args.file.or_else(|| config.given.clone()).unwrap_or_else(|| "config.toml".into());
    let written = path.parent().map_or(Ok(()), std::fs::create_dir_all).and_then(|()| {
        // It will hold secrets.
        File::options()
            .write(true)
            .create_new(true)
            .mode(0o640)
            .open(&path)?
            .write_all(STARTING_CONFIG.as_bytes())
    });
    written.map_err(|error| {
        let hint = if error.kind() == ErrorKind::AlreadyExists {
            "edit that file, or name another one"
        } else {
            "name a place that this user may write to"
        };
        Problem::new(format!("cannot write {}: {error}", path.display()), hint)
    })?;
    print_line(format!(
        "wrote {}\nSet broker.url and your queues and endpoints in it, then run `hookhop check --connect`.",
        path.display()
    ));
    Ok(ExitCode::SUCCESS)
}

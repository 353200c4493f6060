use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile};
use super::output::{count, print_line, print_note};
use crate::config::{self, Secrets};
use crate::error::Problem;
use crate::manage::Reloaded;
use crate::manage::commands::{Request, ask_daemon};

pub async fn run(file: &ConfigFile) -> CommandResult {
    let log = config::likely_audit_path(&file.path()?);
    let Some(answer) = ask_daemon(&log, Request::Reload).await.map_err(Problem::from).transpose()
    else {
        file.load(Secrets::Skip)?;
        return Err(Problem::new(
            format!("no daemon is running on the audit log {}", log.display()),
            "start it; if you have changed audit.path, restart it",
        ));
    };
    let Reloaded { endpoints, added, removed, warnings, config_warnings } =
        answer.map_err(|problem| Problem {
            hint: format!("{}. The daemon goes on with its old config", problem.hint),
            ..problem
        })?;
    print_line(format!(
        "reloaded: {}, {added} added and {removed} removed",
        count(endpoints, "endpoint", "endpoints")
    ));
    warnings.iter().for_each(|warning| print_note(format!("warning: {warning}")));
    if config_warnings > 0 {
        print_note(format!(
            "warning: `hookhop check` has {}",
            count(config_warnings, "warning", "warnings")
        ));
    }
    Ok(ExitCode::SUCCESS)
}

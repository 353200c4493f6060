//! What `replay`, `cancel` and `confirm` share: how they are told which deliveries to take, and how they act.

use std::collections::HashSet;
use std::path::Path;
use std::process::ExitCode;

use indicatif::{ProgressBar, ProgressFinish};
use serde_json::Value;

use super::args::{CommandResult, ConfigFile};
use super::output::{count, delivery_line, print_line, print_note, record};
use super::question::ask;
use super::show;
use crate::config::Secrets;
use crate::error::Problem;
use crate::manage::commands::{Changes, Client};
use crate::manage::deliveries::change::Outcome;
use crate::manage::deliveries::choice::{Choice, Purpose};
use crate::store::{DeliveryRecord, Filter, Reader};
use crate::time::UnixMillis;

const DELIVERIES_PER_REQUEST: usize = 8192;

#[derive(clap::Args)]
pub struct Selection {
    /// Delivery ids, or event ids
    #[arg(value_name = "ID", conflicts_with = "Filter")]
    pub ids: Vec<String>,
    /// List what it would take, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Do not ask first
    #[arg(long, short)]
    pub yes: bool,
    /// With --dry-run, print one JSON object a line
    #[arg(long, requires = "dry_run")]
    json: bool,
    #[command(flatten)]
    pub filter: Filter,
}

impl Selection {
    /// Refuses a blank filter, which is most likely a variable that was not set.
    pub fn is_empty(&self) -> CommandResult<bool> {
        let given = serde_json::json!(self.filter);
        let is_blank = |value: &Value| value.as_str().is_some_and(|it| it.trim().is_empty());
        if let Some((name, _)) = given.as_object().into_iter().flatten().find(|it| is_blank(it.1)) {
            let what = format!("--{} is blank", name.replace('_', "-"));
            return Err(Problem::usage(what, "give it a value, or leave it out"));
        }
        Ok(self.ids.is_empty() && self.filter == Filter::default())
    }

    /// `None` after a dry run or with no match, which it has then said.
    pub fn choose(&self, log: &Path, purpose: Purpose) -> CommandResult<Option<Vec<Choice>>> {
        let mut chosen = Vec::new();
        let mut choose = |delivery: DeliveryRecord| {
            if self.dry_run {
                record(&delivery, self.json, delivery_line);
            }
            chosen.push(Choice::from(&delivery));
        };
        if self.ids.is_empty() {
            Reader::with(log, |reader| {
                purpose
                    .matches(reader, &self.filter, 0)?
                    .try_for_each(|found| found.map(&mut choose))
            })?;
        } else {
            self.named(log, purpose)?.into_iter().for_each(choose);
        }
        if chosen.is_empty() {
            print_note("no delivery matches");
        } else if self.dry_run {
            let verb = purpose.verb();
            print_note(format!("would {verb} {}", deliveries(chosen.len())));
        }
        Ok(Some(chosen).filter(|chosen| !self.dry_run && !chosen.is_empty()))
    }

    /// The whole of a command that gives deliveries their last status. `done` is its verb's past tense.
    pub async fn end(&self, purpose: Purpose, done: &str, config: &ConfigFile) -> CommandResult {
        if self.is_empty()? {
            let hint = "give ids, or a filter such as --endpoint NAME";
            return Err(Problem::usage(format!("nothing says what to {}", purpose.verb()), hint));
        }
        let client = config.client(Secrets::Skip)?;
        let Some(mut chosen) = self.choose(&client.config.audit.path, purpose)? else {
            return Ok(ExitCode::SUCCESS);
        };
        let total = chosen.len();
        if !self.yes && self.ids.is_empty() {
            ask(purpose.verb(), &deliveries(total))?;
        }
        let changed = change(&client, purpose, &mut chosen).await?;
        print_line(format!("{done} {}", deliveries(changed)));
        Ok(if changed == total { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    fn named(&self, log: &Path, purpose: Purpose) -> CommandResult<Vec<DeliveryRecord>> {
        let mut seen = HashSet::new();
        let mut chosen = Vec::new();
        for id in &self.ids {
            let found = Reader::with(log, |reader| purpose.named(reader, id))?;
            if found.is_empty() {
                return Err(show::unknown(id));
            }
            chosen.extend(found.into_iter().filter(|delivery| seen.insert(delivery.id)));
        }
        Ok(chosen)
    }
}

/// Shows the progress, and then what was refused or cannot be sent yet. Returns how many have changed.
pub async fn change(
    client: &Client,
    purpose: Purpose,
    chosen: &mut [Choice],
) -> CommandResult<usize> {
    purpose.sort(chosen);
    let at = UnixMillis::now();
    let bar = ProgressBar::new(chosen.len() as u64).with_finish(ProgressFinish::AndClear);
    let mut all = Outcome::default();
    for part in chosen.chunks(DELIVERIES_PER_REQUEST) {
        all.add(client.change_sorted(purpose, part.to_vec(), at).await?);
        bar.inc(part.len() as u64);
    }
    drop(bar);
    for (code, number) in all.held_back.0 {
        print_note(format!("warning: {} cannot be sent now: {}", deliveries(number), code.title()));
    }
    for (id, why) in all.refused {
        print_note(format!("error: cannot {} {id}: {why}", purpose.verb()));
    }
    Ok(all.count)
}

pub fn deliveries(number: usize) -> String {
    count(number, "delivery", "deliveries")
}

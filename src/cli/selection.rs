//! How `replay` and `cancel` are told which deliveries to take.

use std::collections::HashSet;
use std::path::Path;

use super::args::{CommandResult, FilterArgs};
use super::output::{count, delivery_line, print_note, record};
use super::show;
use crate::action::Verb;
use crate::manage::deliveries::choice::{Choice, Purpose};
use crate::manage::deliveries::{cancel, replay};
use crate::store::{DeliveryRecord, Filter, Reader};

#[derive(clap::Args)]
pub struct Selection {
    /// Delivery ids, or event ids
    #[arg(value_name = "ID", conflicts_with = "FilterArgs")]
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
    filters: FilterArgs,
}

impl Selection {
    pub fn is_empty(&self) -> CommandResult<bool> {
        self.filters.refuse_blank()?;
        Ok(self.ids.is_empty() && self.filters.filter() == Filter::default())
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
            let filter = self.filters.filter();
            Reader::with(log, |reader| {
                purpose.matches(reader, &filter, 0)?.try_for_each(|found| found.map(&mut choose))
            })?;
        } else {
            self.named(log, purpose)?.into_iter().for_each(choose);
        }
        if chosen.is_empty() {
            print_note("no delivery matches");
        } else if self.dry_run {
            let verb = match purpose {
                Purpose::Replay => Verb::Replay,
                Purpose::Cancel => Verb::Cancel,
            };
            print_note(format!("would {verb} {}", deliveries(chosen.len())));
        }
        Ok(Some(chosen).filter(|chosen| !self.dry_run && !chosen.is_empty()))
    }

    fn named(&self, log: &Path, purpose: Purpose) -> CommandResult<Vec<DeliveryRecord>> {
        let mut seen = HashSet::new();
        let mut chosen = Vec::new();
        for id in &self.ids {
            let found = Reader::with(log, |reader| match purpose {
                Purpose::Replay => reader.named(id).map(replay::needing_replay),
                Purpose::Cancel => cancel::named(reader, id),
            })?;
            if found.is_empty() {
                return Err(show::unknown(id));
            }
            chosen.extend(found.into_iter().filter(|delivery| seen.insert(delivery.id)));
        }
        Ok(chosen)
    }
}

pub fn deliveries(number: usize) -> String {
    count(number, "delivery", "deliveries")
}

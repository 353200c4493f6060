//! Exports and erases a player.

use super::change::DELIVERIES_PER_COMMIT;
use super::choice::{Choice, Purpose};
use crate::action::Verb;
use crate::engine::features::erasure::players::{ExtraField, Player};
use crate::engine::features::erasure::scrub::Scrubber;
use crate::error::Refusal;
use crate::manage::manager::{Manager, Result};
use crate::store::{self};

/// A replay or a new vote may add a delivery while the first ones are erased.
const MAX_ROUNDS: usize = 3;

/// `extra` is `NAME=VALUE`. A blank value is refused, since it would match others too.
pub fn player(
    name: Option<String>,
    extra: Option<String>,
    server_id: Option<String>,
) -> Result<Player> {
    let trimmed = |field, value: Option<String>| match value.as_deref().map(str::trim) {
        Some("") => Err(Refusal::invalid(field, "is blank", "give it a value, or leave it out")),
        value => Ok(value.map(String::from)),
    };
    let field = |text: String| match text.split_once('=') {
        Some((name, value)) if !name.is_empty() && !value.is_empty() => {
            Ok(ExtraField { name: name.into(), value: value.into() })
        }
        _ => Err(Refusal::invalid("extra", "is not NAME=VALUE", "write it as steam_id=7656119")),
    };
    let name = trimmed("user", name)?;
    let extra = trimmed("extra", extra)?.map(field).transpose()?;
    if name.is_none() && extra.is_none() {
        return Err(Refusal::invalid(
            "user",
            "is missing",
            "give a player's name, or an extra field",
        ));
    }
    Ok(Player { name, extra, server_id: trimmed("server_id", server_id)? })
}

impl Manager {
    /// Returns how many deliveries that took.
    pub async fn erase(&self, player: Player) -> Result<usize> {
        let action = self.author.does(Verb::Erase);
        let mut erased = 0;
        for _ in 0..MAX_ROUNDS {
            let player = player.clone();
            let found = self.read_log(move |reader| reader.deliveries_of(&player)).await?;
            let mut chosen: Vec<Choice> = found.iter().map(Into::into).collect();
            if chosen.is_empty() {
                break;
            }
            Purpose::Cancel.sort(&mut chosen);
            for batch in chosen.chunks(DELIVERIES_PER_COMMIT).map(<[_]>::to_vec) {
                erased += batch.len();
                let action = action.clone();
                let erase = self.commit(move |tx| {
                    for choice in &batch {
                        let Some(row) = tx.log.find(choice.id)? else { continue };
                        tx.erase(&row)?;
                        tx.log.record_action_on(&row, &action)?;
                    }
                    Ok(())
                });
                erase.await?;
            }
        }
        if erased == 0 {
            // This is also refused where an erasure would have been, as on a standby.
            let record = action.counting(0);
            self.commit(move |tx| tx.log.record_action(&record)).await?;
        }
        // A daemon does this by itself.
        let log = self.readers.path.clone();
        if self.engine().is_none() {
            let scrub =
                move || Scrubber::new(&log).scrub().map_err(|error| error.problem("scrub", &log));
            store::blocking(scrub).await.map_err(|mut problem| {
                problem.hint += "; the rows are erased, and the daemon's start or another erasure does the rest";
                Refusal::unavailable(problem)
            })?;
        }
        Ok(erased)
    }
}

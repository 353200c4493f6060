//! Asks before an action on many deliveries.

use std::io::{self, IsTerminal, Write};

use super::args::CommandResult;
use crate::action::Verb;
use crate::error::Problem;

pub fn ask(verb: Verb, amount: &str) -> CommandResult<()> {
    if !io::stdin().is_terminal() {
        return Err(Problem::usage(
            format!("this would {verb} {amount}, and there is no terminal to ask on"),
            "add --yes, or look first with --dry-run",
        ));
    }
    let (question, done) = match verb {
        Verb::Cancel => ("Cancel", "cancelled"),
        Verb::Confirm => ("Confirm", "confirmed"),
        Verb::Erase => ("Erase for good", "erased"),
        _ => ("Replay", "replayed"),
    };
    let _ = write!(io::stderr(), "{question} {amount}? [y/N] ");
    let answer = io::stdin().lines().next().and_then(Result::ok).unwrap_or_default();
    matches!(answer.trim().to_lowercase().as_str(), "y" | "yes")
        .then_some(())
        .ok_or_else(|| Problem::new(format!("nothing was {done}"), "answer y, or add --yes"))
}

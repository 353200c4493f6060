//! Asks before a replay.

use std::io::{self, IsTerminal, Write};

use super::args::CommandResult;
use crate::error::Problem;

pub fn confirm(amount: &str) -> CommandResult<()> {
    if !io::stdin().is_terminal() {
        return Err(Problem::usage(
            format!("this would replay {amount}, and there is no terminal to ask on"),
            "add --yes, or look first with --dry-run",
        ));
    }
    let _ = write!(io::stderr(), "Replay {amount}? [y/N] ");
    let answer = io::stdin().lines().next().and_then(Result::ok).unwrap_or_default();
    matches!(answer.trim().to_lowercase().as_str(), "y" | "yes")
        .then_some(())
        .ok_or_else(|| Problem::new("nothing was replayed", "answer y, or add --yes"))
}

//! Finds out who runs a command.

use std::path::Path;

use crate::text;

const MAX_NAME_LENGTH: usize = 64;

/// Under sudo, that is the person behind it.
pub fn user() -> String {
    let variable = |name| std::env::var(name).ok().filter(|user| !user.is_empty());
    let uid = rustix::process::getuid().as_raw().to_string();
    let user = ["SUDO_USER", "USER", "LOGNAME"].into_iter().find_map(variable);
    let user = user.or_else(|| name_of(&uid)).unwrap_or(uid);
    text::first(&user, MAX_NAME_LENGTH).into()
}

fn name_of(uid: &str) -> Option<String> {
    let users = text::read_file(Path::new("/etc/passwd")).ok()?;
    let line = users.lines().find(|line| line.split(':').nth(2) == Some(uid))?;
    line.split(':').next().map(String::from)
}

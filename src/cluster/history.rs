//! Compares a machine's file with PostgreSQL's copy of it, and decides which rows must move. No I/O.

use super::database::StoredFile;
use crate::replica::{EpochStart, FileState, Joined};

/// One file of a cluster that has been founded.
#[derive(Clone, Copy)]
pub struct Stored<'a> {
    pub history: &'a str,
    pub file: StoredFile,
    /// The newest first.
    pub epochs: &'a [EpochStart],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plan {
    /// The file has all that PostgreSQL has. If it has more, nobody has led since.
    Keep,
    /// The file lacks only later changes.
    Follow {
        after: i64,
    },
    /// First the file's own later changes must be put back, since PostgreSQL's history went another way.
    Rewind {
        to: i64,
    },
    Fill,
    /// It has rows of another history.
    Refuse,
}

pub fn plan(local: &FileState, stored: Stored<'_>) -> Plan {
    let joined = match &local.joined {
        Some(joined) if joined.history == stored.history => joined,
        // A fill that was cut short has nothing of its own.
        Some(joined) if joined.position == 0 && !joined.is_whole => return Plan::Fill,
        _ if local.has_content => return Plan::Refuse,
        _ => return Plan::Fill,
    };
    let Some(shared) = last_shared_position(joined, stored) else { return Plan::Fill };
    if shared == stored.file.position && joined.is_whole {
        return Plan::Keep;
    }
    let must_rewind = joined.position > shared || !joined.is_whole;
    let lacks_record = shared < stored.file.deletions_kept_after
        || (must_rewind && shared < joined.changes_kept_after);
    match (lacks_record, must_rewind) {
        (true, _) => Plan::Fill,
        (false, true) => Plan::Rewind { to: shared },
        (false, false) => Plan::Follow { after: shared },
    }
}

/// Whether following would drop changes that PostgreSQL once confirmed, and has lost since.
pub fn drops_confirmed(local: &FileState, stored: Stored<'_>) -> bool {
    let Some(joined) = local.joined.as_ref().filter(|_| local.has_content) else { return false };
    let shared = last_shared_position(joined, stored).unwrap_or(stored.file.position);
    joined.confirmed > shared && plan(local, stored) != Plan::Keep
}

/// Where the newest epoch that both have ends, in the copy that has less of it.
fn last_shared_position(local: &Joined, stored: Stored<'_>) -> Option<i64> {
    let end_of = |epochs: &[EpochStart], place: usize, position| match place.checked_sub(1) {
        Some(next) => epochs[next].first_position - 1,
        None => position,
    };
    stored.epochs.iter().enumerate().find_map(|(stored_place, epoch)| {
        let local_place = local.epochs.iter().position(|own| own == epoch)?;
        let local_end = end_of(&local.epochs, local_place, local.position);
        Some(local_end.min(end_of(stored.epochs, stored_place, stored.file.position)))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Such as "a1 b20": epoch `a` from position 1, and `b` from 20.
    fn epochs(text: &str) -> Vec<EpochStart> {
        let epoch = |word: &str| EpochStart {
            id: word[..1].into(),
            first_position: word[1..].parse().unwrap(),
        };
        text.split_whitespace().rev().map(epoch).collect()
    }

    fn local(text: &str, position: i64, change: impl FnOnce(&mut Joined)) -> FileState {
        let mut joined = Joined {
            history: "h".into(),
            position,
            confirmed: 0,
            changes_kept_after: 0,
            is_whole: true,
            has_led_last: false,
            epochs: epochs(text),
        };
        change(&mut joined);
        FileState { has_content: true, joined: Some(joined) }
    }

    /// PostgreSQL has "a1 b20", up to position 30, and has forgotten the deletions up to 5.
    fn judge<T>(local: &FileState, decide: fn(&FileState, Stored<'_>) -> T) -> T {
        let file = StoredFile { position: 30, deletions_kept_after: 5 };
        decide(local, Stored { history: "h", file, epochs: &epochs("a1 b20") })
    }

    #[test]
    fn the_plan_follows_from_where_the_histories_part() {
        for (text, position, expected) in [
            ("a1 b20", 30, Plan::Keep),
            ("a1 b20", 35, Plan::Keep),
            ("a1 b20 c31", 40, Plan::Keep),
            ("a1 b20", 25, Plan::Follow { after: 25 }),
            ("a1", 19, Plan::Follow { after: 19 }),
            ("a1", 30, Plan::Rewind { to: 19 }),
            ("a1 c20", 30, Plan::Rewind { to: 19 }),
            ("a1 b20 c26", 40, Plan::Rewind { to: 25 }),
            ("a1", 4, Plan::Fill),
            ("z1", 30, Plan::Fill),
        ] {
            assert_eq!(judge(&local(text, position, |_| {}), plan), expected, "{text} {position}");
        }
    }

    #[test]
    fn a_file_that_is_not_whole_is_never_kept() {
        let partial = local("a1 b20", 30, |it| it.is_whole = false);
        assert_eq!(judge(&partial, plan), Plan::Rewind { to: 30 });
    }

    #[test]
    fn a_file_that_cannot_list_its_own_changes_is_filled_again() {
        assert_eq!(judge(&local("a1", 30, |it| it.changes_kept_after = 21), plan), Plan::Fill);
    }

    #[test]
    fn another_history_is_refused_unless_it_is_empty() {
        let joined = local("a1 b20", 30, |it| it.history = "other".into());
        for file in [joined, FileState { has_content: true, joined: None }] {
            assert_eq!(judge(&file, plan), Plan::Refuse);
            assert_eq!(judge(&FileState { has_content: false, ..file }, plan), Plan::Fill);
        }
    }

    #[test]
    fn only_confirmed_changes_count_as_dropped() {
        let drops = |text, confirmed| {
            judge(&local(text, 35, |it| it.confirmed = confirmed), drops_confirmed)
        };
        assert_eq!([drops("a1", 19), drops("a1", 20), drops("a1 b20", 35)], [false, true, false]);
    }
}

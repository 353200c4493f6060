//! Signs that an export has changed or lost a value. None is repaired, because each could also be what was meant.

use super::cells::{Backslashes, Cell};
use crate::endpoint::keys;
use crate::error::Problem;

/// How languages, database tools and spreadsheets print a missing value, in lower case.
const NULL_WORDS: &str = "null <null> (null) [null] nil <nil> none undefined na n/a <na> nan \
    #n/a #null! #value! #ref! #name? #num! #div/0! #error!";
/// What PHP, PowerShell and JavaScript print in place of a list or a table.
const TYPE_NAMES: [&str; 5] = [
    "Array",
    "System.Object[]",
    "System.String[]",
    "System.Collections.Hashtable",
    "[object Object]",
];
const IDS: [&str; 5] = ["name", "server_id", "secret", "key_id", "webhook_id"];
const ALSO_EXACT: [&str; 3] = ["url", "previous_secret", "headers"];
/// A spreadsheet keeps no more of a number.
const SPREADSHEET_DIGITS: usize = 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    NullWord,
    TypeName,
    /// `812345678901235000`
    Rounded,
    /// `8.12346E+17`
    Exponent,
    /// `42.0`
    Decimal,
    /// The same in JSON, where it may well be meant.
    DecimalText,
    /// `1,234`
    Grouped,
    Backslash,
    /// A backslash as MySQL or `COPY` could have written it.
    Escape,
    Quote,
    Padding,
    CodePage,
    LostLetters,
    CellCount,
    OtherName,
    Missing,
    NotVerified,
}

impl Doubt {
    /// Whether the value is too unlikely to go on with a warning.
    pub fn refuses(self, key: &str) -> bool {
        match self {
            Self::NullWord => key == "secret",
            Self::TypeName => key == "events",
            Self::Exponent => true,
            Self::Decimal => key == "server_id",
            Self::Escape | Self::CodePage => IDS.contains(&key) || ALSO_EXACT.contains(&key),
            _ => false,
        }
    }

    /// It quotes no value, since that may be a secret.
    pub fn problem(self, subject: &str) -> Problem {
        const AS_TEXT: &str = "export that column as text";
        let (what, hint) = match self {
            Self::NullWord => {
                ("is a word for no value, such as null or NA", "leave it empty if there is none")
            }
            Self::Exponent => ("is a number that has lost digits, such as 8.12346E+17", AS_TEXT),
            Self::TypeName => ("is the name of a type, such as Array", "export its items"),
            Self::Rounded => ("ends in zeros, as a long number does that was rounded", AS_TEXT),
            Self::Decimal | Self::DecimalText => {
                ("is a number that has gained decimals, such as 42.0", AS_TEXT)
            }
            Self::Grouped => ("is a number with separators, such as 1,234", AS_TEXT),
            Self::Backslash => (
                "has a backslash, which is kept as it is",
                "add --unescape if the file has the escapes of MySQL or of COPY",
            ),
            Self::Escape => (
                "has a backslash that may be an escape",
                "add --unescape if the file has the escapes of MySQL or of COPY; otherwise export it as JSON",
            ),
            Self::NotVerified => {
                ("is empty, so it counts as false", "write true where it is meant")
            }
            Self::Quote => ("starts with a quote, which is kept", "only \"these\" enclose a cell"),
            Self::Padding => ("has spaces around it, which are dropped", "quote it to keep them"),
            Self::CodePage => (
                "is not UTF-8, so its letters can only be guessed, as Windows-1252",
                "save the file as UTF-8",
            ),
            Self::LostLetters => {
                ("has ?? or U+FFFD, which may be lost letters", "export it again as UTF-8")
            }
            Self::CellCount => (
                "has more or fewer cells than the header",
                "check that it is whole, and that a cell with the separator in it has quotes",
            ),
            Self::Missing => {
                ("is missing", "events for such an endpoint are kept until it has one")
            }
            Self::OtherName => (
                "is not used, because the entry stands under another name",
                "export a list if `name` should count",
            ),
        };
        Problem::new(format!("{subject} {what}"), hint)
    }
}

/// For any format.
pub fn about_text(key: &str, text: &str) -> Option<Doubt> {
    if NULL_WORDS.split(' ').any(|word| word.eq_ignore_ascii_case(text)) {
        Some(Doubt::NullWord)
    } else if IDS.contains(&key) && has_exponent(text) {
        Some(Doubt::Exponent)
    } else if TYPE_NAMES.contains(&text) {
        Some(Doubt::TypeName)
    } else if IDS.contains(&key) && is_rounded(text) {
        Some(Doubt::Rounded)
    } else if text.contains('\u{fffd}') || (IDS.contains(&key) && text.contains("??")) {
        Some(Doubt::LostLetters)
    } else {
        None
    }
}

pub fn about_json(key: &str, text: &str) -> Option<Doubt> {
    (IDS.contains(&key) && has_zero_decimals(text)).then_some(Doubt::DecimalText)
}

/// For CSV, which has no types and many dialects. In an aligned table, every cell is padded.
pub fn about_cell(
    key: &str,
    cell: &Cell<'_>,
    is_aligned: bool,
    backslashes: Backslashes,
) -> Option<Doubt> {
    let text = cell.text.as_ref();
    let groups = || text.split([',', '.', ' ', '\'', '\u{a0}', '\u{202f}']);
    let is_number = IDS.contains(&key) && groups().count() > 1 && groups().all(is_digits);
    // JSON has backslashes of its own, which an export would double.
    let escape = if keys::is_table(key) { r"\\" } else { r"\" };
    if IDS.contains(&key) && has_zero_decimals(text) {
        Some(Doubt::Decimal)
    } else if is_number && groups().skip(1).any(|group| group.len() == 3) {
        Some(Doubt::Grouped)
    } else if backslashes == Backslashes::AreText && text.contains(escape) {
        Some(if may_have_escape(text) { Doubt::Escape } else { Doubt::Backslash })
    } else if IDS.contains(&key) && text.starts_with(['\'', '"', '‘', '“', '„', '«']) {
        Some(Doubt::Quote)
    } else if key == "secret" && cell.was_padded && !is_aligned {
        Some(Doubt::Padding)
    } else {
        None
    }
}

/// No export escapes any other letter or digit.
fn may_have_escape(text: &str) -> bool {
    let is_plain = |c: char| c.is_alphanumeric() && !"0bfnrtvZ".contains(c);
    text.split('\\').skip(1).any(|after| !after.starts_with(is_plain))
}

/// `12e34` may well be hex, so it takes a point or a plus sign too.
fn has_exponent(text: &str) -> bool {
    let Some((digits, exponent)) = text.split_once(['e', 'E']) else { return false };
    let (whole, decimals) = digits.split_once(['.', ',']).unwrap_or((digits, "0"));
    [whole, decimals, exponent.trim_start_matches('+')].into_iter().all(is_digits)
        && text.contains(['.', ',', '+'])
}

fn has_zero_decimals(text: &str) -> bool {
    matches!(text.split_once(['.', ',']), Some((whole, "0" | "00")) if is_digits(whole))
}

fn is_rounded(text: &str) -> bool {
    let lost = text.get(SPREADSHEET_DIGITS..).unwrap_or_default();
    is_digits(text) && lost.len() >= 2 && lost.bytes().all(|digit| digit == b'0')
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

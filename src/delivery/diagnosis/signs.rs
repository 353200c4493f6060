//! What a reply is, whatever its status says: a bot check, a cached copy, a script's source, a crash
//! or a whole web page. No I/O.

use std::time::Duration;

use super::code::Code;

/// A bot check shows a line or two at most.
const MAX_TEXT_OF_SHORT_PAGE: usize = 300;
/// `Age` counts whole seconds, and includes the time that the script took.
const AGE_ROUNDING: Duration = Duration::from_secs(2);

enum Sign {
    /// One of these headers has one of these words.
    Header(&'static [&'static str], &'static [&'static str]),
    /// With any of these.
    StartsWith(&'static [&'static str]),
    /// All of these.
    Contains(&'static [&'static str]),
    /// A page with little text, and with all of these in its markup.
    ShortPage(&'static [&'static str]),
    /// The same, for a page with no text at all.
    BlankPage(&'static [&'static str]),
}

const CHALLENGE_HEADERS: &[&str] =
    &["cf-mitigated", "x-vercel-mitigated", "x-amzn-waf-action", "sg-captcha"];
const CACHE_HEADERS: &[&str] = &[
    "cache-status",
    "cf-cache-status",
    "x-cache",
    "x-cache-status",
    "x-fastcgi-cache",
    "x-litespeed-cache",
    "x-nginx-cache",
    "x-proxy-cache",
    "x-vercel-cache",
];

/// Each shows that the script did not run. A vote is then sent again, so a wrong guess pays its
/// player six times. Add only what no working script would answer: any other page is a suspect.
const SURE_SIGNS: &[(Code, Sign)] = &[
    (Code::ScriptSource, Sign::StartsWith(&["<?php", "<? ", "<?\n", "<?\r", "<%", "#!/"])),
    (Code::ScriptSource, Sign::Contains(&["<?php", "$_get["])),
    (Code::ScriptSource, Sign::Contains(&["<?php", "$_post["])),
    (Code::ScriptSource, Sign::Contains(&["<?php", "$_request["])),
    (Code::ScriptSource, Sign::Contains(&["<?php", "php://input"])),
    (Code::BotChallenge, Sign::Header(CHALLENGE_HEADERS, &["challenge", "captcha"])),
    (Code::BotChallenge, Sign::Contains(&["access denied by imunify360"])),
    (Code::BotChallenge, Sign::ShortPage(&["imunify360"])),
    (Code::BotChallenge, Sign::ShortPage(&["one moment, please", "is being verified"])),
    (Code::BotChallenge, Sign::ShortPage(&["sgcaptcha", "refresh"])),
    (Code::BotChallenge, Sign::ShortPage(&["<title>just a moment", "challenge-platform"])),
    (Code::BotChallenge, Sign::BlankPage(&["_incapsula_resource"])),
    (Code::ScriptNotRun, Sign::BlankPage(&["document.cookie", "location"])),
    (Code::CachedReply, Sign::Header(CACHE_HEADERS, &["hit", "stale", "updating"])),
];

/// As much of a reply as can show what it is.
#[derive(Clone, Copy, Default)]
pub struct Seen<'a> {
    /// Those for which [`is_telling_header`] holds, in lower case.
    pub headers: &'a [(String, String)],
    pub body: &'a str,
    pub took: Duration,
    /// Only a GET is answered from a cache.
    pub is_get: bool,
    /// A script may repeat this name, and a player must not be able to forge a sign with it.
    pub player: &'a str,
}

/// Whether a reply must keep this header for [`impostor`].
pub fn is_telling_header(name: &str) -> bool {
    let mut all = CHALLENGE_HEADERS.iter().chain(CACHE_HEADERS).chain(&["age"]);
    all.any(|known| known.eq_ignore_ascii_case(name))
}

/// What has certainly answered in place of the script.
pub fn impostor(seen: &Seen<'_>) -> Option<Code> {
    if seen.body.is_empty() && seen.headers.is_empty() {
        return None;
    }
    let (body, player) = (seen.body.trim_start().to_ascii_lowercase(), seen.player.to_lowercase());
    let has = |word: &&str| body.contains(word) && !player.contains(word);
    let is_there = |sign: &Sign| match sign {
        Sign::Header(names, words) => seen.has_header(names, words),
        Sign::StartsWith(starts) => starts.iter().any(|it| body.starts_with(it) && has(it)),
        Sign::Contains(words) => words.iter().all(has),
        Sign::ShortPage(words) => {
            words.iter().all(has) && is_page(&body) && text_length(&body) <= MAX_TEXT_OF_SHORT_PAGE
        }
        Sign::BlankPage(words) => {
            words.iter().all(has) && is_page(&body) && text_length(&body) == 0
        }
    };
    let found = SURE_SIGNS.iter().find(|(_, sign)| is_there(sign)).map(|(code, _)| *code);
    let found = found.or(seen.is_older_than_request().then_some(Code::CachedReply));
    found.filter(|code| *code != Code::CachedReply || seen.is_get)
}

/// What makes a reply prove nothing: the script may or may not have given the reward.
pub fn suspect(body: &str) -> Option<Code> {
    let has_error = |kind: &&str| {
        let rests = body.split(*kind).skip(1);
        rests.map(|rest| rest.trim_start_matches("</b>")).any(|rest| rest.starts_with(':'))
    };
    if ["Fatal error", "Parse error"].iter().any(has_error) {
        return Some(Code::ScriptCrashed);
    }
    is_page(&body.trim_start().to_ascii_lowercase()).then_some(Code::WebPage)
}

/// For a body in lower case. A notice of PHP's has tags too, but none of these.
pub(super) fn is_page(body: &str) -> bool {
    const TAGS: [&str; 7] =
        ["<!doctype html", "<html", "<head>", "<body", "<title", "<meta ", "<script"];
    let is_json = body.starts_with(['{', '[']) && body.trim_end().ends_with(['}', ']']);
    !is_json && TAGS.iter().any(|tag| body.contains(tag))
}

/// How many letters of a page a browser that runs scripts would show.
fn text_length(page: &str) -> usize {
    const HIDDEN: [&str; 4] = ["script", "noscript", "style", "title"];
    let letters = |text: &str| text.chars().filter(|c| !c.is_whitespace()).count();
    let (mut length, mut rest) = (0, page);
    while let Some((text, tag)) = rest.split_once('<') {
        length += letters(text);
        let hidden = HIDDEN.iter().find(|name| tag.starts_with(**name));
        let last_tag = hidden.and_then(|name| tag.split_once(&format!("</{name}")));
        let last_tag = last_tag.map_or(tag, |(_, after)| after);
        rest = last_tag.split_once('>').map_or("", |(_, after)| after);
    }
    length + letters(rest)
}

impl Seen<'_> {
    fn has_header(&self, names: &[&str], words: &[&str]) -> bool {
        let named = self.headers.iter().filter(|(name, _)| names.contains(&name.as_str()));
        let mut found = named.flat_map(|(_, value)| value.split([' ', ',', ';']));
        found.any(|word| words.contains(&word))
    }

    /// A cache that goes by a wrong clock gives an age to a new reply too, and says that it missed.
    fn is_older_than_request(&self) -> bool {
        let age = self.headers.iter().find(|(name, _)| name == "age");
        let age = age.and_then(|(_, seconds)| seconds.parse().ok()).map(Duration::from_secs);
        age > Some(self.took + AGE_ROUNDING) && !self.has_header(CACHE_HEADERS, &["miss"])
    }
}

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
    /// PHP's opening tag, and any of these.
    Php(&'static [&'static str]),
    Contains(&'static str),
    /// A page with little text, and with all of these in its markup.
    ShortPage(&'static [&'static str]),
    /// The same, for a page with no text at all.
    BlankPage(&'static [&'static str]),
}

const CHALLENGE_HEADERS: &[&str] =
    &["cf-mitigated", "x-vercel-mitigated", "x-amzn-waf-action", "sg-captcha"];
/// Those of caches that keep whole replies. An application may report on its own in another.
const CACHE_HEADERS: &[&str] = &[
    "cache-status",
    "cdn-cache",
    "cf-cache-status",
    "x-cache",
    "x-cache-status",
    "x-fastcgi-cache",
    "x-hcdn-cache-status",
    "x-litespeed-cache",
    "x-nginx-cache",
    "x-proxy-cache",
    "x-sucuri-cache",
    "x-varnish-cache",
    "x-vercel-cache",
];
const HITS: &[&str] = &["hit", "tcp_hit", "tcp_mem_hit"];

/// Each shows that the script did not run. A vote is then sent again, so a wrong guess pays its
/// player six times. Add only what no working script would answer: any other page is a suspect.
const SURE_SIGNS: &[(Code, Sign)] = &[
    (Code::ScriptSource, Sign::StartsWith(&["<?", "<%", "#!/", "import cgi", "from flask "])),
    (
        Code::ScriptSource,
        Sign::Php(&["$_get", "$_post", "$_request", "php://input", "filter_input"]),
    ),
    (Code::BotChallenge, Sign::Header(CHALLENGE_HEADERS, &["challenge", "captcha"])),
    (Code::BotChallenge, Sign::Contains("imunify360 bot-protection")),
    (Code::BotChallenge, Sign::ShortPage(&["imunify360"])),
    (Code::BotChallenge, Sign::ShortPage(&["one moment, please", "is being verified"])),
    (Code::BotChallenge, Sign::ShortPage(&["sgcaptcha", "refresh"])),
    (Code::BotChallenge, Sign::ShortPage(&["<title>just a moment", "challenge-platform"])),
    (Code::BotChallenge, Sign::BlankPage(&["_incapsula_resource"])),
    (Code::ScriptNotRun, Sign::BlankPage(&["document.cookie", "__test"])),
    (Code::ScriptNotRun, Sign::BlankPage(&["document.cookie", "location.reload"])),
    (Code::CachedReply, Sign::Header(CACHE_HEADERS, HITS)),
];

/// As much of a reply as can show what it is.
#[derive(Clone, Copy)]
pub struct Seen<'a> {
    /// Those for which [`is_telling_header`] holds, in lower case.
    pub headers: &'a [(String, String)],
    pub body: &'a str,
    pub took: Duration,
    /// Only a success of a GET counts as a cache's.
    pub may_be_cached: bool,
    /// What a player has typed. A script may repeat it, and that must forge no sign.
    pub typed: &'a [&'a str],
}

/// Whether a reply must keep this header for [`impostor`].
pub fn is_telling_header(name: &str) -> bool {
    let is = |known: &str| known.eq_ignore_ascii_case(name);
    let has_cache = name.as_bytes().windows(5).any(|part| part.eq_ignore_ascii_case(b"cache"));
    (has_cache && !is("cache-control")) || is("age") || CHALLENGE_HEADERS.iter().any(|it| is(it))
}

/// What has answered in place of the script. That is certain, unless its code [is a suspect's](Code::is_suspect).
pub fn impostor(seen: &Seen<'_>) -> Option<Code> {
    if seen.body.is_empty() && seen.headers.is_empty() {
        return None;
    }
    let body = without_xml_tags(seen.body);
    let typed = seen.typed.concat().to_lowercase();
    let has = |word: &&str| {
        // A script may trim or unescape a name, so one letter of markup in it is enough.
        let telling_part = if word.starts_with(['<', '#']) { &word[..1] } else { word };
        body.contains(word) && !typed.contains(telling_part.trim())
    };
    let is_there = |sign: &Sign| match sign {
        Sign::Header(names, words) => seen.has_header(|name| names.contains(&name), words),
        Sign::StartsWith(starts) => starts.iter().any(|it| body.starts_with(it) && has(it)),
        Sign::Php(words) => has(&"<?") && words.iter().any(has),
        Sign::Contains(words) => has(words),
        Sign::ShortPage(words) => {
            words.iter().all(has) && is_page(&body) && text_length(&body) <= MAX_TEXT_OF_SHORT_PAGE
        }
        Sign::BlankPage(words) => {
            words.iter().all(has) && is_page(&body) && text_length(&body) == 0
        }
    };
    let found = match SURE_SIGNS.iter().find(|(_, sign)| is_there(sign)) {
        Some((code, _)) => *code,
        None if has(&"<?") => Code::MayBeSource,
        None => seen.other_sign_of_cache()?,
    };
    (seen.may_be_cached || !matches!(found, Code::CachedReply | Code::MayBeCached)).then_some(found)
}

/// Whether it may have a script's passwords, whoever has put that there.
pub fn may_have_source(body: &str) -> bool {
    body.contains("<?") && without_xml_tags(body).contains("<?")
}

/// In lower case, and without the only `<?` that starts no code.
fn without_xml_tags(body: &str) -> String {
    body.trim_start().to_ascii_lowercase().replace("<?xml", "<xml")
}

/// What makes a reply prove nothing: the script may or may not have given the reward.
pub fn suspect(body: &str) -> Option<Code> {
    let has_error = |kind: &&str| {
        let rests = body.split(*kind).skip(1);
        rests.map(|rest| rest.trim_start_matches("</b>")).any(|rest| rest.starts_with(':'))
    };
    if ["Fatal error", "able fatal error", "Parse error"].iter().any(has_error) {
        return Some(Code::ScriptCrashed);
    }
    is_page(&body.trim_start().to_ascii_lowercase()).then_some(Code::WebPage)
}

/// For a body in lower case. A notice of PHP's has tags too, but none of these.
pub(super) fn is_page(body: &str) -> bool {
    const TAGS: [&str; 6] = ["<!doctype html", "<html", "<head>", "<body", "<title", "<script"];
    let redirects = body.contains("<meta ") && body.contains("refresh");
    let is_json = body.starts_with(['{', '[']) && body.trim_end().ends_with(['}', ']']);
    !is_json && (redirects || TAGS.iter().any(|tag| body.contains(tag)))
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
    fn has_header(&self, is_named: impl Fn(&str) -> bool, words: &[&str]) -> bool {
        let named = self.headers.iter().filter(|(name, _)| is_named(name));
        let mut found = named.flat_map(|(_, value)| value.split([' ', ',', ';']));
        found.any(|word| words.contains(&word))
    }

    fn other_sign_of_cache(&self) -> Option<Code> {
        // A cache may give an old reply, and pass the request on all the same.
        if self.has_header(|_| true, &["stale", "updating"]) || self.has_header(|_| true, HITS) {
            return Some(Code::MayBeCached);
        }
        // Where a cache says what it has done, that counts: with a wrong clock, a new reply has an age too.
        let has_status =
            self.headers.iter().any(|(name, _)| CACHE_HEADERS.contains(&name.as_str()));
        let (_, seconds) = self.headers.iter().find(|(name, _)| name == "age" && !has_status)?;
        let age = Duration::from_secs(seconds.parse().ok()?);
        (age > self.took + AGE_ROUNDING).then_some(Code::CachedReply)
    }
}

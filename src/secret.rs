//! Keeps secrets out of everything that is shown or stored.

use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use ring::rand::{SecureRandom, SystemRandom};
use secrecy::{ExposeSecret, SecretString};
use url::{Position, Url};

pub const MASK: &str = "***";

/// A value shorter than this, from a URL or a header, is too common to be hunted for in a reply.
const MIN_TOKEN_LENGTH: usize = 5;

/// Whether to read the files and variables that hold secrets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Secrets {
    Read,
    /// For commands that sign nothing. A secret's file or variable is taken to be there.
    Skip,
}

/// A URL that may hold a password or a token. It prints masked.
#[derive(Clone, PartialEq, Eq)]
pub struct SecretUrl(pub Url);

impl SecretUrl {
    /// The parts that are masked, as a receiver might echo them.
    pub fn tokens(&self) -> Vec<String> {
        let url = &self.0;
        let segments = segments(url).filter(|(_, is_shown)| !is_shown).map(|(segment, _)| segment);
        let query = url.query().unwrap_or_default().split('&');
        let values = query.map(|pair| pair.split_once('=').map_or(pair, |(_, value)| value));
        let parts = segments.chain(values).chain([url.username()]).filter(|part| is_token(part));
        let decoded = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let parts = parts.filter(|part| !is_vote_placeholder(&decoded(part)));
        parts.chain(url.password()).flat_map(|part| [part.to_owned(), decoded(part)]).collect()
    }
}

/// The URL's login, as Basic authentication sends it.
pub fn basic_credentials(url: &Url) -> Option<String> {
    if url.username().is_empty() && url.password().is_none() {
        return None;
    }
    let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    Some(BASE64_STANDARD.encode(percent_decode_str(&pair).collect::<Vec<_>>()))
}

pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the kernel has a random source");
    bytes
}

pub fn is_token(value: &str) -> bool {
    value.len() >= MIN_TOKEN_LENGTH
}

/// Each segment of the path, and whether it may be shown.
fn segments(url: &Url) -> impl Iterator<Item = (&str, bool)> {
    let all: Vec<_> = url.path().split('/').skip(1).collect();
    // Discord's form: whatever follows `webhooks/NUMBER` is the token.
    let is_webhook = |pair: &[&str]| pair[0] == "webhooks" && pair[1].parse::<u64>().is_ok();
    let token_at = all.windows(2).position(is_webhook).map(|place| place + 2);
    all.into_iter()
        .enumerate()
        .map(move |(place, segment)| (segment, is_plain(segment) && Some(place) != token_at))
}

/// Whether a path segment reads as a name (`api`, `v1`, `vote-callback.php`) and not as a token.
fn is_plain(segment: &str) -> bool {
    let wordy = segment.bytes().all(|b| b.is_ascii_lowercase() || b"-_.".contains(&b));
    let script = [".php", ".asp", ".aspx", ".cgi"].iter().any(|end| segment.ends_with(end));
    !is_token(segment) || (wordy && segment.len() <= if script { 24 } else { 10 })
}

/// Such as `{username}` or `{extra.ip}`. A token that was left in braces has other characters, or more.
fn is_vote_placeholder(text: &str) -> bool {
    let name = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
    name.is_some_and(|name| {
        name.len() <= 20 && name.bytes().all(|b| b.is_ascii_lowercase() || b"_.".contains(&b))
    })
}

impl serde::Serialize for SecretUrl {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl fmt::Display for SecretUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let url = &self.0;
        write!(f, "{}://", url.scheme())?;
        if !url.username().is_empty() || url.password().is_some() {
            write!(f, "{MASK}@")?;
        }
        f.write_str(&url[Position::BeforeHost..Position::AfterPort])?;
        for (segment, is_shown) in segments(url) {
            let decoded = percent_decode_str(segment).decode_utf8_lossy();
            if is_vote_placeholder(&decoded) {
                write!(f, "/{decoded}")?;
            } else {
                write!(f, "/{}", if is_shown { segment } else { MASK })?;
            }
        }
        for (index, pair) in url.query().iter().flat_map(|query| query.split('&')).enumerate() {
            f.write_str(if index == 0 { "?" } else { "&" })?;
            match pair.split_once('=') {
                Some((_, value)) if is_vote_placeholder(value) => f.write_str(pair)?,
                Some((name, value)) if !value.trim_matches('=').is_empty() => {
                    write!(f, "{name}={MASK}")?
                }
                _ => f.write_str(MASK)?,
            }
        }
        Ok(())
    }
}

impl fmt::Debug for SecretUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Masks some secrets in others' text, also where they were escaped for a URL, JSON or HTML.
#[derive(Debug)]
pub struct Masker(Box<[SecretString]>);

impl Masker {
    pub fn new(secrets: &[String]) -> Self {
        let mut forms: Vec<_> =
            secrets.iter().filter(|s| !s.is_empty()).flat_map(|s| spellings(s)).collect();
        // Longest first, so that a secret inside another leaves nothing of the longer one.
        forms.sort_by(|a, b| (b.len(), b).cmp(&(a.len(), a)));
        forms.dedup();
        Self(forms.into_iter().map(Into::into).collect())
    }

    pub fn mask(&self, text: &str) -> String {
        self.0.iter().map(ExposeSecret::expose_secret).fold(text.to_owned(), |text, form| {
            if text.contains(form) { text.replace(form, MASK) } else { text }
        })
    }
}

fn spellings(secret: &str) -> Vec<String> {
    if secret.bytes().all(|b| b.is_ascii_alphanumeric()) {
        return vec![secret.to_owned()];
    }
    let json = secret.replace('\\', "\\\\").replace('"', "\\\"");
    let ascii_json = json.encode_utf16().map(|unit| match u8::try_from(unit) {
        Ok(byte) if byte.is_ascii() => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    });
    let ascii_json: String = ascii_json.collect();
    let html = secret.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let form: String = url::form_urlencoded::byte_serialize(secret.as_bytes()).collect();
    vec![
        secret.to_owned(),
        utf8_percent_encode(secret, NON_ALPHANUMERIC).to_string(),
        crate::text::url_encode(secret),
        form.replace('+', "%20"),
        form.replace('+', "%20").replace("%2F", "/"),
        form,
        ascii_json.replace('/', "\\/"),
        ascii_json,
        json,
        html.replace('"', "&quot;"),
        html,
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(text: &str) -> SecretUrl {
        SecretUrl(text.parse().unwrap())
    }

    #[test]
    fn a_url_prints_without_its_tokens() {
        let hook = url(
            "https://me:pw@h.example:8443/api/v1/T0k3n-x/vote-callback.php?key=abcdef&bare#frag",
        );
        assert_eq!(
            hook.to_string(),
            "https://***@h.example:8443/api/v1/***/vote-callback.php?key=***&***"
        );
        assert_eq!(Masker::new(&hook.tokens()).mask("pw T0k3n-x abcdef api"), "*** *** *** api");
    }

    #[test]
    fn an_echo_is_masked_however_it_was_escaped() {
        let echo =
            r#"a/b+é <"> | a\/b+\u00e9 <\"> | a%2Fb%2B%C3%A9+%3C%22%3E | a/b+é &lt;&quot;&gt;"#;
        assert_eq!(Masker::new(&[r#"a/b+é <">"#.to_owned()]).mask(echo), "*** | *** | *** | ***");
    }
}

//! Reads a reply's status line and headers, and decides where its body ends. No I/O.

use super::body::BodyFormat;
use crate::delivery::diagnosis::signs::is_telling_header;
use crate::protocol::Reply;

const MAX_HEADERS: usize = 100;

/// Where a reply's body ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Length(usize),
    Chunked,
    UntilClose,
    /// The headers contradict each other or cannot be read. The body is at most this long.
    Unclear(usize),
}

pub struct Head {
    /// All but the body.
    pub reply: Reply,
    pub framing: Framing,
    pub format: BodyFormat,
    /// The receiver keeps the connection open, and nothing suggests bytes beyond the body's end.
    pub allows_reuse: bool,
}

impl Head {
    /// For headers that cannot be read. The status counts all the same.
    pub fn unusable(reply: Reply, framing: Framing) -> Self {
        Self { reply, framing, format: BodyFormat::default(), allows_reuse: false }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum StatusLine {
    Status(u16),
    Incomplete,
    NotHttp,
}

pub fn status_line(bytes: &[u8]) -> StatusLine {
    const START: &[u8] = b"HTTP/";
    let bytes = bytes.trim_ascii_start();
    if !bytes.iter().zip(START).all(|(found, expected)| found.eq_ignore_ascii_case(expected)) {
        return StatusLine::NotHttp;
    }
    let Some(end) = bytes.iter().position(|byte| matches!(byte, b'\r' | b'\n')) else {
        return StatusLine::Incomplete;
    };
    let mut words = bytes[..end].split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    match words.nth(1).and_then(|word| str::from_utf8(word).ok()?.parse().ok()) {
        Some(status @ 100..=999) => StatusLine::Status(status),
        _ => StatusLine::NotHttp,
    }
}

/// The length of the head, once its empty line is there. The search starts near `searched`.
pub fn length(bytes: &[u8], searched: usize) -> Option<usize> {
    (searched.saturating_sub(2)..bytes.len()).find_map(|at| match bytes[at..] {
        [b'\n', b'\n', ..] => Some(at + 2),
        [b'\n', b'\r', b'\n', ..] => Some(at + 3),
        _ => None,
    })
}

/// `bytes` is a whole head, whose status line says `status`.
pub fn parse(status: u16, bytes: &[u8]) -> Head {
    let mut reply = Reply { status, ..Reply::default() };
    let mut slots = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut parsed = httparse::Response::new(&mut slots);
    let result = httparse::ParserConfig::default()
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true)
        .allow_multiple_spaces_in_response_status_delimiters(true)
        .ignore_invalid_headers_in_responses(true)
        .parse_response(&mut parsed, bytes);
    if !result.is_ok_and(|progress| progress.is_complete()) {
        reply.flaw = Some(match result {
            Err(httparse::Error::TooManyHeaders) => "the reply has more than 100 headers",
            _ => "the reply's headers cannot be read",
        });
        return Head::unusable(reply, Framing::Unclear(usize::MAX));
    }

    let headers = Headers(parsed.headers);
    reply.location = headers.text("location");
    reply.retry_after = headers.text("retry-after");
    reply.date = headers.text("date");
    let lower_case = |name| headers.text(name).unwrap_or_default().trim().to_ascii_lowercase();
    reply.rate_limit.reset_after = headers.text("x-ratelimit-reset-after");
    reply.rate_limit.is_used_up = lower_case("x-ratelimit-remaining") == "0";
    reply.rate_limit.is_global = status == 429
        && (lower_case("x-ratelimit-global") == "true"
            || lower_case("x-ratelimit-scope") == "global");
    for header in headers.0.iter().filter(|header| is_telling_header(header.name)) {
        let value = String::from_utf8_lossy(header.value).trim().to_ascii_lowercase();
        reply.telling_headers.push((header.name.to_ascii_lowercase(), value));
    }
    reply.asks_for_login = status == 401
        && ["basic", "digest", "ntlm", "negotiate"]
            .iter()
            .any(|scheme| lower_case("www-authenticate").starts_with(scheme));
    let format = BodyFormat {
        content_type: lower_case("content-type"),
        content_encoding: lower_case("content-encoding"),
    };
    let stated = stated_framing(&headers);
    if let Framing::Unclear(_) = stated {
        reply.flaw = Some("the reply's Content-Length is not one whole number");
    }
    let connection_has =
        |word: &[u8]| headers.items("connection").any(|item| item.eq_ignore_ascii_case(word));
    let stays_open =
        !connection_has(b"close") && (parsed.version == Some(1) || connection_has(b"keep-alive"));
    // A script that sets 204 and then prints sends a body all the same, perhaps a moment later.
    let (framing, is_certain) = match (status, stated) {
        (101, _) => (Framing::Length(0), false),
        (204 | 304, Framing::UntilClose | Framing::Length(0)) => (Framing::Length(0), true),
        (204 | 304, _) => (Framing::Length(0), false),
        (_, Framing::Chunked) => (stated, headers.items("content-length").next().is_none()),
        (_, Framing::Length(_)) => (stated, true),
        (_, Framing::UntilClose | Framing::Unclear(_)) => (stated, false),
    };
    Head { reply, framing, format, allows_reuse: stays_open && is_certain }
}

fn stated_framing(headers: &Headers<'_>) -> Framing {
    match headers.items("transfer-encoding").last() {
        Some(coding) if coding.eq_ignore_ascii_case(b"chunked") => return Framing::Chunked,
        Some(_) => return Framing::UntilClose,
        None => {}
    }
    let number = |item| str::from_utf8(item).ok()?.parse::<usize>().ok();
    let Some(lengths) = headers.items("content-length").map(number).collect::<Option<Vec<_>>>()
    else {
        return Framing::Unclear(usize::MAX);
    };
    match (lengths.iter().min(), lengths.iter().max()) {
        (Some(least), Some(most)) if least == most => Framing::Length(*most),
        (_, Some(most)) => Framing::Unclear(*most),
        (_, None) => Framing::UntilClose,
    }
}

struct Headers<'a>(&'a [httparse::Header<'a>]);

impl Headers<'_> {
    fn values(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        let named = self.0.iter().filter(move |header| header.name.eq_ignore_ascii_case(name));
        named.map(|header| header.value)
    }

    /// The items of a header that is a list.
    fn items(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        self.values(name).flat_map(|list| list.split(|byte| *byte == b',')).map(<[u8]>::trim_ascii)
    }

    fn text(&self, name: &str) -> Option<String> {
        self.values(name).next().map(|value| String::from_utf8_lossy(value).into_owned())
    }
}

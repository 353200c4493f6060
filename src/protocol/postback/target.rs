//! Placeholders in the path and the query of a postback's URL. No value can change its host.

use url::{Position, Url};

use crate::protocol::key::{BadValue, Mistake, URL, Values};
use crate::protocol::template;
use crate::text::url_encode;

/// The URL as it was typed, since parsing it would encode the braces in its path.
struct TypedUrl<'a> {
    origin: &'a str,
    path: &'a str,
    /// With its `?`.
    query: &'a str,
}

impl<'a> TypedUrl<'a> {
    fn of(values: &'a Values) -> Option<Self> {
        let text = values.secret(&URL)?.split('#').next()?;
        let (before_query, query) = text.split_at(text.find('?').unwrap_or(text.len()));
        let host_at = before_query.find("://")? + "://".len();
        let path_at = before_query[host_at..].find(['/', '\\']).map(|at| host_at + at);
        let (origin, path) = before_query.split_at(path_at.unwrap_or(before_query.len()));
        Some(Self { origin, path, query })
    }
}

pub fn placeholders(values: &Values) -> impl Iterator<Item = &str> {
    TypedUrl::of(values).into_iter().flat_map(|url| [url.path, url.query]).flat_map(template::names)
}

pub fn has_placeholder_in_path(values: &Values) -> bool {
    TypedUrl::of(values).is_some_and(|url| url.path.contains('{'))
}

/// Its words quote nothing, since a URL may have a token.
pub fn mistake<'a>(values: &'a Values, more: &[&str]) -> Option<Mistake<'a>> {
    let TypedUrl { origin, path, query } = TypedUrl::of(values)?;
    let (what, hint) = if template::names(origin).next().is_some() {
        ("has a placeholder before its path", "they work only in the path and the query")
    } else if [path, query].iter().any(|part| template::check(part, more).is_err()) {
        (
            "has text in braces that is no placeholder",
            "check its spelling, define it in `hashes`, or write real braces as %7B and %7D",
        )
    } else {
        return None;
    };
    let bad = BadValue { what: what.into(), hint: hint.into() };
    Some(Mistake { key: &URL, text: values.secret(&URL)?, bad })
}

/// `value` gives `None` for a name that is no placeholder, which is sent as it stands.
fn fill(text: &str, value: &impl Fn(&str) -> Option<String>) -> String {
    template::fill(text, |name| value(name).map_or(format!("{{{name}}}"), |it| url_encode(&it)))
}

/// A server reads `.` and `..` in a path as another folder, however they are encoded.
pub fn leaves_its_folder(values: &Values, value: &impl Fn(&str) -> Option<String>) -> bool {
    let segments = TypedUrl::of(values).into_iter().flat_map(|url| url.path.split(['/', '\\']));
    let mut filled = segments.filter(|it| it.contains('{')).map(|segment| fill(segment, value));
    // Some servers also decode a slash before they look for the file.
    filled.any(|segment| {
        segment.replace("%5C", "%2F").split("%2F").any(|part| matches!(part, "." | ".."))
    })
}

/// The path and the query, if they have a placeholder.
pub fn filled(values: &Values, value: &impl Fn(&str) -> Option<String>) -> Option<String> {
    placeholders(values).next()?;
    let TypedUrl { origin, path, query } = TypedUrl::of(values)?;
    let url = Url::parse(&[origin, &fill(path, value), &fill(query, value)].concat()).ok()?;
    Some(url[Position::BeforePath..Position::AfterQuery].to_owned())
}

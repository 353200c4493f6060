//! Reads URLs that may hold a login, and refuses those whose login would change on the way.

use percent_encoding::percent_decode_str;
use url::{Host, Url};

use crate::protocol::Wire;
use crate::secret::SecretUrl;

const MAX_URL_BYTES: usize = 8192;
const UNESCAPED_LOGIN: &str = "seems to have a # ? / or \\ in its user name or password; write them as %23 %3F %2F and %5C, and any other @ as %40";

/// The error completes "the URL ...", and quotes none of it.
pub fn web_url(text: &str) -> Result<SecretUrl, &'static str> {
    let is_web =
        |scheme: &str| ["http", "https"].iter().any(|web| web.eq_ignore_ascii_case(scheme));
    let Some((_, rest)) = text.split_once("://").filter(|(scheme, _)| is_web(scheme)) else {
        return Err("does not start with http:// or https://");
    };
    let url = match text.parse::<Url>() {
        Ok(url) => url,
        Err(_) if split_authority(rest).1.contains('@') => return Err(UNESCAPED_LOGIN),
        Err(_) => return Err("has an invalid host or port"),
    };
    if url.as_str().len() > MAX_URL_BYTES {
        return Err("is longer than 8 KiB");
    }
    if is_login_cut_short(rest, &url) {
        return Err(UNESCAPED_LOGIN);
    }
    login_flaw(text, &url).map_or(Ok(SecretUrl(url)), Err)
}

/// As [`web_url`], in the form that this contract's receivers have.
pub fn receiver_url(text: &str, wire: Wire) -> Result<SecretUrl, &'static str> {
    let Wire::Tcp { scheme, default_port, .. } = wire else { return web_url(text) };
    let (written, address) = text.split_once("://").unwrap_or((scheme, text));
    let address = address.trim_end_matches('/');
    if !written.eq_ignore_ascii_case(scheme) || address.contains(['/', '@', '?', '#', '\\']) {
        return Err("is not of the form votifier://HOST or votifier://HOST:PORT");
    }
    // Read as a web URL too, which gives each spelling of an address its one form.
    let parse = |scheme| Url::parse(&format!("{scheme}://{address}")).ok();
    let whole = || {
        Url::parse(&format!(
            "{scheme}://{}:{}",
            parse("http")?.host()?,
            parse(scheme)?.port().unwrap_or(default_port)
        ))
        .ok()
    };
    whole().map(SecretUrl).ok_or("has an invalid host or port")
}

/// Why the login in `url`, which was read from `text`, would not be sent as it was typed.
pub fn login_flaw(text: &str, url: &Url) -> Option<&'static str> {
    let login = text.rsplit_once('@').map_or("", |(before, _)| before);
    let parts = [url.username(), url.password().unwrap_or_default()];
    if parts == ["", ""] {
        None
    } else if login.contains(['\t', '\r', '\n']) {
        Some(
            "has a tab or a line break in its user name or password; remove it, or write a tab as %09",
        )
    } else if parts.iter().any(|part| percent_decode_str(part).decode_utf8().is_err()) {
        Some(
            "has a % in its user name or password that is no escape for text; write % as %25, as you would write # as %23",
        )
    } else {
        None
    }
}

pub fn host_and_port(url: &Url) -> String {
    format!(
        "{}:{}",
        url.host_str().unwrap_or_default(),
        url.port_or_known_default().unwrap_or_default()
    )
}

fn split_authority(rest: &str) -> (&str, &str) {
    rest.split_at(rest.find(['/', '?', '#', '\\']).unwrap_or(rest.len()))
}

/// `owner:12#ss@play.example.com` parses as the host `owner`, port 12. But an `@` is also
/// at home in a path or a query, as in `example.com:8443/hook?to=a@b.example`.
fn is_login_cut_short(rest: &str, url: &Url) -> bool {
    if url.fragment().is_some_and(|fragment| fragment.contains('@')) {
        return true;
    }
    let (authority, tail) = split_authority(rest);
    let Some((before, after)) = tail.rsplit_once('@') else { return false };
    let may_be_login = authority.contains([':', '@']) || before.contains(':');
    let meant_host = split_authority(after).0;
    let is_host = meant_host.contains(['.', ':']) || meant_host == "localhost";
    let is_one_word = matches!(url.host(), Some(Host::Domain(name)) if !name.contains('.') && name != "localhost");
    let is_in_first_segment = !before[1..].contains(['/', '?', '=']) && before.len() > 1;
    may_be_login && is_host && !before.contains('=') && (is_one_word || is_in_first_segment)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_is_never_changed_in_silence() {
        let logins = [
            "owner:12#ss",
            "owner:#",
            "owner:12/ss",
            "owner:12?ss",
            r"owner:12\ss",
            "owner:pa#ss",
            "owner:12/a/b",
            "j.doe:12/ss",
            "own#er:pw",
            "own/er:pw",
            "owner:p@ss#x",
            "owner:p@ss/x",
            "owner:50%ffoff",
            "ow%ffner:pw",
        ];
        for login in logins {
            let why = web_url(&format!("https://{login}@play.example.com/")).unwrap_err();
            assert!(why.contains("%23"), "{login}: {why}");
        }
        assert!(web_url("https://owner:a\tb@play.example.com/").is_err());
    }

    #[test]
    fn an_at_sign_elsewhere_and_a_clear_login_are_fine() {
        for text in [
            "https://owner:12%23ss@play.example.com/",
            "https://owner:50%off@play.example.com/",
            "https://owner:p@ss@play.example.com/",
            "https://play.example.com/a@b.example",
            "https://play.example.com:8443/@owner.name/hook",
            "https://play.example.com:8443/hook?to=a@b.example",
            "https://me:pw@play.example.com/users/a@b.example/hook",
            "http://app:8080/@owner/hook",
            "http://app:8080/hook?to=a@b.example",
        ] {
            assert!(web_url(text).is_ok(), "{text}");
        }
    }
}

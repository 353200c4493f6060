//! Reads the endpoint keys that only some contracts have.

use super::section::Section;
use crate::endpoint::validate::label;
use crate::error::{Problem, nearest};
use crate::protocol::Protocol;
use crate::protocol::options::Options;
use crate::protocol::rsa::RsaKey;
use crate::protocol::template::{VOTE_FIELDS, placeholders};

pub fn read(table: &Section<'_>, protocol: &Protocol) -> Result<Options, Problem> {
    let params_table = table.table("params")?;
    let mut params = Vec::new();
    for name in params_table.keys() {
        let text = params_table.text(name)?.unwrap_or_default();
        check_placeholders(table, "params", &text, &["secret"])?;
        params.push((name.to_owned(), text));
    }
    if protocol.options.contains(&"params") && params.is_empty() {
        return Err(table.bad(
            "params",
            "is missing",
            "name the script's parameters, such as params = { player = \"{username}\" }",
        ));
    }
    let message = table.text("message")?;
    check_placeholders(table, "message", message.as_deref().unwrap_or_default(), &[])?;
    let public_key = table.text("public_key")?.map(|text| match RsaKey::public(&text) {
        Some(key) => Ok(Box::new((text, key))),
        None => Err(table.bad(
            "public_key",
            "is not an RSA-2048 public key",
            "paste the whole text of the plugin's rsa/public.key",
        )),
    });
    Ok(Options {
        service_name: table.parsed("service_name", "one line of text", label)?,
        public_key: public_key.transpose()?,
        method: table.parsed("method", "GET or POST", |text| text.parse().ok())?,
        expect: table.text("expect")?,
        params,
        message,
    })
}

fn check_placeholders(
    table: &Section<'_>,
    key: &str,
    text: &str,
    more: &[&'static str],
) -> Result<(), Problem> {
    let known = || VOTE_FIELDS.iter().chain(more).copied();
    let Some(unknown) = placeholders(text).find(|name| !known().any(|it| it == *name)) else {
        return Ok(());
    };
    let hint = match nearest(unknown, known()) {
        Some(meant) => format!("did you mean {{{meant}}}?"),
        None => format!("the placeholders are {}", known().collect::<Vec<_>>().join(", ")),
    };
    Err(table.bad(key, format!("has the unknown placeholder {{{unknown}}}"), hint))
}

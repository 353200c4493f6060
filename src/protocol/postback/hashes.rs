//! The hashes with which a script checks that a postback is the site's.

use md5::Md5;
use ring::digest;
use sha2::{Digest, Sha256};

use crate::event::is_extra_name;
use crate::protocol::key::{BadValue, Key, Kind, Values, one_of};
use crate::protocol::{signing, template};

/// The placeholders that a postback has beside a vote's fields and its hashes.
const OWN_PLACEHOLDERS: [&str; 2] = ["secret", "player"];
const MAX_HASHES: usize = 8;

pub const HASHES: Key = Key::new(
    "hashes",
    Kind::Tables(&[
        ("algorithm", |text| one_of(&["md5", "sha1", "sha256", "hmac-sha256"], text)),
        ("of", |text| template::check(text, &OWN_PLACEHOLDERS)),
    ]),
);

pub struct Hash<'a> {
    pub name: &'a str,
    algorithm: &'a str,
    /// A text with placeholders.
    pub of: &'a str,
}

pub fn all(values: &Values) -> impl Iterator<Item = Hash<'_>> {
    values.tables(&HASHES).unwrap_or_default().iter().filter_map(|(name, texts)| match &texts[..] {
        [algorithm, of] => Some(Hash { name, algorithm, of }),
        _ => None,
    })
}

/// All that `params` and the URL may have beside a vote's fields.
pub fn placeholders(values: &Values) -> Vec<&str> {
    all(values).map(|hash| hash.name).chain(OWN_PLACEHOLDERS).collect()
}

pub fn check(values: &Values) -> Result<(), BadValue> {
    let is_usable = |name| is_extra_name(name) && !template::is_known(name, &OWN_PLACEHOLDERS);
    if let Some(hash) = all(values).find(|hash| !is_usable(hash.name)) {
        let expected = "a name of letters, digits and _ that no placeholder has, such as `sign`";
        return Err(BadValue::not(expected, hash.name));
    }
    if all(values).count() > MAX_HASHES {
        return Err(BadValue {
            what: "is too long".into(),
            hint: format!("use at most {MAX_HASHES}"),
        });
    }
    Ok(())
}

impl Hash<'_> {
    /// In lower-case hex.
    pub fn digest(&self, secret: &[u8], text: &str) -> String {
        let bytes = text.as_bytes();
        match self.algorithm {
            "md5" => hex::encode(Md5::digest(bytes)),
            "sha1" => hex::encode(digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, bytes)),
            "sha256" => hex::encode(Sha256::digest(bytes)),
            _ => hex::encode(signing::mac(secret, &[bytes])),
        }
    }
}

//! The endpoint keys that only some contracts read.

use super::rsa::RsaKey;

#[derive(Debug)]
pub struct Options {
    pub service_name: Option<String>,
    pub public_key: Option<Box<(String, RsaKey)>>,
    pub method: Option<Method>,
    /// Names, and texts with placeholders.
    pub params: Vec<(String, String)>,
    pub expect: Option<String>,
    pub message: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString)]
#[strum(serialize_all = "UPPERCASE", ascii_case_insensitive)]
pub enum Method {
    Get,
    Post,
}

impl Options {
    pub const NONE: Self = Self {
        service_name: None,
        public_key: None,
        method: None,
        params: Vec::new(),
        expect: None,
        message: None,
    };

    pub(super) fn service_name(&self) -> &str {
        self.service_name.as_deref().unwrap_or("hookhop")
    }

    pub fn uses_secret(&self) -> bool {
        self.params.iter().any(|(_, text)| text.contains("{secret}"))
    }
}

/// Whether a parameter's fixed text could be a key that was written in place of `{secret}`.
pub fn may_be_key(text: &str) -> bool {
    text.len() >= 8 && !text.contains('{')
}

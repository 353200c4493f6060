//! HMAC-SHA256, and the checks that every receiver makes.

use base64::engine::{GeneralPurpose, general_purpose::NO_PAD};
use base64::{Engine, alphabet};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;

use crate::time::UnixMillis;

const TOLERANCE_SECONDS: u64 = 300;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub enum SignatureError {
    Malformed,
    BadSignature,
    Stale,
}

pub fn mac(key: &[u8], parts: &[&[u8]]) -> [u8; 32] {
    let mut mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    parts.iter().for_each(|part| mac.update(part));
    mac.finalize().into_bytes().into()
}

pub fn same(expected: &str, given: &str) -> Result<(), SignatureError> {
    bool::from(expected.as_bytes().ct_eq(given.as_bytes()))
        .then_some(())
        .ok_or(SignatureError::BadSignature)
}

/// `units_per_second` is 1 for a timestamp in seconds and 1000 for one in milliseconds.
pub fn fresh(
    timestamp: &str,
    units_per_second: i64,
    now: UnixMillis,
) -> Result<(), SignatureError> {
    let seconds =
        timestamp.parse::<i64>().map_err(|_| SignatureError::Malformed)? / units_per_second;
    (seconds.abs_diff(now.seconds()) <= TOLERANCE_SECONDS)
        .then_some(())
        .ok_or(SignatureError::Stale)
}

/// The key in a Standard Webhooks secret. As in the reference libraries, spare bits may be set.
pub fn whsec_key(secret: &str) -> Option<Vec<u8>> {
    const BASE64: GeneralPurpose =
        GeneralPurpose::new(&alphabet::STANDARD, NO_PAD.with_decode_allow_trailing_bits(true));
    let secret = secret.trim();
    let encoded = secret.strip_prefix("whsec_").unwrap_or(secret).trim_end_matches('=');
    BASE64.decode(encoded).ok().filter(|key| !key.is_empty())
}

//! HMAC-SHA256, and the checks that every receiver makes.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::SignatureError;
use crate::time::UnixMillis;

const TOLERANCE_SECONDS: u64 = 300;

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

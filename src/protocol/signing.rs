//! HMAC-SHA256, and the checks that every receiver makes.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::Forgery;
use crate::time::Millis;

const TOLERANCE_SECONDS: u64 = 300;

pub fn mac(key: &[u8], parts: &[&[u8]]) -> [u8; 32] {
    let mut mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    parts.iter().for_each(|part| mac.update(part));
    mac.finalize().into_bytes().into()
}

pub fn same(expected: &str, given: &str) -> Result<(), Forgery> {
    bool::from(expected.as_bytes().ct_eq(given.as_bytes()))
        .then_some(())
        .ok_or(Forgery::BadSignature)
}

/// `units_per_second` is 1 for a timestamp in seconds and 1000 for one in milliseconds.
pub fn fresh(timestamp: &str, units_per_second: i64, now: Millis) -> Result<(), Forgery> {
    let seconds = timestamp.parse::<i64>().map_err(|_| Forgery::Malformed)? / units_per_second;
    (seconds.abs_diff(now.seconds()) <= TOLERANCE_SECONDS).then_some(()).ok_or(Forgery::Stale)
}

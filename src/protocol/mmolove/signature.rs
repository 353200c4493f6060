//! The signature header that MMOLove's votes and referrals share.

use crate::protocol::signing::{fresh, mac, same};
use crate::protocol::{ReceivedRequest, SignatureError, SigningContext};

pub const SIGNATURE: &str = "X-MMOLove-Signature";
pub const EVENT: &str = "X-MMOLove-Event";

/// `label` goes between `v1=` and the MAC.
pub fn sign(signer: &SigningContext<'_>, label: &str, body: &str) -> String {
    let time = signer.now.seconds().to_string();
    format!("t={time},v1={}", signature(signer.key(), label, &time, body.as_bytes()))
}

pub fn verify(
    request: &ReceivedRequest<'_>,
    header: &str,
    label: &str,
    secret: &str,
) -> Result<(), SignatureError> {
    let last = |name| header.rsplit(',').find_map(|part| part.trim().strip_prefix(name));
    let (time, given) = last("t=").zip(last("v1=")).ok_or(SignatureError::Malformed)?;
    if !given.starts_with(label) {
        return Err(SignatureError::Malformed);
    }
    same(&signature(secret.as_bytes(), label, time, request.body), given)?;
    fresh(time, 1, request.now)
}

fn signature(key: &[u8], label: &str, time: &str, body: &[u8]) -> String {
    format!("{label}{}", hex::encode(mac(key, &[time.as_bytes(), b".", body])))
}

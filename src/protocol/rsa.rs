//! RSA-2048 with PKCS #1 v1.5 padding, which version 1 of Votifier needs, over crypto-bigint.
//!
//! ring cannot encrypt with RSA. The `rsa` crate would add key generation and signatures to the
//! build, where the daemon needs one exponentiation with a public key and holds no private one. It
//! also refuses exponents over 33 bits, which a stored endpoint's key may have.

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use crypto_bigint::modular::{FixedMontyForm, FixedMontyParams};
use crypto_bigint::{Odd, U2048};
use x509_cert::der::Decode;
use x509_cert::der::asn1::{AnyRef, UintRef};
use x509_cert::spki::SubjectPublicKeyInfoRef;

use crate::secret::random_bytes;

pub const BLOCK_BYTES: usize = 256;
pub const MAX_MESSAGE_BYTES: usize = BLOCK_BYTES - 11;

#[derive(Debug)]
pub struct RsaKey {
    modulus: Odd<U2048>,
    exponent: U2048,
}

/// With or without PEM's lines around it.
fn der_of(text: &str) -> Option<Vec<u8>> {
    let base64: String = text
        .split("-----")
        .filter(|part| !part.contains(" KEY"))
        .flat_map(str::split_whitespace)
        .collect();
    BASE64_STANDARD_NO_PAD.decode(base64.trim_end_matches('=')).ok()
}

fn number(integer: &UintRef<'_>) -> Option<U2048> {
    let bytes = integer.as_bytes();
    Some(U2048::from_be_slice(
        &[&vec![0; BLOCK_BYTES.checked_sub(bytes.len())?][..], bytes].concat(),
    ))
}

impl RsaKey {
    /// From an X.509 SubjectPublicKeyInfo, as in Votifier's `public.key`.
    pub fn public(text: &str) -> Option<Self> {
        let der = der_of(text)?;
        let info = SubjectPublicKeyInfoRef::from_der(&der).ok()?;
        let numbers = Vec::<UintRef<'_>>::from_der(info.subject_public_key.as_bytes()?).ok()?;
        Self::new(numbers.first()?, numbers.get(1)?)
            .filter(|key| (2..=64).contains(&key.exponent.bit_width()))
    }

    /// From PKCS #8, as in Votifier's `private.key`.
    pub fn private(text: &str) -> Option<Self> {
        let der = der_of(text)?;
        let parts = Vec::<AnyRef<'_>>::from_der(&der).ok()?;
        let numbers = Vec::<UintRef<'_>>::from_der(parts.get(2)?.value()).ok()?;
        Self::new(numbers.get(1)?, numbers.get(3)?)
    }

    fn new(modulus: &UintRef<'_>, exponent: &UintRef<'_>) -> Option<Self> {
        let modulus = number(modulus).filter(|_| modulus.as_bytes().len() == BLOCK_BYTES)?;
        Some(Self { modulus: Odd::new(modulus).into_option()?, exponent: number(exponent)? })
    }

    fn apply(&self, block: &[u8; BLOCK_BYTES]) -> Vec<u8> {
        let base = FixedMontyForm::new(
            &U2048::from_be_slice(block),
            &FixedMontyParams::new_vartime(self.modulus),
        );
        base.pow_bounded_exp(&self.exponent, self.exponent.bit_width())
            .retrieve()
            .to_be_bytes()
            .to_vec()
    }

    /// Each call gives other bytes. `None` if the message is too long.
    pub fn encrypt(&self, message: &[u8]) -> Option<Vec<u8>> {
        let padding = MAX_MESSAGE_BYTES.checked_sub(message.len())? + 8;
        let not_zero =
            std::iter::repeat_with(random_bytes::<BLOCK_BYTES>).flatten().filter(|byte| *byte != 0);
        let block: Vec<_> = [0, 2]
            .into_iter()
            .chain(not_zero.take(padding))
            .chain([0])
            .chain(message.iter().copied())
            .collect();
        Some(self.apply(block.as_array()?))
    }

    /// Only for `hookhop receive`: its timing shows whether the padding was right.
    pub fn decrypt(&self, block: &[u8; BLOCK_BYTES]) -> Option<Vec<u8>> {
        self.apply(block).strip_prefix(&[0, 2])?.splitn(2, |byte| *byte == 0).nth(1).map(Vec::from)
    }
}

//! Encrypts an endpoint's settings with ChaCha20-Poly1305, bound to its name.

use std::io::Read;
use std::path::Path;

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use sha2::{Digest, Sha256};

use crate::error::Problem;
use crate::secret::random_bytes;

const MIN_KEY_BYTES: usize = 32;
const MAX_KEY_BYTES: u64 = 4096;

pub struct Cipher {
    key: LessSafeKey,
    fingerprints: ring::hmac::Key,
}

impl Cipher {
    pub fn from_file(path: &Path) -> Result<Self, Problem> {
        Self::new(&Self::read_key(path)?)
    }

    pub fn read_key(path: &Path) -> Result<Vec<u8>, Problem> {
        let unusable = |why: &dyn std::fmt::Display| {
            Problem::config(
                format!(
                    "`registry.key_file` names {}, which cannot be used: {why}",
                    path.display()
                ),
                "name the registry's key; for a new registry, make one with `openssl rand -hex 32`",
            )
        };
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(MAX_KEY_BYTES).read_to_end(&mut bytes))
            .map_err(|error| unusable(&error))?;
        // An editor may add a line break, or save the text in another encoding.
        let text = crate::text::decode(&bytes).ok().filter(|text| text.is_ascii());
        let key = text.as_ref().map_or(&bytes[..], |text| text.trim().as_bytes());
        if key.len() < MIN_KEY_BYTES {
            return Err(unusable(&"it is shorter than 32 bytes"));
        }
        Ok(key.to_vec())
    }

    pub fn new(key: &[u8]) -> Result<Self, Problem> {
        let fingerprints =
            ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &[b"fingerprint", key].concat());
        let key = UnboundKey::new(&CHACHA20_POLY1305, &Sha256::digest(key))
            .map_err(|_| Problem::new("the key cannot be used", "make another"))?;
        Ok(Self { key: LessSafeKey::new(key), fingerprints })
    }

    pub fn seal(&self, name: &str, mut bytes: Vec<u8>) -> Vec<u8> {
        let nonce = random_bytes::<NONCE_LEN>();
        self.key
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(name),
                &mut bytes,
            )
            .expect("settings are far below the cipher's limit");
        [&nonce[..], &bytes].concat()
    }

    /// Whether this is the key that made a registry's `key_check`.
    pub fn has_sealed(&self, key_check: &[u8]) -> bool {
        self.open("", key_check).is_some()
    }

    /// Equal for equal texts, and says nothing of them to whoever lacks the key.
    pub fn fingerprint(&self, text: &[u8]) -> String {
        hex::encode(ring::hmac::sign(&self.fingerprints, text))
    }

    pub fn open(&self, name: &str, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, bytes) = sealed.split_first_chunk()?;
        let mut bytes = bytes.to_vec();
        Some(
            self.key
                .open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(name), &mut bytes)
                .ok()?
                .to_vec(),
        )
    }
}

//! The cryptography for TLS: ring's, and signatures on P-521, which ring lacks.

use std::sync::{Arc, LazyLock};

use p521::ecdsa::signature::Verifier;
use p521::ecdsa::{Signature, VerifyingKey};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{
    AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm, alg_id,
};
use rustls::{NamedGroup, SignatureScheme};

pub static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    const P521: &[&dyn SignatureVerificationAlgorithm] = &[&EcdsaP521];
    #[expect(deprecated, reason = "it lacks post-quantum key exchange, but builds quickly")]
    let mut provider = rustls::crypto::ring::default_provider();
    // The first group's key is made for each handshake, and P-384's takes ten times as long.
    provider.kx_groups.sort_by_key(|group| {
        (group.name() != NamedGroup::X25519, group.name() != NamedGroup::secp256r1)
    });
    let of_ring = provider.signature_verification_algorithms;
    provider.signature_verification_algorithms = WebPkiSupportedAlgorithms {
        all: [of_ring.all, P521].concat().leak(),
        mapping: [of_ring.mapping, &[(SignatureScheme::ECDSA_NISTP521_SHA512, P521)]]
            .concat()
            .leak(),
    };
    Arc::new(provider)
});

#[derive(Debug)]
struct EcdsaP521;

impl SignatureVerificationAlgorithm for EcdsaP521 {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let verify = || {
            VerifyingKey::from_sec1_bytes(key)?.verify(message, &Signature::from_der(signature)?)
        };
        verify().map_err(|_| InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        alg_id::ECDSA_P521
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        alg_id::ECDSA_SHA512
    }
}

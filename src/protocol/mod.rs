//! The wire contracts, one in each file: how to build a request, judge a reply and verify a
//! signature. There is no I/O here. A new contract is one file and one line in `ALL`.

mod bluvo;
mod contract;
mod mmolove;
mod referral;
mod reward;
mod reward_get;
mod signing;
mod standard_webhooks;
#[cfg(test)]
mod tests;
mod xenforo;

pub use contract::{
    Content, EventKinds, Protocol, ReceivedRequest, Reply, Request, SecretUse, SigningContext,
};
pub use signing::SignatureError;

pub static ALL: &[&Protocol] = &[
    &reward::PROTOCOL,
    &reward_get::PROTOCOL,
    &referral::PROTOCOL,
    &bluvo::PROTOCOL,
    &xenforo::PROTOCOL,
    &standard_webhooks::PROTOCOL,
];

pub fn named(name: &str) -> Option<&'static Protocol> {
    ALL.iter().copied().find(|protocol| protocol.name == name)
}

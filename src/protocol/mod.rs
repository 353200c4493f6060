//! The wire contracts, one in each file or folder: how to build a request, judge a reply and verify a
//! signature. `proof` has the last word on every request. There is no I/O here.
//! A new contract is one file and one line in `ALL`.

mod bluvo;
pub mod claim;
mod contract;
mod discord;
pub mod expect;
pub mod key;
mod mmolove;
mod postback;
pub mod proof;
pub mod rsa;
mod signing;
mod standard_webhooks;
pub mod template;
#[cfg(test)]
mod tests;
pub mod vote;
pub mod votifier;
pub mod votifier_v1;
mod xenforo;

pub use contract::{
    BodyWait, Content, EventKinds, Greeting, NotSent, Protocol, ReceivedRequest, Reply, Request,
    SecretUse, SigningContext, Wire,
};
pub use signing::SignatureError;

pub static ALL: &[&Protocol] = &[
    &mmolove::reward::PROTOCOL,
    &mmolove::reward_get::PROTOCOL,
    &mmolove::referral::PROTOCOL,
    &bluvo::PROTOCOL,
    &xenforo::PROTOCOL,
    &standard_webhooks::PROTOCOL,
    &votifier::PROTOCOL,
    &votifier_v1::PROTOCOL,
    &discord::PROTOCOL,
    &postback::PROTOCOL,
    &claim::PROTOCOL,
];

pub fn named(name: &str) -> Option<&'static Protocol> {
    ALL.iter().copied().find(|protocol| protocol.name == name)
}

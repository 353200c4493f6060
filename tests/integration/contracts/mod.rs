//! What each contract sends, and how it reads the reply.

mod discord;
mod extra_fields;
mod general;
mod postback;
mod referral;
mod reward;
mod votifier;

//! What a transaction keeps about endpoints: their pauses, their outages, and whose they are.

mod expected;
mod handover;
mod outages;
mod pauses;

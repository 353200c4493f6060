//! What a transaction keeps about endpoints: their pauses, their outages, their catching up, and whose they are.

mod catch_up;
mod expected;
mod handover;
mod outages;
mod pauses;

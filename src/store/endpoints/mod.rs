//! What a transaction keeps about endpoints: their pauses, their outages, their catching up, and whose they are.

mod expected;
mod pauses;

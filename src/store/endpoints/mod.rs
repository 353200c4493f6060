//! What a transaction keeps about endpoints: their pauses, and the kinds of event that they have taken.

mod expected;
mod pauses;

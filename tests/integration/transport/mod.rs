//! Connections to receivers, their replies, and what we say of a failure.

mod diagnosis;
mod guard;
mod replies;

//! Servers that ask for their votes.

mod access;
mod calls;
mod durability;
mod routes;
mod settings;

//! What servers and their owners do: an owner through a link to the portal, and a server with its key.

pub mod claims;
mod edit_rules;
mod limits;
pub mod links;
pub mod owner;

//! What the daemon serves over HTTP: `admin` for the operator and the site, and `portal` for server
//! owners. The other files are what they share, and `server` bounds connections and slow clients.

pub mod admin;
mod assets;
mod claim;
mod error;
mod leader_only;
mod listing;
pub mod portal;
mod request;
pub mod server;

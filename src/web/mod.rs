//! What the daemon serves over HTTP. `server` bounds connections and slow clients, and `admin` is
//! the operator's listener: health, metrics, the page and its JSON API.

pub mod admin;
pub mod server;

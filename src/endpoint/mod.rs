//! What an endpoint is, the rules for its values, and which endpoints an event goes to. There is no
//! I/O here: `config` reads the values, from files or from the API's JSON, and hands them over.

pub mod keys;
mod masked;
mod offers;
mod routing;
mod settings;
pub mod url;
pub mod validate;

pub use masked::plain_json;
pub use routing::Endpoints;
pub use settings::{DefinedIn, Endpoint};

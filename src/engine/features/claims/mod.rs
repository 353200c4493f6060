//! A server that cannot be reached asks for its votes instead. Each vote waits *on offer*, and gets
//! no request. `offers` follows those through pauses and changes, and `calls` answers the server.

mod calls;
pub(super) mod offers;
mod queries;

pub use queries::Offers;

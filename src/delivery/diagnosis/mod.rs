//! Says why a delivery has not arrived. `classify` gives an attempt a stable [`Code`], and `explain`
//! puts that into words for a server's owner and for the operator. Every command, page and API
//! shows this one diagnosis. `signs` says what a reply is, whatever its status.

mod classify;
mod code;
mod explain;
pub mod signs;
#[cfg(test)]
mod tests;

pub use classify::{Evidence, classify};
pub use code::Code;
pub use explain::{Diagnosis, OWN_FAULT_ADVICE, advise, diagnose};

//! The only place that opens a connection to a receiver, and that names reqwest. Each connection
//! passes the address guard, and each request has bounds of time and size.

mod algorithms;
pub mod certificate;
mod deadline;
mod endpoint_tls;
mod failure;
mod gate;
mod guard;
mod http;
mod names;
mod own_fault;
mod precheck;
mod resolver;
mod tcp;
pub mod tls;

pub use failure::Failure;
pub use gate::WriteGate;
pub use http::{HttpClient, Reuse, show_request};
pub use precheck::precheck;
pub use tcp::Greeted;

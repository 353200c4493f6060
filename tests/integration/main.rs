//! The real binary against a real RabbitMQ and real sockets. `scripts/test` installs what these need.

mod claims;
mod cluster;
mod contracts;
mod faults;
mod guarantee;
mod intake;
mod operating;
mod owners;
mod pages;
mod rewards;
mod scheduling;
mod site;
#[allow(dead_code, unused_imports, reason = "some of it is for the benchmark")]
mod support;
mod support_desk;
mod transport;

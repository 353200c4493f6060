//! Nothing is lost or repeated without cause: across kills, takeovers, upgrades and a switch.

mod ack_rule;
mod chaos;
mod instances;
mod switching;
mod upgrades;

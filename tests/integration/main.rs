//! The real binary against a real RabbitMQ and real sockets. `scripts/test` installs what these need.

mod ack_rule;
mod admin;
mod backlog;
mod broker_faults;
mod broker_setup;
mod chaos;
mod commands;
mod contracts;
mod diagnosis;
mod guard;
mod input;
mod instances;
mod lanes;
mod log_faults;
mod many_endpoints;
mod operator;
mod own_faults;
mod page;
mod portal;
mod postback_and_discord;
mod producers;
mod properties;
mod referrals;
mod registry;
mod replies;
mod service;
mod slow_receivers;
mod source_queues;
#[allow(dead_code, reason = "some of it is for the benchmark")]
mod support;
mod switching;
mod upgrades;
mod votes;
mod votifier;

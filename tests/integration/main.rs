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
mod operator;
mod own_faults;
mod page;
mod producers;
mod properties;
mod referrals;
mod replies;
mod service;
mod slow_receivers;
mod source_queues;
#[allow(dead_code, reason = "some of it is for the benchmark")]
mod support;
mod upgrades;
mod votes;

//! From a queue and a producer's bytes to deliveries.

mod event_ids;
mod messages;
mod producers;
mod properties;
mod routing;
mod source_queues;

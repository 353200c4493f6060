//! Endpoints that a site manages for its server owners.

mod handover;
mod portal;
mod registry;

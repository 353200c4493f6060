//! Endpoints that a site manages for its server owners.

mod catch_up;
mod handover;
mod headline;
mod import;
mod owed;
mod portal;
mod registry;
mod setup;

//! Endpoints that a site manages for its server owners.

mod portal;
mod registry;

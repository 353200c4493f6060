//! The portal and the operator's page, in headless Chromium.

mod frame;
mod operator_actions;
mod operator_endpoints;
mod operator_keys;
mod operator_lists;
mod recovery;
mod samples;
mod setup;

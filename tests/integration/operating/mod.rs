//! What an operator does, by command, API and page.

mod admin_api;
mod backup;
mod commands;
mod monitoring;
mod one_writer;
mod reload;
mod replay;
mod search;
mod service;
mod status;

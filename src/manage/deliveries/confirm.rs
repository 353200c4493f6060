//! Says that votes which are in doubt or unconfirmed did arrive.

use serde::Serialize;

use super::choice::{Page, Purpose};
use crate::manage::manager::{Manager, Result};

#[derive(Serialize, utoipa::ToSchema)]
pub struct Confirmed {
    confirmed: usize,
    more: bool,
    /// The `cursor` of the next call.
    next: Option<String>,
}

impl Manager {
    pub async fn confirm_page(&self, Page { chosen, next }: Page) -> Result<Confirmed> {
        let confirmed = self.change(Purpose::Confirm, chosen).await?.count;
        Ok(Confirmed { confirmed, more: next.is_some(), next })
    }
}

mod calls;
mod offers;
mod queries;

pub use queries::Offers;

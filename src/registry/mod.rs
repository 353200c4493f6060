//! The endpoints that are made through the API, in a SQLite file of their own, so that the audit log
//! holds no secret. `edit` changes them, `load` adds them to a config, and `links` are the portal's.

mod backup;
mod cipher;
mod edit;
mod error;
mod file;
mod links;
mod load;
mod merge;
mod replica;
pub mod rescue;
mod stored;
mod sync;

pub use backup::{prepare_restore, write_backup};
pub use cipher::Cipher;
pub use edit::{Current, Editor, MAX_ENDPOINTS, MAX_ENTRY_BYTES, Saved, too_many};
pub use error::lost_file;
pub use file::{Registry, Rekeyed, Revision};
pub use links::{Link, Links, Right};
pub use load::{Change, changes_to};
pub use merge::{Document, SaveMode};
pub use replica::{RegistryFormat, is_in_cluster, leave_cluster};
pub use sync::{EndpointSource, InvalidEntry, MAX_BAD_ENTRIES, SyncOptions, Synced};

//! What a command can ask for. A new action needs one line here.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::engine::features::erasure::players::Player;
use crate::manage::ImportedEndpoints;
use crate::manage::deliveries::cancel::Cancelled;
use crate::manage::deliveries::change::Outcome;
use crate::manage::deliveries::choice::{Choice, Purpose};
use crate::manage::deliveries::kept_events::KeptEvents;
use crate::manage::manager::{Manager, Result};
use crate::manage::owners::links::{LinkRequest, NewLink};
use crate::manage::pause_and_test::{PauseChange, Tested};
use crate::registry::{Document, Rekeyed, SaveMode, Saved, SyncOptions, Synced};
use crate::time::UnixMillis;

#[derive(Serialize, Deserialize)]
pub enum Request {
    Status { max_endpoints: usize },
    Reload,
    Change { user: String, change: Change },
}

/// Each line is a method of `Manager`, and becomes a `Change` and the same method of `Changes`.
macro_rules! changes {
    ($($name:ident($($argument:ident: $type:ty),*) -> $answer:ty;)*) => {
        #[derive(Serialize, Deserialize)]
        #[expect(non_camel_case_types, reason = "each has the name of its method")]
        pub enum Change {
            $($name { $($argument: $type),* },)*
        }

        impl Change {
            /// Returns the answer as JSON.
            pub async fn carry_out(self, manager: &Manager) -> Result<serde_json::Value> {
                Ok(match self {
                    $(Self::$name { $($argument),* } => serde_json::json!(manager.$name($($argument),*).await?),)*
                })
            }
        }

        pub trait Changes {
            async fn make<T: DeserializeOwned>(&self, change: Change) -> Result<T>;

            $(async fn $name(&self, $($argument: $type),*) -> Result<$answer> {
                self.make(Change::$name { $($argument),* }).await
            })*
        }
    };
}

changes! {
    change_sorted(purpose: Purpose, chosen: Vec<Choice>, at: UnixMillis) -> Outcome;
    record_replay_of_held(count: usize) -> ();
    erase(player: Player) -> usize;
    change_pause(name: String, change: PauseChange) -> bool;
    change_pause_of_name(name: String, server_id: Option<String>, change: PauseChange) -> bool;
    test(name: String) -> Tested;
    save(name: String, mode: SaveMode, settings: Document) -> Saved;
    warning_about(name: String) -> Option<String>;
    offer_kept_events(name: String, since: Option<UnixMillis>) -> KeptEvents;
    sync(entries: ImportedEndpoints, options: SyncOptions) -> Synced;
    remove(name: String) -> ();
    remove_and_cancel(name: String) -> Cancelled;
    rotate(name: String, secret: Option<String>, grace: Option<Duration>) -> String;
    rekey(key: Vec<u8>) -> Rekeyed;
    create_link(name: String, request: LinkRequest) -> NewLink;
    revoke_links(name: Option<String>) -> usize;
}

#[derive(Serialize, Deserialize)]
pub struct Answer {
    pub result: Result<serde_json::Value>,
    pub warnings: Vec<String>,
}

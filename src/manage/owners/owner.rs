//! What a server's owner may see and do through a link: its rights, its limits, and its one endpoint.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use serde::Deserialize;

use super::claims::Claims;
use super::edit_rules::{self, Scope};
use super::limits::{Limits, OwnerAction};
use crate::action::Author;
use crate::config::{Config, PortalSettings};
use crate::delivery::Reason;
use crate::endpoint::{DefinedIn, keys};
use crate::error::{Problem, Refusal, RefusalKind};
use crate::manage::deliveries::choice::{Cursor, Page, Purpose};
use crate::manage::deliveries::confirm::Confirmed;
use crate::manage::deliveries::replay::Replayed;
use crate::manage::manager::{Manager, Result, no_such_delivery};
use crate::manage::pause_and_test::{PauseChange, Tested};
use crate::mutex::locked;
use crate::registry::{Document, Editor, Link, Links, Right, SaveMode};
use crate::store::{DeliveryHistory, Filter, Order, ReaderPool};
use crate::time::UnixMillis;

/// What all owners share.
pub struct Owners {
    pub manager: Manager,
    pub claims: Arc<Claims>,
    links: Arc<Mutex<Links>>,
    limits: Arc<Mutex<Limits>>,
}

#[derive(Clone)]
pub struct Owner {
    pub link: Link,
    pub claims: Arc<Claims>,
    pub manager: Manager,
    links: Arc<Mutex<Links>>,
    limits: Arc<Mutex<Limits>>,
}

/// Which deliveries an owner's replay or confirmation takes.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Missed {
    /// Those that wait for a retry, were given up or were skipped, but none in doubt.
    #[serde(skip)]
    All,
    Owed,
    InDoubt,
    Unconfirmed,
    Unclaimed,
}

/// What a dialog has counted.
pub struct Batch {
    pub which: Missed,
    pub since: Option<UnixMillis>,
    /// It takes only what had ended by then.
    pub until: Option<UnixMillis>,
    pub cursor: Option<Cursor>,
}

impl Owners {
    pub fn new(mut manager: Manager, config: &Config) -> Arc<Self> {
        manager.author = Author::Owner;
        // Their own, so that a flood of the portal does not keep the operator waiting.
        manager.readers = ReaderPool::new(&config.audit.path, 1);
        let links = Arc::new(Links::new(&config.registry.path).into());
        let claims = Arc::new(Claims::new(manager.clone()));
        Arc::new(Self { manager, claims, links, limits: Arc::default() })
    }

    /// `None` unless the token is that of a live link.
    pub fn find(&self, token: &str) -> Result<Option<Owner>> {
        let config = self.manager.config()?;
        let link = locked(&self.links).find(token, &config)?;
        let owner = |link| Owner {
            link,
            claims: self.claims.clone(),
            manager: self.manager.clone(),
            links: self.links.clone(),
            limits: self.limits.clone(),
        };
        Ok(link.filter(|_| config.portal.is_some()).map(owner))
    }
}

impl Owner {
    /// Narrows `filter` to this endpoint, without what another server has left under its name.
    pub fn own_deliveries(&self, filter: Filter) -> Option<Filter> {
        let endpoint = &self.link.endpoint;
        let own_server = endpoint.server_id.as_ref();
        let asks_for_another = filter
            .endpoint
            .as_ref()
            .is_some_and(|name| **name != *endpoint.name)
            || filter.server_id.as_ref().zip(own_server).is_some_and(|(asked, own)| asked != own);
        (!asks_for_another).then(|| Filter {
            endpoint: Some(endpoint.name.to_string()),
            server_id: own_server.cloned().or(filter.server_id),
            since: filter.since.max(endpoint.owns_deliveries_since()),
            ..filter
        })
    }

    pub async fn history(&self, id: String) -> Result<DeliveryHistory> {
        let filter = self.own_deliveries(Filter::default()).ok_or_else(no_such_delivery)?;
        let found = self.manager.read_log(move |reader| {
            let record = reader.with_id(&id)?.filter(|record| record.endpoint == filter.endpoint);
            let Some(record) = record else { return Ok(None) };
            // The listing's own rule decides, so that the two cannot differ.
            let first = reader.deliveries(&filter, Order::After(record.seq - 1))?.next();
            let is_listed = first.transpose()?.is_some_and(|first| first.seq == record.seq);
            if is_listed { reader.history(record) } else { Ok(None) }
        });
        let mut history = found.await?.ok_or_else(no_such_delivery)?;
        history.replayable &= history.delivery.reason != Some(Reason::Cancelled);
        Ok(history)
    }

    pub async fn replay_one(&self, id: String, run: Option<u32>) -> Result<Replayed> {
        self.require(Right::Replay)?;
        let history = self.history(id).await?;
        if !history.replayable {
            let hint = "it is a test, it is being sent now, or the site has ended it";
            return Err(Refusal::conflict("this cannot be sent again", hint));
        }
        self.spend(OwnerAction::Replay, 1)?;
        self.manager.replay_named(history.delivery.id.to_string(), run).await
    }

    /// Sends one page of what has not arrived.
    pub async fn replay_missed(&self, batch: Batch) -> Result<Replayed> {
        self.require(Right::Replay)?;
        let page = self.choose(Purpose::Replay, batch).await?;
        // However long an outage was, its votes can all be sent once more.
        let repeats = page.chosen.iter().filter(|choice| choice.run > 1).count();
        self.spend(OwnerAction::ReplayedDelivery, repeats)?;
        self.manager.replay_page(page).await
    }

    /// Confirms one page of the votes that are in doubt, or of those that are unconfirmed.
    pub async fn confirm(&self, batch: Batch) -> Result<Confirmed> {
        self.require(Right::Replay)?;
        if !matches!(batch.which, Missed::InDoubt | Missed::Unconfirmed) {
            return Err(Refusal::invalid(
                "only",
                "does not say what to confirm",
                "use in_doubt or unconfirmed",
            ));
        }
        self.manager.confirm_page(self.choose(Purpose::Confirm, batch).await?).await
    }

    /// All the pages of one press cost one call of the allowance.
    async fn choose(&self, purpose: Purpose, batch: Batch) -> Result<Page> {
        if batch.cursor.is_none() {
            self.spend(OwnerAction::Replay, 1)?;
        }
        let page =
            self.manager.choose_page(purpose, self.filter_for(&batch)?, batch.cursor).await?;
        if batch.cursor.is_some() && page.chosen.is_empty() {
            self.spend(OwnerAction::Replay, 1)?;
        }
        Ok(page)
    }

    fn filter_for(&self, &Batch { which, since, until, .. }: &Batch) -> Result<Filter> {
        let all = Filter { since, until, statuses: Filter::MISSED.into(), ..Filter::default() };
        let ended_as = |reason| Filter {
            reason: Some(reason),
            statuses: Vec::new(),
            ended_until: until,
            ..all.clone()
        };
        let filter = match which {
            Missed::All => all,
            Missed::Owed => Filter { owed: true, ..all },
            Missed::InDoubt => ended_as(Reason::InDoubt),
            Missed::Unconfirmed => ended_as(Reason::Unconfirmed),
            Missed::Unclaimed => ended_as(Reason::Unclaimed),
        };
        self.own_deliveries(filter).ok_or_else(no_such_delivery)
    }

    /// With `settings`, it tries those in place of the saved ones.
    pub async fn test(&self, settings: Option<Document>) -> Result<Tested> {
        self.require(Right::Test)?;
        settings.as_ref().map_or(Ok(()), |_| self.require(Right::Edit))?;
        self.spend(OwnerAction::Test, 1)?;
        let name = self.link.endpoint.name.to_string();
        let tested = match settings {
            None => self.manager.test(name).await,
            Some(settings) => {
                let unsaved = self.manager.preview(name, self.allowed_changes(settings)?).await;
                let unsaved = unsaved.map_err(|refusal| self.without_our_names(refusal))?;
                if unsaved.claim_window().is_some() {
                    let hint = "save it first; your server then asks for the test";
                    return Err(Refusal::conflict(
                        "claim makes no request that could be tried",
                        hint,
                    ));
                }
                self.manager.test_unsaved(unsaved).await
            }
        };
        tested.map_err(|refusal| match refusal.kind {
            RefusalKind::Unavailable | RefusalKind::Standby => refusal,
            _ => Refusal::conflict("there is no usable URL or secret to test", "set both first"),
        })
    }

    pub async fn resume(&self) -> Result<()> {
        self.require(Right::Replay)?;
        self.spend(OwnerAction::Replay, 1)?;
        let name = self.link.endpoint.name.to_string();
        if self.manager.change_pause(name, PauseChange::EndAutomaticPause).await? {
            return Ok(());
        }
        let hint = "if the site has paused them, ask the site";
        Err(Refusal::conflict("deliveries were not paused automatically", hint))
    }

    /// Returns the secret if the change has made one.
    pub async fn edit(&mut self, request: Document) -> Result<Option<String>> {
        self.require(Right::Edit)?;
        self.spend(OwnerAction::Edit, 1)?;
        let (name, changes) = (self.link.endpoint.name.clone(), self.allowed_changes(request)?);
        let saved = self.manager.save_with(name.to_string(), SaveMode::Patch, changes).await;
        let saved = saved.map_err(|refusal| self.without_our_names(refusal))?;
        if let Ok(endpoint) = self.manager.endpoint(&name) {
            self.link.endpoint = endpoint;
        }
        Ok(saved.secret)
    }

    /// Gives the `PATCH` for `request`, from the endpoint as the registry has it.
    fn allowed_changes(
        &self,
        request: Document,
    ) -> Result<impl FnOnce(&Editor<'_>) -> Result<Document> + use<>> {
        let (link, config) = (self.link.clone(), self.manager.config()?);
        Ok(move |editor: &Editor<'_>| {
            let current = editor.current(&link.endpoint.name)?;
            if current.endpoint.created_at != link.endpoint.created_at {
                return Err(Refusal::conflict(
                    "this link has just ended",
                    "get a new one from the site",
                ));
            }
            let portal = offered_for_setup(&link, &config);
            edit_rules::changes_for(request, &current, portal.map_or(Scope::Edit, Scope::Setup))
        })
    }

    /// With `given`, that becomes the secret.
    pub async fn rotate(&self, given: Option<String>) -> Result<String> {
        self.require(if given.is_some() { Right::Setup } else { Right::Edit })?;
        self.spend(OwnerAction::Edit, 1)?;
        let rotated = self.manager.rotate(self.link.endpoint.name.to_string(), given, None).await;
        rotated.map_err(|refusal| self.without_our_names(refusal))
    }

    /// The protocols that this link may choose.
    pub fn choices(&self, config: &Config) -> Vec<&'static str> {
        let portal = offered_for_setup(&self.link, config);
        portal.map(|it| edit_rules::choices(self.link.endpoint.protocol, it)).unwrap_or_default()
    }

    /// When a setting last changed that decides whether the server accepts a request.
    pub fn changed_at(&self) -> Result<Option<UnixMillis>> {
        let endpoint = &self.link.endpoint;
        if endpoint.source == DefinedIn::File {
            return Ok(self.manager.config()?.changed_by_reload.get(&endpoint.name).copied());
        }
        let common = [&keys::PROTOCOL, &keys::URL, &keys::SECRET, &keys::HEADERS, &keys::CA_PEM];
        let keys: Vec<_> =
            common.iter().chain(endpoint.protocol.keys).map(|key| key.name).collect();
        locked(&self.links).changed_at(&endpoint.name, &keys)
    }

    /// An owner knows the key `url`, and nothing of `endpoints.NAME`.
    fn without_our_names(&self, mut refusal: Refusal) -> Refusal {
        let table = format!("endpoints.{}.", self.link.endpoint.name);
        refusal.problem.what = refusal.problem.what.replace(&table, "");
        refusal
    }

    pub fn require(&self, right: Right) -> Result<()> {
        if self.link.allows(right) {
            return Ok(());
        }
        let what = format!("this link does not have the right to {right}");
        Err(Refusal::new(RefusalKind::Forbidden, Problem::new(what, "ask the site")))
    }

    fn spend(&self, action: OwnerAction, count: usize) -> Result<()> {
        locked(&self.limits).spend(&self.link.endpoint.name, action, count, Instant::now())
    }
}

/// `None` for a link without the right `setup`.
pub fn offered_for_setup<'a>(link: &Link, config: &'a Config) -> Option<&'a PortalSettings> {
    config.portal.as_ref().filter(|_| link.allows(Right::Setup))
}

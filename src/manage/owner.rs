//! What a server's owner may see and do through a link: its rights, its limits, and its one endpoint.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use serde::Deserialize;

use super::claims::Claims;
use super::deliveries::choice::{Cursor, Purpose};
use super::deliveries::replay::Replayed;
use super::manager::{Manager, Result, no_such_delivery};
use super::owner_limits::{Limits, OwnerAction};
use super::pause_and_test::{PauseChange, Tested};
use crate::action::Author;
use crate::config::Config;
use crate::delivery::Reason;
use crate::endpoint::url::{host_and_port, receiver_url};
use crate::endpoint::{Endpoint, keys};
use crate::error::{Problem, Refusal, RefusalKind};
use crate::mutex::locked;
use crate::protocol::{SecretUse, template};
use crate::registry::{Link, Links, Right, SaveMode};
use crate::store::{DeliveryHistory, Filter, Order, ReaderPool};
use crate::time::UnixMillis;

const REWARD_FORMS: [&str; 2] = ["mmolove-reward", "mmolove-reward-get"];

/// What all owners share.
pub struct Owners {
    pub manager: Manager,
    pub claims: Arc<Claims>,
    links: Mutex<Links>,
    limits: Arc<Mutex<Limits>>,
}

#[derive(Clone)]
pub struct Owner {
    pub link: Link,
    pub claims: Arc<Claims>,
    pub manager: Manager,
    limits: Arc<Mutex<Limits>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EditRequest {
    url: Option<String>,
    protocol: Option<String>,
}

impl Owners {
    pub fn new(mut manager: Manager, config: &Config) -> Arc<Self> {
        manager.author = Author::Owner;
        // Their own, so that a flood of the portal does not keep the operator waiting.
        manager.readers = ReaderPool::new(&config.audit.path, 1);
        let links = Links::new(&config.registry.path).into();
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
            // With no server to go by, an earlier endpoint of this name may have been anybody's.
            since: filter.since.max(endpoint.created_at.filter(|_| own_server.is_none())),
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

    pub async fn replay_one(&self, id: String) -> Result<Replayed> {
        self.require(Right::Replay)?;
        let history = self.history(id).await?;
        if !history.replayable {
            let hint = "it is a test, it is being sent now, or the site has ended it";
            return Err(Refusal::conflict("this cannot be sent again", hint));
        }
        self.spend(OwnerAction::Replay, 1)?;
        self.manager.replay_one(&history.delivery).await
    }

    pub async fn replay_since(
        &self,
        since: UnixMillis,
        cursor: Option<Cursor>,
    ) -> Result<Replayed> {
        self.require(Right::Replay)?;
        let filter = self.own_deliveries(Filter { since: Some(since), ..Filter::default() });
        self.spend(OwnerAction::Replay, 1)?;
        let page = self
            .manager
            .choose_page(Purpose::Replay, filter.ok_or_else(no_such_delivery)?, cursor)
            .await?;
        self.spend(OwnerAction::ReplayedDelivery, page.chosen.len())?;
        self.manager.replay_page(page).await
    }

    pub async fn test(&self) -> Result<Tested> {
        self.require(Right::Test)?;
        self.spend(OwnerAction::Test, 1)?;
        let tested = self.manager.test(&self.link.endpoint.name).await;
        tested.map_err(|refusal| match refusal.kind {
            RefusalKind::Unavailable | RefusalKind::Standby => refusal,
            _ => Refusal::conflict("there is no usable URL or secret to test", "set both first"),
        })
    }

    pub async fn resume(&self) -> Result<()> {
        self.require(Right::Replay)?;
        self.spend(OwnerAction::Replay, 1)?;
        let name = &self.link.endpoint.name;
        if self.manager.change_pause(name, PauseChange::EndAutomaticPause).await? {
            return Ok(());
        }
        let hint = "if the site has paused them, ask the site";
        Err(Refusal::conflict("deliveries were not paused automatically", hint))
    }

    pub async fn edit(&mut self, EditRequest { url, protocol }: EditRequest) -> Result<()> {
        self.require(Right::Edit)?;
        let endpoint = &self.link.endpoint;
        let current = endpoint.protocol.name;
        let may_become =
            |new: &str| new == current || [new, current].iter().all(|it| REWARD_FORMS.contains(it));
        if !protocol.as_deref().is_none_or(may_become) {
            let what = "can only change between the two forms of a reward";
            return Err(Refusal::invalid("protocol", what, "ask the site"));
        }
        if url.as_ref().is_some_and(|url| url.trim().is_empty()) {
            return Err(Refusal::invalid("url", "is blank", "give a whole URL"));
        }
        let new_url =
            url.as_deref().and_then(|it| receiver_url(it.trim(), endpoint.protocol.wire).ok());
        let changes_host = new_url.is_some_and(|url| host_and_port(&url.0) != *endpoint.host);
        if changes_host && endpoint.values.get(&keys::HEADERS).is_some() {
            let what = "cannot move to another host, since the site sends headers of its own there";
            return Err(Refusal::invalid("url", what, "ask the site"));
        }
        if adds_private_placeholder(endpoint, url.as_deref().unwrap_or_default()) {
            let what = "has a placeholder that only the site may add";
            return Err(Refusal::invalid("url", what, "ask the site"));
        }
        self.spend(OwnerAction::Edit, 1)?;
        let changes = [("url", url), ("protocol", protocol)].into_iter();
        let changes = changes.filter_map(|(key, value)| Some((key.to_owned(), value?.into())));
        self.manager.save(endpoint.name.to_string(), SaveMode::Patch, changes.collect()).await?;
        self.link.endpoint = self.manager.endpoint(&endpoint.name).unwrap_or(endpoint.clone());
        Ok(())
    }

    pub async fn rotate(&self) -> Result<String> {
        self.require(Right::Edit)?;
        self.spend(OwnerAction::Edit, 1)?;
        self.manager.rotate(self.link.endpoint.name.to_string(), None, None).await
    }

    pub fn require(&self, right: Right) -> Result<()> {
        if self.link.rights.contains(&right) {
            return Ok(());
        }
        let what = format!("this link does not have the right to {right}");
        Err(Refusal::new(RefusalKind::Forbidden, Problem::new(what, "ask the site")))
    }

    fn spend(&self, action: OwnerAction, count: usize) -> Result<()> {
        locked(&self.limits).spend(&self.link.endpoint.name, action, count, Instant::now())
    }
}

/// Whether this URL would show the secret, or an extra field that the endpoint does not yet get as it is.
fn adds_private_placeholder(endpoint: &Endpoint, new_url: &str) -> bool {
    let SecretUse::Placeholder(places) = endpoint.protocol.secret else { return false };
    let old_url = endpoint.values.secret(&keys::URL).unwrap_or_default();
    let sent = || places.sent_by.iter().flat_map(|key| endpoint.values.all_texts(key));
    let is_sent = |name| sent().flat_map(template::extra_names).any(|it| it == name);
    !template::extra_names(new_url).all(is_sent)
        || (new_url.contains("{secret}") && !old_url.contains("{secret}"))
}

//! The model of a cluster: its two machines, the prefix's lock, and what each trouble does to them.

use std::collections::VecDeque;
use std::time::Duration;

use super::broker::Broker;
use super::clock::now;
use super::postgres::Server;
use super::scenario::{Happening, SECOND, Trouble};

/// A standby has long had the last change by then.
const TIME_TO_SETTLE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Default)]
pub struct MachineState {
    pub is_killed: bool,
    pub loses_files: bool,
    /// It is frozen, or not yet started again.
    pub stopped_until: Duration,
    pub cut_from_broker_until: Duration,
    pub caught_up_at: Duration,
}

#[derive(Default)]
pub struct Cluster {
    pub postgres: Server,
    pub machines: [MachineState; 2],
    /// Each stays until a leader has had it copied, as a caller would repeat it.
    pub for_the_leader: VecDeque<Happening>,
    /// Nothing more will happen.
    pub is_over: bool,
    /// Its machine, and when that last showed that it is alive.
    pub lock: Option<(usize, Duration)>,
    /// The machine that last began to deliver.
    pub leader: usize,
    /// When that last found that it may send.
    pub delivered_at: Option<Duration>,
    troubled_until: Duration,
}

impl Cluster {
    pub fn is_delivering(&self) -> bool {
        self.delivered_at.is_some_and(|at| now() < at + SECOND / 2) && now() >= self.troubled_until
    }

    /// One machine delivers, and the other has everything.
    pub fn is_settled(&self) -> bool {
        let caught_up_at = self.machines[1 - self.leader].caught_up_at;
        self.delivered_at.is_some_and(|at| {
            at.min(caught_up_at) > self.troubled_until + TIME_TO_SETTLE
                && at < caught_up_at + SECOND
        })
    }

    pub fn may_consume(&self) -> bool {
        self.lock.is_some_and(|(holder, _)| holder == self.leader)
            && self.machines[self.leader].cut_from_broker_until <= now()
    }

    pub fn suffer(&mut self, trouble: Trouble, broker: &mut Broker) {
        let until = now() + trouble.span();
        self.troubled_until = until;
        let (leader, standby) = (self.leader, 1 - self.leader);
        let mut kill = |place: usize, loses_files| {
            self.machines[place] = MachineState {
                is_killed: true,
                loses_files,
                stopped_until: until,
                ..Default::default()
            };
        };
        match trouble {
            Trouble::KillLeader(_) => kill(leader, false),
            Trouble::DestroyLeader(_) => kill(leader, true),
            Trouble::DestroyStandby(_) => kill(standby, true),
            Trouble::FreezeLeader(_) => self.machines[leader].stopped_until = until,
            Trouble::FreezeLeaderAndFreeLock(_) => {
                self.machines[leader].stopped_until = until;
                self.disconnect(leader, broker);
            }
            Trouble::CutLeaderFromBroker(_) => {
                self.machines[leader].cut_from_broker_until = until;
                broker.close_channels();
            }
            Trouble::CutLeaderFromPostgres(_) => self.postgres.unreachable_until[leader] = until,
            Trouble::StopPostgres(_) => self.postgres.unreachable_until = [until; 2],
            Trouble::FailPostgresOver(_) => {
                self.postgres.unreachable_until = [until; 2];
                self.postgres.lose_last_commits();
            }
        }
    }

    pub fn disconnect(&mut self, place: usize, broker: &mut Broker) {
        if self.lock.take_if(|(holder, _)| *holder == place).is_some() {
            broker.close_channels();
        }
    }
}

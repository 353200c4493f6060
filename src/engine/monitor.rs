//! What the running daemon says of itself, to `hookhop status`, the page and the metrics.

use std::sync::Arc;

use super::overview::{self, DaemonView, Overview};
use super::{CurrentSettings, Readiness, Reloader};
use crate::error::Problem;
use crate::store::LogReads;

pub struct Monitor {
    pub settings: CurrentSettings,
    pub readiness: Arc<Readiness>,
    pub reloader: Arc<Reloader>,
    pub reads: LogReads,
}

impl Monitor {
    pub async fn overview(&self) -> Result<Overview, Problem> {
        let settings = self.settings.get();
        let session = &self.readiness.session;
        let connection = session.connection();
        let layout = session.layout();
        let queues = overview::queues(connection.as_deref(), &settings.config, &layout);
        let (from_log, queues) = tokio::join!(self.overview_from_log(), queues);
        Ok(Overview { daemon: self.daemon(), queues, ..from_log? })
    }

    pub async fn overview_from_log(&self) -> Result<Overview, Problem> {
        let settings = self.settings.get();
        self.reads.read(move |reader| Overview::read(Some(reader), Some(&settings.config))).await
    }

    fn daemon(&self) -> DaemonView {
        let obstacles = self.readiness.not_ready_reasons();
        DaemonView {
            running: true,
            ready: Some(obstacles.is_empty()),
            dry_run: self.settings.get().config.dry_run,
            obstacles,
            config_error: self.reloader.error().map(|problem| problem.to_string()),
            warnings: [self.readiness.consumers.warnings(), self.reloader.warnings()].concat(),
        }
    }
}

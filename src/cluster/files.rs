//! This machine's two files, used off the daemon's thread.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::timeout;

use super::database::{ClusterRow, FileId};
use super::error::{Error, Result};
use crate::config::Config;
use crate::error::Problem;
use crate::mutex::locked;
use crate::registry::RegistryFormat;
use crate::replica::{self, FileState, Replica, Table};
use crate::store::{LogFormat, blocking};

#[derive(Clone)]
pub struct Files {
    both: Arc<Mutex<[Replica; 2]>>,
    /// For each piece of work. A standby has none, since a fill or a migration may take long.
    limit: Duration,
}

impl Files {
    /// Creates those that are missing. To be called with the log's lock.
    pub fn open(config: &Config) -> std::result::Result<Self, Problem> {
        let log = Replica::open(Box::new(LogFormat(config.audit.path.clone())))?;
        let registry = Replica::open(Box::new(RegistryFormat(config.registry.clone())))?;
        Ok(Self { both: Arc::new(Mutex::new([registry, log])), limit: Duration::MAX })
    }

    /// For a daemon that holds the prefix, and must not keep it with a disk that hangs.
    pub(super) fn limit_work_to(&mut self, limit: Duration) {
        self.limit = limit;
    }

    pub(super) async fn with<T: Send + 'static>(
        &self,
        file: FileId,
        work: impl FnOnce(&mut Replica) -> std::result::Result<T, Problem> + Send + 'static,
    ) -> Result<T> {
        self.with_both(move |both| work(&mut both[file as usize])).await
    }

    pub(super) async fn with_each(
        &self,
        work: impl Fn(&mut Replica) -> std::result::Result<(), Problem> + Send + 'static,
    ) -> Result<()> {
        self.with_both(move |both| both.iter_mut().try_for_each(work)).await
    }

    async fn with_both<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut [Replica; 2]) -> std::result::Result<T, Problem> + Send + 'static,
    ) -> Result<T> {
        let both = self.both.clone();
        let done = timeout(self.limit, blocking(move || work(&mut locked(&both)))).await;
        done.unwrap_or_else(|_| Err(disk_hangs())).map_err(Error::File)
    }

    /// For a comparison with PostgreSQL's copies.
    pub(super) async fn states(&self, row: &ClusterRow) -> Result<[FileState; 2]> {
        let [registry, log] = FileId::BOTH.map(|id| {
            let theirs = row.files[id as usize].position;
            self.with(id, move |file| file.state(theirs))
        });
        Ok([registry.await?, log.await?])
    }

    /// The ids of the log's last epochs, the newest first.
    pub async fn last_epochs(&self) -> Result<Vec<String>> {
        let state = self.with(FileId::Log, |log| log.state(i64::MAX)).await?;
        Ok(state.joined.into_iter().flat_map(|it| it.epochs).map(|epoch| epoch.id).collect())
    }

    pub(super) fn tables(&self, file: FileId) -> Arc<[Table]> {
        locked(&self.both)[file as usize].tables()
    }

    pub(super) fn path(&self, file: FileId) -> std::path::PathBuf {
        locked(&self.both)[file as usize].path()
    }

    /// Fails if one has been deleted or replaced since it was opened.
    pub fn check_in_place(&self) -> Result<()> {
        // Work that has hung may still have them.
        let Ok(both) = self.both.try_lock() else { return Ok(()) };
        match both.iter().find(|file| file.was_replaced()) {
            Some(file) => Err(Error::File(Problem::new(
                format!("{} was deleted or replaced while the daemon ran", file.path().display()),
                "nothing is lost: hookhop fills a missing file from PostgreSQL",
            ))),
            None => Ok(()),
        }
    }
}

/// For a command, which must not write.
pub(super) fn peek(config: &Config, row: &ClusterRow) -> [FileState; 2] {
    let [registry, log] = row.files;
    [
        replica::peek(&RegistryFormat(config.registry.clone()), registry.position),
        replica::peek(&LogFormat(config.audit.path.clone()), log.position),
    ]
}

pub fn disk_hangs() -> Problem {
    Problem::new(
        "this machine's files do not answer",
        "look at its disk; another machine can lead meanwhile",
    )
}

#[cfg(test)]
pub mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::config::Secrets;
    use crate::replica::LOCAL_TABLES;
    use crate::store::REBUILT_TABLES;

    pub fn joined_files() -> (tempfile::TempDir, Files) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("config.toml");
        std::fs::write(&path, "").unwrap();
        let files = Files::open(&Config::load(&path, Secrets::Read).unwrap()).unwrap();
        locked(&files.both).iter_mut().for_each(|file| file.join().unwrap());
        (folder, files)
    }

    #[test]
    fn every_table_is_copied_or_rebuilt() {
        let (_folder, files) = joined_files();
        // SQLite raises its sequence by itself, as rows come.
        let rebuilt = [&["sqlite_sequence"][..], &REBUILT_TABLES];
        for (file, rebuilt) in FileId::BOTH.into_iter().zip(rebuilt) {
            let sql = rusqlite::Connection::open(files.path(file)).unwrap();
            let mut select =
                sql.prepare("SELECT name FROM sqlite_schema WHERE type = 'table'").unwrap();
            let found: BTreeSet<String> =
                select.query_map([], |row| row.get(0)).unwrap().map(|name| name.unwrap()).collect();
            let tables = files.tables(file);
            assert!(tables.iter().all(|table| table.key_length <= 2));
            let known = tables.iter().map(|it| it.name).chain(LOCAL_TABLES).chain(rebuilt.to_vec());
            assert_eq!(found, known.map(String::from).collect());
        }
    }
}

//! This machine's two files, used off the daemon's thread.

use std::sync::{Arc, Mutex};

use super::database::{ClusterRow, FileId};
use super::error::{Error, Result};
use crate::config::Config;
use crate::error::Problem;
use crate::mutex::locked;
use crate::registry::RegistryFormat;
use crate::replica::{FileState, Replica, Table};
use crate::store::{LogFormat, blocking};

#[derive(Clone)]
pub struct Files(Arc<Mutex<[Replica; 2]>>);

impl Files {
    /// Creates those that are missing. To be called with the log's lock.
    pub fn open(config: &Config) -> std::result::Result<Self, Problem> {
        let log = Replica::open(Box::new(LogFormat(config.audit.path.clone())))?;
        let registry = Replica::open(Box::new(RegistryFormat(config.registry.clone())))?;
        Ok(Self(Arc::new(Mutex::new([registry, log]))))
    }

    pub(super) async fn with<T: Send + 'static>(
        &self,
        file: FileId,
        work: impl FnOnce(&mut Replica) -> std::result::Result<T, Problem> + Send + 'static,
    ) -> Result<T> {
        let files = self.0.clone();
        blocking(move || work(&mut locked(&files)[file as usize])).await.map_err(Error::File)
    }

    pub(super) async fn with_each(
        &self,
        work: impl Fn(&mut Replica) -> std::result::Result<(), Problem> + Send + 'static,
    ) -> Result<()> {
        let files = self.0.clone();
        blocking(move || locked(&files).iter_mut().try_for_each(work)).await.map_err(Error::File)
    }

    /// For a comparison with PostgreSQL's copies.
    pub(super) async fn states(&self, row: &ClusterRow) -> Result<[FileState; 2]> {
        let [registry, log] = FileId::BOTH.map(|id| {
            let theirs = row.files[id as usize].position;
            self.with(id, move |file| file.state(theirs))
        });
        Ok([registry.await?, log.await?])
    }

    pub(super) fn tables(&self, file: FileId) -> Arc<[Table]> {
        locked(&self.0)[file as usize].tables()
    }

    pub(super) fn path(&self, file: FileId) -> std::path::PathBuf {
        locked(&self.0)[file as usize].path()
    }

    /// Fails if one has been deleted or replaced since it was opened.
    pub fn check_in_place(&self) -> Result<()> {
        match locked(&self.0).iter().find(|file| file.was_replaced()) {
            Some(file) => Err(Error::File(Problem::new(
                format!("{} was deleted or replaced while the daemon ran", file.path().display()),
                "nothing is lost: hookhop fills a missing file from PostgreSQL",
            ))),
            None => Ok(()),
        }
    }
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
        locked(&files.0).iter_mut().for_each(|file| file.join().unwrap());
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

//! The daemon's two Unix sockets, beside the log. Their file modes are copied from the log's, so
//! the kernel decides who may connect, also from another container that shares the folder.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use tokio::net::{UnixListener, UnixStream};

use crate::files::{beside, folder_of};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Socket {
    /// For whoever may read the log.
    Status,
    /// For whoever may write it.
    Control,
}

/// A socket's address has room for only 107 bytes, so it goes through an open descriptor.
fn short_path(opened: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", opened.as_raw_fd()).into()
}

impl Socket {
    pub fn path(self, log: &Path) -> PathBuf {
        beside(log, if self == Self::Status { "-status" } else { "-control" })
    }

    /// It gets its name only once it has its mode.
    pub fn bind(self, log: &Path) -> io::Result<UnixListener> {
        let (path, of_log) = (self.path(log), log.metadata()?);
        let folder = File::open(folder_of(&path))?;
        let new = short_path(&folder).join(format!(".{}", uuid::Uuid::new_v4().simple()));
        let listener = UnixListener::bind(&new)?;
        // Connecting takes the right to write.
        let mut mode =
            if self == Self::Status { of_log.mode() >> 1 } else { of_log.mode() } & 0o022;
        // Only root can give it away, and anyone else is the log's writer already.
        let _ = chown(&new, Some(of_log.uid()), None);
        let _ = chown(&new, None, Some(of_log.gid()));
        // systemd's filter refuses each `chown`, also one that would change nothing.
        if new.metadata()?.gid() != of_log.gid() {
            mode &= !0o020;
        }
        fs::set_permissions(&new, Permissions::from_mode(0o600 | mode))?;
        fs::rename(&new, path).map(|()| listener)
    }

    pub async fn connect(self, log: &Path) -> io::Result<UnixStream> {
        let opened =
            rustix::fs::open(self.path(log), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        UnixStream::connect(short_path(&opened)).await
    }
}

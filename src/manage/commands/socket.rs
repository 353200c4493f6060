//! The daemon's two Unix sockets, beside the log. Their rights are copied from the log's, so
//! the kernel decides who may connect, also from another container that shares the folder.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, XattrFlags};
use tokio::net::{UnixListener, UnixStream};

use crate::files::{beside, folder_of};

/// As Linux stores an access control list: a version, and then a kind, rights and an id for each entry.
const ACL: &str = "system.posix_acl_access";
const ACL_HEADER_BYTES: usize = 4;
const ACL_OWNER: u8 = 1;
const ACL_GROUP: u8 = 4;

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

pub fn acl_of(path: &Path) -> Option<Vec<u8>> {
    let mut acl = vec![0; 64 << 10];
    let length = rustix::fs::getxattr(path, ACL, &mut acl[..]).ok()?;
    (length > ACL_HEADER_BYTES).then(|| acl[..length].to_vec())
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
        // Only root can give it away, and anyone else is the log's writer already.
        let _ = chown(&new, Some(of_log.uid()), None);
        let _ = chown(&new, None, Some(of_log.gid()));
        // systemd's filter refuses each `chown`, also one that would change nothing.
        let has_its_group = new.metadata()?.gid() == of_log.gid();
        // Connecting takes the right to write.
        let may_connect =
            |rights: u32| if self == Self::Status { rights >> 1 } else { rights } & 0o222;
        let group = if has_its_group { 0o020 } else { 0 };
        fs::set_permissions(
            &new,
            Permissions::from_mode(0o600 | may_connect(of_log.mode()) & (group | 0o002)),
        )?;
        // With an ACL, the group's part of the mode is only a limit for the ACL's entries.
        if let Some(mut acl) = acl_of(log) {
            for [kind, _, rights, ..] in acl[ACL_HEADER_BYTES..].as_chunks_mut::<8>().0 {
                *rights = match *kind {
                    ACL_OWNER => 0o6,
                    ACL_GROUP if !has_its_group => 0,
                    _ => may_connect((*rights).into()) as u8,
                };
            }
            rustix::fs::setxattr(&new, ACL, &acl, XattrFlags::empty())?;
        } else if acl_of(&new).is_some() {
            // It has come from the folder.
            rustix::fs::removexattr(&new, ACL)?;
        }
        fs::rename(&new, path).map(|()| listener)
    }

    pub async fn connect(self, log: &Path) -> io::Result<UnixStream> {
        let opened =
            rustix::fs::open(self.path(log), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        UnixStream::connect(short_path(&opened)).await
    }
}

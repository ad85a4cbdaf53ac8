//! Who is at the other end of the control channel, and what they may ask.
//!
//! The kernel says who is calling. Nobody gets further here than they would through the mount.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use nix::libc;
use nix::sys::socket::{getsockopt, sockopt};

use super::failure::{Failure, Result};
use super::protocol::Request;
use crate::fs::Caller;

pub struct Admission {
    pub owner: u32,
    pub allow_other: bool,
    pub mountpoint: PathBuf,
}

impl Admission {
    pub fn is_operator(&self, uid: u32) -> bool {
        uid == 0 || uid == self.owner
    }

    pub fn admit(&self, who: &Caller, request: &Request) -> Result<()> {
        if self.is_operator(who.uid) {
            return Ok(());
        }
        if !self.allow_other || !self.can_reach_mountpoint(who) {
            return Err(Failure::new(
                "permission denied: this mount is not open to you; \
                 its owner can mount it with `-o allow_other`, in a directory that you may enter",
            ));
        }
        match request {
            // The filesystem checks the caller against each path itself.
            Request::Presence
            | Request::Status
            | Request::LastStatus
            | Request::Sync
            | Request::Log(..)
            | Request::NewestLog(..)
            | Request::PreviewPolicy(..)
            | Request::PreviewSnapshotDeletion(_)
            | Request::Doubts(..)
            | Request::Find(..)
            | Request::SaveOpenFiles(_)
            | Request::RulesAt(..)
            | Request::FormerPath(..)
            | Request::OpenToWrite(_)
            | Request::LacksPast(..)
            | Request::DropCached
            | Request::Restoring
            | Request::Usage(_)
            | Request::List(_)
            | Request::Jobs
            | Request::Quotas(_)
            | Request::Snapshots
            | Request::LockSnapshot(..)
            | Request::Snapshot(_)
            | Request::DeleteSnapshot(_)
            | Request::Policy(_)
            | Request::SetPolicy(..)
            | Request::IsArchive(_)
            | Request::SetArchive(..)
            | Request::Whereabouts(_)
            | Request::Prune { .. }
            | Request::Forget { .. }
            | Request::ForgetFile { .. } => Ok(()),
            _ => Err(Failure::new(
                "permission denied: only root and the user who mounted the store may do this",
            )),
        }
    }

    /// The socket has no path, so a closed directory above the mount has to be honoured here.
    fn can_reach_mountpoint(&self, who: &Caller) -> bool {
        self.mountpoint.ancestors().skip(1).all(|directory| {
            directory.metadata().is_ok_and(|found| {
                let search = if found.uid() == who.uid {
                    0o100
                } else if found.gid() == who.gid || who.groups.contains(&found.gid()) {
                    0o010
                } else {
                    0o001
                };
                found.mode() & search != 0
            })
        })
    }
}

pub fn caller(stream: &UnixStream) -> io::Result<Caller> {
    const MOST_GROUPS: usize = 65_536;
    let peer = getsockopt(stream, sockopt::PeerCredentials)?;
    let mut groups = vec![0u32; MOST_GROUPS];
    let mut bytes = size_of_val(groups.as_slice()) as libc::socklen_t;
    // SAFETY: the kernel writes at most `bytes` bytes to `groups`, which is that long.
    let failed = unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERGROUPS,
            groups.as_mut_ptr().cast(),
            &mut bytes,
        )
    };
    if failed != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(Caller {
        uid: peer.uid(),
        gid: peer.gid(),
        groups: groups[..bytes as usize / size_of::<u32>()].to_vec(),
    })
}

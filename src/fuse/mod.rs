//! Translates between the kernel's FUSE requests and [`Fs`].
//!
//! One thread reads the requests in order. It answers those that it can without waiting, and hands
//! the others to other threads. Every `write` is a request: the kernel caches only what is stored
//! through shared mappings.

mod attach;
mod cache;
mod dispatch;
mod drop_behind;
mod exports;
mod flags;
mod flusher;
mod mappings;
mod pending;
mod privileges;
mod requests;
mod server;
mod spin;
mod translate;

use std::io;
use std::path::Path;
use std::sync::Arc;

use fuser::{Config, Session, SessionACL};
use nix::libc;

use crate::fs::Fs;
use cache::KernelCache;
use dispatch::Dispatcher;
use drop_behind::DropBehind;
pub use flusher::{FLUSHER, run_flusher};
pub use mappings::Mappings;
use server::{Durable, Server};
use spin::Spinner;

/// A mount whose requests wait until it is served.
pub struct Mount(Session<Server>);

/// Mounts `fs`, under the name `source` in the table of mounts. `options` are those of mount(8).
pub fn mount(
    fs: Arc<Fs>,
    mappings: Arc<Mappings>,
    mountpoint: &Path,
    source: &str,
    options: &[String],
) -> io::Result<Mount> {
    keep_freed_buffers();
    let device = attach::attach(mountpoint, source, options)?;
    let cache = Arc::new(KernelCache::default());
    let (pending, refusals) = mappings.connect(device.try_clone()?);
    let has = |name| options.iter().any(|option| option == name);
    let server = Server {
        dispatcher: Dispatcher::new(fs, mappings, Spinner::new(device.try_clone()?)),
        cache: cache.clone(),
        drop_behind: DropBehind::default(),
        sought: Arc::default(),
        pending,
        refusals,
        durable: match (has("sync"), has("dirsync")) {
            (true, _) => Durable::Everything,
            (false, true) => Durable::Names,
            (false, false) => Durable::Nothing,
        },
    };
    // The kernel already keeps other users out. fuser's own check would also refuse the
    // kernel itself, which writes mapped pages back as root.
    let session = Session::from_fd(server, device, SessionACL::All, Config::default())?;
    cache.connect(session.notifier());
    attach::widen_read_ahead(mountpoint);
    Ok(Mount(session))
}

impl Mount {
    /// Answers requests until the filesystem is unmounted.
    pub fn serve(self) -> io::Result<()> {
        self.0.run()
    }
}

/// By default glibc gives each freed window back to the kernel, and the next one is faulted in
/// page by page.
fn keep_freed_buffers() {
    #[cfg(target_env = "gnu")]
    for (setting, value) in [
        (libc::M_MMAP_THRESHOLD, 8 << 20),
        (libc::M_TRIM_THRESHOLD, 32 << 20),
        (libc::M_ARENA_MAX, 4),
    ] {
        // SAFETY: `mallopt` takes no pointer, and locks the allocator itself.
        unsafe { libc::mallopt(setting, value) };
    }
}

//! Answers the requests that take more than one call, or that concern the kernel's caches.
//!
//! It runs on the thread that reads requests, and reaches the filesystem only through the dispatcher.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::sync::Arc;
use std::time::Duration;

use fuser::{
    Errno, FileHandle, FopenFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyEmpty, ReplyEntry,
    ReplyIoctl, ReplyLseek, ReplyOpen, ReplyWrite, WriteFlags,
};
use nix::libc;

use super::cache::{FOREVER, KernelCache};
use super::dispatch::Dispatcher;
use super::drop_behind::DropBehind;
use super::exports::SoughtNames;
use super::flags::{self, FlagsRequest};
use super::mappings::Refusals;
use super::pending::Pending;
use super::privileges::{drop_privileges, new_mode};
use super::translate::*;
use crate::content::STREAMING;
use crate::fs::{
    Attributes, Creation, Error, Handle, Ino, Notice, Opening, Operation, Result, Seek,
    SetAttributes, is_history,
};

/// A brief attempt at so much would too often meet a missing page, and be read all over again.
const LONG_READ: usize = 256 << 10;
/// A change whose commit fails is reported as failed, and yet was made. The kernel finds out after this long.
const UNCERTAIN: Duration = Duration::from_secs(1);

thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });

/// Which changes are committed before they are answered. The kernel sees to that only for writes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Durable {
    Nothing,
    /// The option `dirsync`.
    Names,
    /// The option `sync`.
    Everything,
}

pub struct Server {
    pub dispatcher: Dispatcher,
    pub cache: Arc<KernelCache>,
    pub drop_behind: DropBehind,
    pub sought: Arc<SoughtNames>,
    pub pending: Arc<Pending>,
    pub refusals: Arc<Refusals>,
    pub durable: Durable,
}

/// For a change that no shared mapping has a bearing on.
pub fn unmapped(_: &mut Operation) -> Result<Option<Ino>> {
    Ok(None)
}

/// Reads into this thread's buffer. It gives the reply back if the read would have to wait.
fn send_read(
    reply: ReplyData,
    size: usize,
    read: impl FnOnce(&mut [u8]) -> Result<usize>,
) -> Option<ReplyData> {
    BUFFER.with_borrow_mut(|buffer| {
        buffer.resize(buffer.len().max(size), 0);
        match read(&mut buffer[..size]) {
            Ok(count) => reply.data(&buffer[..count]),
            Err(error) if error.would_block() => return Some(reply),
            Err(error) => reply.error(errno(error)),
        }
        None
    })
}

impl Server {
    /// For how long the kernel may remember what a name leads to.
    pub fn name_lifetime(&self) -> Duration {
        match self.durable {
            Durable::Nothing => FOREVER,
            _ => UNCERTAIN,
        }
    }

    pub fn change_names<R: Send + 'static, T>(
        &self,
        directory: Ino,
        reply: R,
        mapped: impl FnMut(&mut Operation) -> Result<Option<Ino>> + Send + 'static,
        call: impl FnMut(&mut Operation) -> Result<T> + Send + 'static,
        send: impl FnOnce(R, Result<T>) + Send + 'static,
    ) {
        self.cache.note_new_names(directory);
        let is_durable = self.durable != Durable::Nothing;
        (self.dispatcher).change(reply, is_durable, mapped, call, send);
    }

    pub fn change_file<R: Send + 'static, T>(
        &self,
        reply: R,
        mapped: impl FnMut(&mut Operation) -> Result<Option<Ino>> + Send + 'static,
        call: impl FnMut(&mut Operation) -> Result<T> + Send + 'static,
        send: impl FnOnce(R, Result<T>) + Send + 'static,
    ) {
        let is_durable = self.durable == Durable::Everything;
        (self.dispatcher).change(reply, is_durable, mapped, call, send);
    }

    /// For changes of bytes other than writes, of which the kernel does not say whether they cost privileges.
    pub fn change_bytes<R: Send + 'static, T>(
        &self,
        (who, ino): (Requester, Ino),
        reply: R,
        mut call: impl FnMut(&mut Operation) -> Result<T> + Send + 'static,
        send: impl FnOnce(R, Result<T>) + Send + 'static,
    ) {
        let cache = self.cache.clone();
        let call = move |it: &mut Operation| {
            if who.uid != 0 {
                drop_privileges(it, &cache, who, ino)?;
            }
            call(it)
        };
        self.change_file(reply, unmapped, call, send);
    }

    pub fn answer_make(
        &self,
        (parent, name): (Ino, &OsStr),
        creation: Creation<'static>,
        target: &[u8],
        reply: ReplyEntry,
    ) {
        let (name, target, names) = (name.to_owned(), target.to_vec(), self.name_lifetime());
        let make = move |it: &mut Operation| {
            let target = &target;
            Ok(it
                .create(parent, Some(&name), Creation { target, ..creation }, None)?
                .0)
        };
        let send = move |reply, made| send_entry(reply, names, made);
        self.change_names(parent, reply, unmapped, make, send);
    }

    pub fn answer_create(
        &self,
        (parent, name): (Ino, Option<&OsStr>),
        creation: Creation<'static>,
        flags: i32,
        reply: ReplyCreate,
    ) {
        let (name, opening) = (name.map(OsStr::to_owned), Some(opening(flags)));
        let (cache, names) = (self.cache.clone(), self.name_lifetime());
        let create =
            move |it: &mut Operation| it.create(parent, name.as_deref(), creation, opening);
        let send = move |reply: ReplyCreate, made: Result<(Attributes, Option<Handle>)>| match made
        {
            Ok((made, handle)) => {
                let handle = handle.expect("it was to be opened");
                let (number, flags) = (FileHandle(handle.number), cache.open_file(handle));
                reply.created(&names, &file_attr(&made), generation(&made), number, flags);
            }
            Err(error) => reply.error(errno(error)),
        };
        self.cache.note_new_names(parent);
        if self.durable == Durable::Nothing {
            return (self.dispatcher).answer(reply, move |it, _| create(it), send);
        }
        self.dispatcher.on_worker(move |fs| {
            let made = fs.run(create).and_then(|made| {
                // The kernel never releases a handle that it was not given.
                let release = |handle| fs.foreground().notify(Notice::Released(handle));
                fs.sync()
                    .inspect_err(|_| made.1.into_iter().for_each(release))?;
                Ok(made)
            });
            send(reply, made);
        });
    }

    pub fn answer_open(&self, who: Requester, ino: Ino, flags: i32, reply: ReplyOpen) {
        let (who, opening) = (who.as_reader(is_history(ino)), opening(flags));
        let open = move |it: &mut Operation| {
            it.require_readable(&who, ino)?;
            let own = (opening != Opening::Read).then(|| it.attributes(ino));
            let own = own.transpose()?.unwrap_or_default().flags;
            if flags & libc::O_APPEND == 0 {
                own.allow_changing()?;
            }
            Ok((
                it.open(ino, opening)?,
                own.is_append_only,
                it.has_other_bytes(ino),
            ))
        };
        // The file may be about to be truncated, and then the kernel can pass no page on.
        let mapped = move |it: &mut Operation| {
            Ok((opening == Opening::Write && it.is_mappable(ino)).then_some(ino))
        };
        let cache = self.cache.clone();
        let send = move |reply: ReplyOpen, opened: Result<(Handle, bool, bool)>| match opened {
            Ok((handle, is_append_only, has_other_bytes)) => {
                if handle.is_mappable() {
                    cache.forget_attributes(ino);
                }
                let mut flags = cache.open_file(handle);
                // That way the kernel refuses to map it shared.
                flags.set(
                    FopenFlags::FOPEN_DIRECT_IO,
                    is_append_only && handle.is_mappable(),
                );
                if has_other_bytes {
                    flags -= FopenFlags::FOPEN_KEEP_CACHE;
                }
                reply.opened(FileHandle(handle.number), flags);
            }
            Err(error) => reply.error(errno(error)),
        };
        (self.dispatcher).change(reply, false, mapped, open, send);
    }

    /// Only `stat` shows the count of blocks, and it names no handle.
    pub fn answer_attributes<R: Send + 'static>(
        &self,
        ino: Ino,
        is_stat: bool,
        reply: R,
        send: fn(R, Result<Attributes>),
    ) {
        let is_unsure = move |found: &Attributes| is_stat && found.has_mappable_holes;
        let find = move |it: &mut Operation| it.attributes(ino);
        if let Ok(found) = self.dispatcher.foreground().attempt(find)
            && !is_unsure(&found)
        {
            send(reply, Ok(found));
            return self.dispatcher.spinner().after_reply();
        }
        let mapped = move |it: &mut Operation| Ok(is_unsure(&find(it)?).then_some(ino));
        self.dispatcher.near_mappings(mapped, move |fs, mapped| {
            let flushed = mapped.map_or(Ok(()), |(mappings, _)| mappings.flush_holes(fs, ino));
            send(reply, flushed.and_then(|()| fs.run(find)));
        });
    }

    pub fn answer_set_attributes(
        &self,
        who: Requester,
        ino: Ino,
        set: SetAttributes,
        reply: ReplyAttr,
    ) {
        // Pages that arrived afterwards would undo the time.
        let sets_time = set.mtime.is_some() && set.size.is_none();
        let mapped =
            move |it: &mut Operation| Ok((sets_time && it.is_mappable(ino)).then_some(ino));
        let change = move |it: &mut Operation| {
            let mode = new_mode(it, who, ino, &set)?;
            it.set_attributes(ino, SetAttributes { mode, ..set })
        };
        self.change_file(reply, mapped, change, send_attributes);
    }

    /// Answers the lookups of `.` and `..`, which the kernel makes only for file handles.
    pub fn answer_handle(&self, who: Requester, ino: Ino, wants_parent: bool, reply: ReplyEntry) {
        let (sought, names) = (self.sought.clone(), self.name_lifetime());
        let find = move |it: &mut Operation, _: &mut ReplyEntry| match wants_parent {
            true => it.parent_of(ino),
            false => Ok(it.recall(ino)?.map(|found| (found, None))),
        };
        self.dispatcher
            .answer(reply, find, move |reply, found| match found.transpose() {
                Some(Ok((parent, Some(name)))) => {
                    sought.expect(who.thread, parent.ino, name);
                    send_entry(reply, names, Ok(parent));
                }
                Some(found) => send_entry(reply, names, found.map(|it| it.0)),
                None => reply.error(Errno::ESTALE),
            });
    }

    pub fn answer_flags(
        &self,
        who: Requester,
        ino: Ino,
        (request, room): (FlagsRequest, u32),
        reply: ReplyIoctl,
    ) {
        let mapped = move |it: &mut Operation| Ok(it.is_mappable(ino).then_some(ino));
        let send = |reply: ReplyIoctl, answer: Result<Vec<u8>>| match answer {
            Ok(bytes) => reply.ioctl(0, &bytes),
            Err(error) => reply.error(errno(error)),
        };
        match request {
            FlagsRequest::Get(bit) => {
                let get = move |it: &mut Operation, _: &mut _| {
                    Ok(flags::encode(it.attributes(ino)?.flags, bit, room))
                };
                self.dispatcher.answer(reply, get, send);
            }
            FlagsRequest::Set(flags) => {
                let cache = self.cache.clone();
                let set = move |it: &mut Operation| {
                    if it.attributes(ino)?.flags != flags {
                        // Kernels before 5.13 leave this to the daemon.
                        (who.uid == 0)
                            .then_some(())
                            .ok_or(Error::Posix(libc::EPERM))?;
                        it.set_flags(ino, flags)?;
                        cache.forget_attributes(ino);
                    }
                    Ok(Vec::new())
                };
                self.change_file(reply, mapped, set, send);
            }
        }
    }

    pub fn answer_read(&self, handle: Handle, offset: u64, size: usize, reply: ReplyData) {
        let (ino, foreground) = (handle.ino, self.dispatcher.foreground());
        let unanswered = match size < LONG_READ {
            true => send_read(reply, size, |out| foreground.read(ino, offset, out)),
            false => Some(reply),
        };
        let Some(reply) = unanswered else {
            return self.dispatcher.spinner().after_reply();
        };
        let pending = handle.writes().then(|| self.pending.add(ino));
        self.dispatcher.on_worker(move |fs| {
            send_read(reply, size, |out| fs.read(ino, offset, out));
            drop(pending);
        });
    }

    pub fn answer_write(
        &self,
        (who, handle): (Requester, Handle),
        (offset, bytes): (u64, &[u8]),
        flags: WriteFlags,
        reply: ReplyWrite,
    ) {
        let (ino, is_mapped) = (handle.ino, flags.contains(WriteFlags::FUSE_WRITE_CACHE));
        (self.drop_behind).follow(
            &self.dispatcher,
            handle,
            offset..offset.saturating_add(bytes.len() as u64),
        );
        let write = move |it: &mut Operation, cache: &KernelCache, bytes: &[u8]| {
            if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                drop_privileges(it, cache, who, ino)?;
            }
            match is_mapped {
                true => it.write_mapped(handle, offset, bytes)?,
                false => it.write(handle, offset, bytes)?,
            }
            Ok(bytes.len() as u64)
        };
        let send = move |cache: &KernelCache, refusals: &Refusals, reply, outcome: Result<u64>| {
            if is_mapped && let Err(error) = &outcome {
                cache.note_refusal(ino);
                refusals.note(ino, error);
            }
            send_count(reply, outcome);
        };
        let outcome = (self.dispatcher.foreground()).attempt(|it| write(it, &self.cache, bytes));
        if !outcome.as_ref().is_err_and(|error| error.would_block()) {
            send(&self.cache, &self.refusals, reply, outcome);
            // A stream's next request is a while in coming, and the CPU is needed to pack this one.
            if bytes.len() < STREAMING {
                self.dispatcher.spinner().after_reply();
            }
            return;
        }
        let (bytes, cache, refusals) = (bytes.to_vec(), self.cache.clone(), self.refusals.clone());
        let pending = is_mapped.then(|| self.pending.add(ino));
        self.dispatcher.on_worker(move |fs| {
            let outcome = fs.run(|it| write(it, &cache, &bytes));
            send(&cache, &refusals, reply, outcome);
            drop(pending);
        });
    }

    /// Waits for what would hold the RELEASE back, so that a save has ended when `close` returns.
    pub fn answer_flush(&self, handle: Handle, reply: ReplyEmpty) {
        self.dispatcher.foreground().notify(Notice::Flushed(handle));
        if !handle.writes() || !self.pending.has_any(handle.ino) {
            reply.ok();
            return self.dispatcher.spinner().after_reply();
        }
        let pending = self.pending.clone();
        self.dispatcher.on_kernel_waiter(move || {
            pending.wait(handle.ino);
            reply.ok();
        });
    }

    pub fn answer_seek(&self, ino: Ino, offset: u64, what: Seek, reply: ReplyLseek) {
        let seek = move |it: &mut Operation| it.seek(ino, offset, what);
        let mapped = move |it: &mut Operation| Ok(it.is_mappable(ino).then_some(ino));
        if let Ok(None) = self.dispatcher.foreground().attempt(mapped) {
            return (self.dispatcher).answer(reply, move |it, _| seek(it), send_offset);
        }
        self.dispatcher.near_mappings(mapped, move |fs, mapped| {
            let found = match mapped {
                Some((mappings, _)) => mappings.seek(fs, ino, offset, what),
                None => fs.run(seek),
            };
            send_offset(reply, found);
        });
    }
}

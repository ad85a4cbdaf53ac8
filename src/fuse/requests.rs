//! Each FUSE request as a call of the filesystem.
//!
//! Locks and permissions are left to the kernel.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo,
    InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, PollEvents, PollFlags,
    PollNotifier, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyPoll,
    ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxMask, TimeOrNow, WriteFlags,
};
use nix::libc;

use super::cache::lifetime;
use super::flags::FlagsRequest;
use super::server::{Server, unmapped};
use super::translate::*;
use crate::fs::{
    Attributes, Creation, Error, Ino, MAX_NAME, Notice, Operation, Seek, SetAttributes, is_history,
    leads_into_history,
};

/// Without it ACLs would be ignored.
const NEEDED: InitFlags = InitFlags::FUSE_POSIX_ACL;
/// Two are left out on purpose. With the writeback cache, `write` would succeed for bytes that are then
/// refused. With atomic O_TRUNC, the kernel would not keep a file's appenders out while it is emptied.
const WANTED: InitFlags = NEEDED
    .union(InitFlags::FUSE_ASYNC_DIO)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_EXPORT_SUPPORT)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_HAS_IOCTL_DIR)
    .union(InitFlags::FUSE_READDIRPLUS_AUTO)
    .union(InitFlags::FUSE_PARALLEL_DIROPS);
/// Requests that no program waits for. Further ones stay in the kernel, RELEASE among them.
const MAX_BACKGROUND: u16 = 1024;

fn creation(mode: u32, umask: u32, Owner { uid, gid }: Owner) -> Creation<'static> {
    Creation {
        mode,
        umask,
        uid,
        gid,
        ..Creation::default()
    }
}

impl Server {
    fn change_xattr(
        &self,
        request: &Request,
        ino: Ino,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
        reply: ReplyEmpty,
    ) {
        let who = Requester::of(request).with_groups();
        let (name, value) = (name.to_owned(), value.map(<[u8]>::to_vec));
        let set = move |it: &mut Operation| it.set_xattr(&who, ino, &name, value.as_deref(), flags);
        self.change_file(reply, unmapped, set, send_empty);
    }

    fn commit(&self, reply: ReplyEmpty) {
        (self.dispatcher).on_worker(|fs| send_empty(reply, fs.sync()));
    }
}

impl Filesystem for Server {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let agreed = config.set_max_background(MAX_BACKGROUND).is_ok()
            && config.set_max_write(MAX_WRITE).is_ok()
            && config
                .add_capabilities(NEEDED | WANTED & config.capabilities())
                .is_ok();
        agreed.then_some(()).ok_or_else(|| {
            io::Error::other("this kernel's FUSE is too old; Linux 4.9 is the least")
        })
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == "." || name == ".." {
            return self.answer_handle(Requester::of(request), Ino(parent.0), name == "..", reply);
        }
        let (parent, name, names) = (Ino(parent.0), name.to_owned(), self.name_lifetime());
        let who = Requester::of(request).as_reader(leads_into_history(parent, &name));
        self.dispatcher.answer(
            reply,
            move |it, _| match it.lookup(&who, parent, &name)? {
                // The kernel does not remember an error.
                None if it.may_be_replaced() => Err(Error::Posix(libc::ENOENT)),
                found => Ok(found),
            },
            move |reply, found| send_lookup(reply, parent, names, found),
        );
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        let ino = Ino(ino.0);
        (self.dispatcher.foreground()).notify(Notice::Evicted(ino, lookups));
        self.cache.note_eviction(ino);
        self.dispatcher.spinner().resume();
    }

    fn getattr(&self, _: &Request, ino: INodeNo, asker: Option<FileHandle>, reply: ReplyAttr) {
        self.answer_attributes(Ino(ino.0), asker.is_none(), reply, send_attributes);
    }

    fn statx(
        &self,
        _: &Request,
        ino: INodeNo,
        asker: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.answer_attributes(Ino(ino.0), asker.is_none(), reply, send_statx);
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        number: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let set = SetAttributes {
            mode,
            uid,
            gid,
            size,
            handle: number.map(|number| number.0),
            atime: atime.map(set_time),
            mtime: mtime.map(set_time),
            drop_privileges,
        };
        self.answer_set_attributes(Requester::of(request), Ino(ino.0), set, reply);
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.dispatcher.answer(
            reply,
            move |it, _| it.read_link(Ino(ino.0)),
            |reply, target| match target {
                Ok(target) => reply.data(&target),
                Err(error) => reply.error(errno(error)),
            },
        );
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let creation = creation(mode, umask, owner);
        self.answer_make(
            (Ino(parent.0), name),
            Creation { device, ..creation },
            &[],
            reply,
        );
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let creation = creation(libc::S_IFDIR | mode, umask, owner);
        self.answer_make((Ino(parent.0), name), creation, &[], reply);
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().as_bytes();
        let creation = creation(libc::S_IFLNK, 0, owner);
        self.answer_make((Ino(parent.0), name), creation, target, reply);
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let creation = creation(mode, umask, owner);
        self.answer_create((Ino(parent.0), Some(name)), creation, flags, reply);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.answer_create(
            (Ino(parent.0), None),
            creation(mode, umask, owner),
            flags,
            reply,
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (parent, name, names) = (Ino(parent.0), name.to_owned(), self.name_lifetime());
        let link = move |it: &mut Operation| it.link(Ino(ino.0), parent, &name);
        let send = move |reply, linked| send_entry(reply, names, linked);
        self.change_names(parent, reply, unmapped, link, send);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (parent, name, removed) = (Ino(parent.0), name.to_owned(), name.to_owned());
        let mapped = move |it: &mut Operation| it.mappable_at(parent, &removed);
        let remove = move |it: &mut Operation| it.remove(parent, &name, false);
        self.change_names(parent, reply, mapped, remove, send_empty);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (parent, name) = (Ino(parent.0), name.to_owned());
        let remove = move |it: &mut Operation| it.remove(parent, &name, true);
        self.change_names(parent, reply, unmapped, remove, send_empty);
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let Some(how) = renaming(flags) else {
            return reply.error(Errno::EINVAL);
        };
        let (from, to) = (Ino(parent.0), Ino(new_parent.0));
        let [name, new_name, moved, replaced] =
            [name, new_name, name, new_name].map(OsStr::to_owned);
        if from != to {
            self.cache.note_move();
        }
        let mapped = move |it: &mut Operation| {
            Ok(it
                .mappable_at(to, &replaced)?
                .or(it.mappable_at(from, &moved)?))
        };
        let uid = request.uid().unwrap_or(u32::MAX);
        let leaves_whiteout = flags.bits() & libc::RENAME_WHITEOUT != 0;
        let owner = owner.unwrap_or(Owner {
            uid,
            gid: request.gid().unwrap_or(u32::MAX),
        });
        let whiteout = leaves_whiteout.then(|| creation(libc::S_IFCHR, 0, owner));
        let rename = move |it: &mut Operation| {
            it.rename_leaving(uid, [(from, &name), (to, &new_name)], how, whiteout)
        };
        self.cache.note_new_names(from);
        self.change_names(to, reply, mapped, rename, send_empty);
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.answer_open(Requester::of(request), Ino(ino.0), flags.0, reply);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        number: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.answer_read(handle(ino, number), offset, size as usize, reply);
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        number: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let writer = (Requester::of(request), handle(ino, number));
        self.answer_write(writer, (offset, bytes), flags, reply);
    }

    fn flush(
        &self,
        _: &Request,
        ino: INodeNo,
        number: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        self.answer_flush(handle(ino, number), reply);
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        number: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        (self.dispatcher.foreground()).notify(Notice::Released(handle(ino, number)));
        reply.ok();
        self.dispatcher.spinner().after_reply();
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        (self.dispatcher).on_worker(move |fs| send_empty(reply, fs.fsync(Ino(ino.0))));
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        number: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let Some(how) = allocation(mode) else {
            return reply.error(Errno::EOPNOTSUPP);
        };
        let (who, handle) = (Requester::of(request), handle(ino, number));
        let allocate = move |it: &mut Operation| it.allocate(handle, offset, length, how);
        self.change_bytes((who, handle.ino), reply, allocate, send_empty);
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let (offset, what) = match (u64::try_from(offset), whence) {
            (Ok(offset), libc::SEEK_DATA) => (offset, Seek::Data),
            (Ok(offset), libc::SEEK_HOLE) => (offset, Seek::Hole),
            _ => return reply.error(Errno::ENXIO),
        };
        self.answer_seek(Ino(ino.0), offset, what, reply);
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        source_offset: u64,
        target: INodeNo,
        number: FileHandle,
        target_offset: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let (who, target) = (Requester::of(request), handle(target, number));
        let (from, to) = ((Ino(source.0), source_offset), (target, target_offset));
        // The reply counts in 32 bits.
        let copy = move |it: &mut Operation| it.copy_range(from, to, length.min(1 << 31));
        self.change_bytes((who, target.ino), reply, copy, send_count);
    }

    /// The handle says whether it uses the kernel's cache, or else which name is sought in it.
    fn opendir(&self, request: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if let Some(handle) = self.sought.open(request.pid(), Ino(ino.0)) {
            return reply.opened(FileHandle(handle), FopenFlags::FOPEN_KEEP_CACHE);
        }
        let may_be_replaced = (self.dispatcher.foreground()).attempt(|it| Ok(it.may_be_replaced()));
        let flags = match may_be_replaced {
            Ok(false) => self.cache.open_directory(Ino(ino.0)),
            _ => FopenFlags::FOPEN_KEEP_CACHE,
        };
        let is_cached = flags.contains(FopenFlags::FOPEN_CACHE_DIR);
        reply.opened(FileHandle(is_cached.into()), flags);
        self.dispatcher.spinner().after_reply();
    }

    fn readdir(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        after: u64,
        reply: ReplyDirectory,
    ) {
        let (ino, who) = (Ino(ino.0), Requester::of(request));
        let who = who.as_reader(is_history(ino));
        let list = move |it: &mut Operation, reply: &mut ReplyDirectory| {
            it.list_names(&who, ino, after, &mut |position, name, ino, mode| {
                !reply.add(INodeNo(ino.0), position, file_type(mode), name)
            })
        };
        (self.dispatcher).answer(reply, list, |reply, outcome| match outcome {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        after: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let (ino, who) = (Ino(ino.0), Requester::of(request));
        let (sought, names) = (
            self.sought.take(handle.0).filter(|_| after == 0),
            self.name_lifetime(),
        );
        let who = who.as_reader(is_history(ino));
        let list = move |it: &mut Operation, reply: &mut ReplyDirectoryPlus| {
            let mut add = |position, name: &OsStr, found: &Attributes| {
                let (attr, lifetime) = (file_attr(found), lifetime(found).min(names));
                !reply.add(
                    attr.ino,
                    position,
                    name,
                    &lifetime,
                    &attr,
                    generation(found),
                )
            };
            if let Some(name) = &sought
                && let Some(found) = it.lookup(&who, ino, name)?
            {
                add(1, name, &found);
                return Ok(());
            }
            it.list(&who, ino, after, &mut add)
        };
        (self.dispatcher).answer(reply, list, |reply, outcome| match outcome {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn releasedir(
        &self,
        _: &Request,
        ino: INodeNo,
        is_cached: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.sought.take(is_cached.0);
        if is_cached.0 == 1 {
            self.cache.close_directory(Ino(ino.0));
        }
        reply.ok();
        self.dispatcher.spinner().after_reply();
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.commit(reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.commit(reply);
    }

    fn statfs(&self, _: &Request, ino: INodeNo, reply: ReplyStatfs) {
        self.dispatcher.answer(
            reply,
            move |it, _| it.usage_at(Ino(ino.0)),
            |reply, usage| match usage {
                Ok(usage) => {
                    let [total, free] =
                        [usage.total_bytes, usage.free_bytes].map(|bytes| bytes / u64::from(BLOCK));
                    // Inodes are limited only by space, and a small one takes less than this.
                    let free_files = usage.free_bytes / 512;
                    let files = usage.files + free_files;
                    reply.statfs(
                        total,
                        free,
                        free,
                        files,
                        free_files,
                        BLOCK,
                        MAX_NAME as u32,
                        BLOCK,
                    );
                }
                Err(error) => reply.error(errno(error)),
            },
        );
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = name.to_owned();
        self.dispatcher.answer(
            reply,
            move |it, _| it.xattr(Ino(ino.0), &name),
            move |reply, value| send_xattr(reply, room, value),
        );
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let who = Requester::of(request).without_groups();
        self.dispatcher.answer(
            reply,
            move |it, _| it.xattr_names(&who, Ino(ino.0)),
            move |reply, names| send_xattr(reply, room, names),
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        self.change_xattr(request, Ino(ino.0), name, Some(value), flags, reply);
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.change_xattr(request, Ino(ino.0), name, None, 0, reply);
    }

    fn ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        room: u32,
        reply: ReplyIoctl,
    ) {
        match FlagsRequest::of(command, input) {
            Ok(asked) => {
                self.answer_flags(Requester::of(request), Ino(ino.0), (asked, room), reply)
            }
            Err(error) => {
                reply.error(errno(error));
                self.dispatcher.spinner().after_reply();
            }
        }
    }

    /// Programs ask for it all the time, and fuser's own refusal would fill the log.
    fn poll(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: PollNotifier,
        _: PollEvents,
        _: PollFlags,
        reply: ReplyPoll,
    ) {
        reply.error(Errno::ENOSYS);
    }
}

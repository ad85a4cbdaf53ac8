//! The filesystem's operations as plain calls, made as the kernel makes them.
//!
//! Include it as `#[path = "../calls/mod.rs"] pub mod calls;`.

use std::ffi::OsStr;

use nix::libc;
use varvefs::fs::{
    Attributes, Caller, Creation, Fs, Handle, Ino, Notice, Opening, Renaming, Result, Seek,
    SetAttributes,
};

type Add<'a> = &'a mut dyn FnMut(u64, &OsStr, &Attributes) -> bool;

/// Declares `Calls`, with a method that runs each of these operations.
macro_rules! calls {
    ($(fn $name:ident($($argument:ident: $kind:ty),*) -> $answer:ty;)*) => {
        pub trait Calls {
            $(fn $name(&self, $($argument: $kind),*) -> Result<$answer>;)*

            fn notify(&self, notice: Notice);

            fn release(&self, handle: Handle) {
                self.notify(Notice::Released(handle));
            }

            fn evict(&self, ino: Ino) {
                self.notify(Notice::Evicted(ino, 1));
            }

            /// Makes a regular file, and opens it to write.
            fn create_file(&self, directory: Ino, name: &OsStr, who: &Caller) -> Result<Handle> {
                let creation = Creation {
                    mode: libc::S_IFREG | 0o644,
                    uid: who.uid,
                    gid: who.gid,
                    ..Creation::default()
                };
                Ok(self.create(directory, Some(name), creation, Some(Opening::Write))?.1.unwrap())
            }

            fn truncate(&self, ino: Ino, handle: Option<Handle>, size: u64) -> Result<()> {
                let set = SetAttributes {
                    size: Some(size),
                    handle: handle.map(|it| it.number),
                    ..SetAttributes::default()
                };
                self.set_attributes(ino, set).map(drop)
            }

            /// Opens a file to write, with or without O_TRUNC.
            fn open_to_write(&self, ino: Ino, truncate: bool) -> Result<Handle> {
                let handle = self.open(ino, Opening::Write)?;
                if truncate {
                    self.truncate(ino, None, 0).inspect_err(|_| self.release(handle))?;
                }
                Ok(handle)
            }
        }

        impl Calls for Fs {
            $(fn $name(&self, $($argument: $kind),*) -> Result<$answer> {
                self.run(|call| call.$name($($argument),*))
            })*

            fn notify(&self, notice: Notice) {
                self.foreground().notify(notice);
            }
        }
    };
}

calls! {
    fn attributes(ino: Ino) -> Attributes;
    fn set_attributes(ino: Ino, set: SetAttributes) -> Attributes;
    fn read_link(ino: Ino) -> Vec<u8>;
    fn lookup(who: &Caller, directory: Ino, name: &OsStr) -> Option<Attributes>;
    fn list(who: &Caller, directory: Ino, after: u64, add: Add) -> ();
    fn create(directory: Ino, name: Option<&OsStr>, creation: Creation, opening: Option<Opening>) -> (Attributes, Option<Handle>);
    fn link(ino: Ino, directory: Ino, name: &OsStr) -> Attributes;
    fn remove(directory: Ino, name: &OsStr, is_directory: bool) -> ();
    fn rename(from: (Ino, &OsStr), to: (Ino, &OsStr), how: Renaming) -> ();
    fn rename_as(uid: u32, from: (Ino, &OsStr), to: (Ino, &OsStr), how: Renaming) -> ();
    fn open(ino: Ino, opening: Opening) -> Handle;
    fn write(handle: Handle, offset: u64, bytes: &[u8]) -> ();
    fn copy_range(from: (Ino, u64), to: (Handle, u64), length: u64) -> u64;
    fn seek(ino: Ino, offset: u64, what: Seek) -> Option<u64>;
    fn xattr(ino: Ino, name: &OsStr) -> Vec<u8>;
    fn xattr_names(who: &Caller, ino: Ino) -> Vec<u8>;
    fn set_xattr(who: &Caller, ino: Ino, name: &OsStr, value: Option<&[u8]>, flags: i32) -> ();
}

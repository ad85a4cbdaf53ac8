//! Clears setuid and setgid when a file is changed, which the kernel leaves to us so that it need
//! not ask before every write. The rule is that of ext4.

use nix::libc::{self, S_IFMT, S_IFREG, S_ISGID, S_ISUID, S_IXGRP};

use super::cache::KernelCache;
use super::translate::Requester;
use crate::fs::{Error, Ino, Operation, Result, SetAttributes};

/// The file's owner and the mode that it is left with, if a change by `who` takes a bit away.
fn lowered(call: &Operation, who: Requester, ino: Ino) -> Result<Option<(u32, u32)>> {
    let file = call.attributes(ino)?;
    if file.mode & S_IFMT != S_IFREG || file.mode & (S_ISUID | S_ISGID) == 0 {
        return Ok(None);
    }
    let who = who.with_groups();
    let keeps_group = file.mode & S_IXGRP == 0 && (who.uid == 0 || who.is_in(file.gid));
    let mode = file.mode & !(S_ISUID | if keeps_group { 0 } else { S_ISGID });
    Ok((mode != file.mode).then_some((file.uid, mode)))
}

/// For a change of bytes, whose reply cannot tell the kernel the new mode.
pub fn drop_privileges(
    call: &mut Operation,
    cache: &KernelCache,
    who: Requester,
    ino: Ino,
) -> Result<()> {
    if let Some((_, mode)) = lowered(call, who, ino)? {
        let lowered = SetAttributes {
            mode: Some(mode),
            drop_privileges: true,
            ..SetAttributes::default()
        };
        call.set_attributes(ino, lowered)?;
        cache.forget_attributes(ino);
    }
    Ok(())
}

/// The mode that a SETATTR is to leave, if it changes that.
pub fn new_mode(
    call: &Operation,
    who: Requester,
    ino: Ino,
    set: &SetAttributes,
) -> Result<Option<u32>> {
    // One that sets nothing is `chown(path, -1, -1)`, which the kernel lets anyone call, or comes
    // before a change of bytes, which clears the bits itself.
    let is_bare =
        set.uid.or(set.gid).is_none() && set.size.is_none() && set.atime.or(set.mtime).is_none();
    if set.mode.is_some() || !(set.drop_privileges || is_bare) {
        return Ok(set.mode);
    }
    match lowered(call, who, ino)? {
        Some(_) if is_bare && call.has_writer(ino) => Ok(None),
        Some((owner, _)) if is_bare && who.uid != 0 && who.uid != owner => {
            Err(Error::Posix(libc::EPERM))
        }
        lowered => Ok(lowered.map(|(_, mode)| mode)),
    }
}

//! Extended attributes, for which neither the standard library nor nix has calls.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString};
use std::io;
use std::path::Path;

use nix::errno::Errno;
use nix::{NixPath, libc};

/// The kernel's limit on an extended attribute, and on the list of their names.
const LONGEST: usize = 64 << 10;

/// Makes a system call on `path` as a C string, which outlives the call.
fn call(path: &Path, call: impl FnOnce(*const libc::c_char) -> isize) -> io::Result<usize> {
    Ok(path.with_nix_path(|path| Errno::result(call(path.as_ptr())))?? as usize)
}

pub fn all(path: &Path) -> io::Result<BTreeMap<CString, Vec<u8>>> {
    let mut names = vec![0u8; LONGEST];
    // SAFETY: `names` is valid for writing its length.
    let length = call(path, |path| unsafe {
        libc::listxattr(path, names.as_mut_ptr().cast(), names.len())
    })?;
    let names = names[..length].split_inclusive(|&byte| byte == 0);
    let names = names.flat_map(CStr::from_bytes_with_nul);
    names
        .map(|name| Ok((name.into(), get(path, name, LONGEST)?)))
        .collect()
}

/// Fails if the value has more than `longest` bytes.
pub fn get(path: &Path, name: &CStr, longest: usize) -> io::Result<Vec<u8>> {
    let mut value = vec![0; longest];
    // SAFETY: `name` is a C string, and `value` is valid for writing its length.
    let length = call(path, |path| unsafe {
        libc::getxattr(path, name.as_ptr(), value.as_mut_ptr().cast(), value.len())
    })?;
    Ok(value[..length].to_vec())
}

pub fn set(path: &Path, name: &CStr, value: &[u8]) -> io::Result<()> {
    // SAFETY: `name` is a C string, and `value` is valid for reading its length.
    let set = |path| unsafe {
        libc::setxattr(path, name.as_ptr(), value.as_ptr().cast(), value.len(), 0)
    };
    call(path, |path| set(path) as isize).map(drop)
}

pub fn remove(path: &Path, name: &CStr) -> io::Result<()> {
    // SAFETY: `name` is a C string.
    call(path, |path| unsafe {
        libc::removexattr(path, name.as_ptr()) as isize
    })
    .map(drop)
}

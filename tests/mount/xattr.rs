//! The calls on extended attributes with all their arguments, which nix lacks.

use std::ffi::{CString, c_char};
use std::path::Path;

use nix::errno::Errno;
use nix::{NixPath, Result, libc};

fn call(
    path: &Path,
    name: &str,
    call: impl FnOnce(*const c_char, *const c_char) -> isize,
) -> Result<usize> {
    let name = CString::new(name).unwrap();
    Ok(path.with_nix_path(|path| Errno::result(call(path.as_ptr(), name.as_ptr())))?? as usize)
}

pub fn setxattr(path: &Path, name: &str, value: &[u8], flags: i32) -> Result<usize> {
    // SAFETY: both strings are C strings, and `value` is valid for reading its length.
    call(path, name, |path, name| unsafe {
        libc::setxattr(path, name, value.as_ptr().cast(), value.len(), flags) as isize
    })
}

pub fn getxattr(path: &Path, name: &str, value: &mut [u8]) -> Result<usize> {
    // SAFETY: both strings are C strings, and `value` is valid for writing its length.
    call(path, name, |path, name| unsafe {
        libc::getxattr(path, name, value.as_mut_ptr().cast(), value.len())
    })
}

pub fn removexattr(path: &Path, name: &str) -> Result<usize> {
    // SAFETY: both strings are C strings.
    call(path, name, |path, name| unsafe {
        libc::removexattr(path, name) as isize
    })
}

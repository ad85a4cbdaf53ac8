//! The four ioctls behind `chattr` and `lsattr`, of which only `i` and `a` are kept.

use nix::libc;

use crate::fs::{Error, Flags, Result};

/// `struct fsxattr`: the flags, and six numbers that must be zero here.
const EXTENDED: usize = 28;
const GET_EXTENDED: u32 = nix::request_code_read!(b'X', 31, EXTENDED) as u32;
const SET_EXTENDED: u32 = nix::request_code_write!(b'X', 32, EXTENDED) as u32;
const GET: u32 = libc::FS_IOC_GETFLAGS as u32;
const SET: u32 = libc::FS_IOC_SETFLAGS as u32;

/// The bit of `i`. That of `a` is the next.
const IMMUTABLE: u32 = 0x10;
const IMMUTABLE_EXTENDED: u32 = 0x8;

pub enum FlagsRequest {
    /// With the bit of `i`.
    Get(u32),
    Set(Flags),
}

impl FlagsRequest {
    pub fn of(command: u32, input: &[u8]) -> Result<FlagsRequest> {
        let set = |bit: u32, length: usize| {
            let (bits, rest) = input[..length.min(input.len())].split_first_chunk()?;
            let bits = u32::from_ne_bytes(*bits);
            let is_known = bits & !(bit | bit << 1) == 0 && rest.iter().all(|&it| it == 0);
            is_known.then_some(FlagsRequest::Set(Flags {
                is_immutable: bits & bit != 0,
                is_append_only: bits & bit << 1 != 0,
            }))
        };
        let unsupported = Error::Posix(libc::EOPNOTSUPP);
        match command {
            GET => Ok(FlagsRequest::Get(IMMUTABLE)),
            GET_EXTENDED => Ok(FlagsRequest::Get(IMMUTABLE_EXTENDED)),
            SET => set(IMMUTABLE, 4).ok_or(unsupported),
            SET_EXTENDED => set(IMMUTABLE_EXTENDED, EXTENDED).ok_or(unsupported),
            _ => Err(Error::Posix(libc::ENOTTY)),
        }
    }
}

/// The answer to [`FlagsRequest::Get`], in so many bytes.
pub fn encode(flags: Flags, bit: u32, length: u32) -> Vec<u8> {
    let bits = (u32::from(flags.is_immutable) * bit) | (u32::from(flags.is_append_only) * bit) << 1;
    let mut bytes = bits.to_ne_bytes().to_vec();
    bytes.resize(EXTENDED.min(length as usize), 0);
    bytes
}

//! Has SQLite keep every file of a connection as an [`EncryptedFile`], its temporary ones too.
//!
//! It takes no locks and has no shared memory: the catalog's directory is locked, and the database
//! is opened exclusively. Calls that touch no file's bytes are those of SQLite's own VFS.

use std::ffi::{CStr, CString, OsStr, c_char, c_int, c_void};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::libc;
use rusqlite::ffi::{self, sqlite3_file, sqlite3_io_methods, sqlite3_vfs};
use rusqlite::{Connection, OpenFlags};

use super::encrypted_file::{EncryptedFile, Kind};
use super::error::{Error, Result};
use crate::crypto::Cipher;

/// Registered with SQLite for as long as it lives. It must outlive its connections.
pub(super) struct EncryptingVfs(NonNull<Registration>);

// SAFETY: only SQLite changes the registration, under its own lock, and the cipher is `Sync`.
unsafe impl Send for EncryptingVfs {}

/// SQLite passes a pointer to the first field back.
#[repr(C)]
struct Registration {
    vfs: sqlite3_vfs,
    name: CString,
    cipher: Arc<Cipher>,
}

/// Lies in memory that SQLite provides, which is aligned for eight bytes.
#[repr(C)]
struct OpenFile {
    base: sqlite3_file,
    file: Box<EncryptedFile>,
}

impl EncryptingVfs {
    pub fn register(cipher: Arc<Cipher>) -> Result<EncryptingVfs> {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let name = format!("varvefs-{}", COUNT.fetch_add(1, Relaxed));
        let name = CString::new(name).expect("it has no zero");
        // SAFETY: the call takes a string, and returns null or a structure that is never freed.
        let own = unsafe { ffi::sqlite3_vfs_find(c"unix".as_ptr()).as_ref() };
        let own = own.ok_or_else(|| Error::Local("SQLite cannot start".into()))?;
        let vfs = sqlite3_vfs {
            iVersion: 2,
            szOsFile: size_of::<OpenFile>() as c_int,
            mxPathname: own.mxPathname,
            zName: name.as_ptr(),
            pAppData: own.pAppData,
            xOpen: Some(open),
            xDelete: own.xDelete,
            xAccess: own.xAccess,
            xFullPathname: own.xFullPathname,
            xRandomness: own.xRandomness,
            xSleep: own.xSleep,
            xCurrentTime: own.xCurrentTime,
            xGetLastError: own.xGetLastError,
            xCurrentTimeInt64: own.xCurrentTimeInt64,
            // SAFETY: the other fields are pointers, which may be null.
            ..unsafe { std::mem::zeroed() }
        };
        let registration = Box::leak(Box::new(Registration { vfs, name, cipher }));
        let registration = NonNull::from(registration);
        // SAFETY: it stays where it is until `drop` has unregistered it.
        unsafe { ffi::sqlite3_vfs_register(registration.as_ptr().cast(), 0) };
        Ok(EncryptingVfs(registration))
    }

    pub fn connect(&self, path: &Path) -> rusqlite::Result<Connection> {
        // SAFETY: the registration lives as long as `self`, and nothing changes its name.
        let name = unsafe { (*self.0.as_ptr()).name.as_c_str() };
        Connection::open_with_flags_and_vfs(path, OpenFlags::default(), name)
    }
}

impl Drop for EncryptingVfs {
    fn drop(&mut self) {
        // SAFETY: it came from a box, and no connection uses it any more.
        unsafe {
            ffi::sqlite3_vfs_unregister(self.0.as_ptr().cast());
            drop(Box::from_raw(self.0.as_ptr()));
        }
    }
}

/// A file without a name, in the first directory that takes it of those that SQLite would try.
fn temporary_file() -> io::Result<File> {
    let named = ["SQLITE_TMPDIR", "TMPDIR"].into_iter();
    let mut directories = (named.filter_map(std::env::var_os)).chain(["/var/tmp".into()]);
    let file = directories.find_map(|directory| tempfile::tempfile_in(directory).ok());
    file.map_or_else(|| tempfile::tempfile_in("/tmp"), Ok)
}

fn named_file(name: &CStr, may_create: bool) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).write(true).create(may_create);
    let private = options.mode(0o600).custom_flags(libc::O_NOFOLLOW);
    private.open(OsStr::from_bytes(name.to_bytes()))
}

unsafe extern "C" fn open(
    vfs: *mut sqlite3_vfs,
    name: *const c_char,
    place: *mut sqlite3_file,
    flags: c_int,
    granted: *mut c_int,
) -> c_int {
    // SAFETY: `vfs` is the first field of a registration, and `name` is null or a string.
    let (cipher, name) = unsafe {
        let name = (!name.is_null()).then(|| CStr::from_ptr(name));
        ((*vfs.cast::<Registration>()).cipher.clone(), name)
    };
    let kind = match flags {
        _ if flags & ffi::SQLITE_OPEN_MAIN_DB != 0 => Kind::Database,
        _ if flags & ffi::SQLITE_OPEN_WAL != 0 => Kind::Log,
        _ => Kind::Other,
    };
    let may_create = flags & ffi::SQLITE_OPEN_CREATE != 0;
    let file = name.map_or_else(temporary_file, |name| named_file(name, may_create));
    let file = file.and_then(|file| EncryptedFile::new(file, cipher, kind));
    // SAFETY: `place` has `szOsFile` bytes, and `granted` is null or a number to write.
    unsafe {
        let Ok(file) = file.map(Box::new) else {
            (*place).pMethods = ptr::null();
            return ffi::SQLITE_CANTOPEN;
        };
        let base = sqlite3_file { pMethods: &METHODS };
        place.cast::<OpenFile>().write(OpenFile { base, file });
        if !granted.is_null() {
            granted.write(flags);
        }
    }
    ffi::SQLITE_OK
}

static METHODS: sqlite3_io_methods = sqlite3_io_methods {
    iVersion: 1,
    xClose: Some(close),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xSync: Some(sync),
    xFileSize: Some(size),
    xLock: Some(lock),
    xUnlock: Some(lock),
    xCheckReservedLock: Some(is_reserved),
    xFileControl: Some(control),
    xSectorSize: Some(sector_size),
    xDeviceCharacteristics: Some(characteristics),
    xShmMap: None,
    xShmLock: None,
    xShmBarrier: None,
    xShmUnmap: None,
    xFetch: None,
    xUnfetch: None,
};

/// # Safety
///
/// `place` was filled by `open`. SQLite makes one call on a file at a time.
unsafe fn file<'a>(place: *mut sqlite3_file) -> &'a mut EncryptedFile {
    // SAFETY: as the caller promises.
    unsafe { &mut (*place.cast::<OpenFile>()).file }
}

fn code(outcome: io::Result<()>) -> c_int {
    match outcome.map_err(|error| error.kind()) {
        Ok(()) => ffi::SQLITE_OK,
        Err(ErrorKind::InvalidData | ErrorKind::UnexpectedEof) => ffi::SQLITE_CORRUPT,
        Err(ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => ffi::SQLITE_FULL,
        Err(_) => ffi::SQLITE_IOERR,
    }
}

unsafe extern "C" fn close(place: *mut sqlite3_file) -> c_int {
    // SAFETY: `open` has filled it, and SQLite closes a file once.
    let mut opened = unsafe { place.cast::<OpenFile>().read() };
    code(opened.file.flush())
}

unsafe extern "C" fn read(
    place: *mut sqlite3_file,
    to: *mut c_void,
    count: c_int,
    at: i64,
) -> c_int {
    // SAFETY: `to` has room for `count` bytes. SQLite wants zeros past the end of the file.
    let (file, out) = unsafe {
        to.write_bytes(0, count as usize);
        (
            file(place),
            slice::from_raw_parts_mut(to.cast(), count as usize),
        )
    };
    match file.read(at as u64, out) {
        Ok(count) if count < out.len() => ffi::SQLITE_IOERR_SHORT_READ,
        outcome => code(outcome.map(drop)),
    }
}

unsafe extern "C" fn write(
    place: *mut sqlite3_file,
    from: *const c_void,
    count: c_int,
    at: i64,
) -> c_int {
    // SAFETY: `from` has `count` bytes.
    code(unsafe {
        file(place).write(
            at as u64,
            slice::from_raw_parts(from.cast(), count as usize),
        )
    })
}

unsafe extern "C" fn truncate(place: *mut sqlite3_file, length: i64) -> c_int {
    // SAFETY: `open` has filled it.
    code(unsafe { file(place) }.truncate(length as u64))
}

unsafe extern "C" fn sync(place: *mut sqlite3_file, _: c_int) -> c_int {
    // SAFETY: `open` has filled it.
    code(unsafe { file(place) }.sync())
}

unsafe extern "C" fn size(place: *mut sqlite3_file, answer: *mut i64) -> c_int {
    // SAFETY: `open` has filled the first, and the second is a number to write.
    unsafe { answer.write(file(place).length() as i64) };
    ffi::SQLITE_OK
}

unsafe extern "C" fn is_reserved(_: *mut sqlite3_file, answer: *mut c_int) -> c_int {
    // SAFETY: it is a number to write.
    unsafe { answer.write(0) };
    ffi::SQLITE_OK
}

extern "C" fn lock(_: *mut sqlite3_file, _: c_int) -> c_int {
    ffi::SQLITE_OK
}

extern "C" fn control(_: *mut sqlite3_file, _: c_int, _: *mut c_void) -> c_int {
    ffi::SQLITE_NOTFOUND
}

extern "C" fn sector_size(_: *mut sqlite3_file) -> c_int {
    4096
}

extern "C" fn characteristics(_: *mut sqlite3_file) -> c_int {
    ffi::SQLITE_IOCAP_POWERSAFE_OVERWRITE
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::{MasterKey, system_entropy};

    #[test]
    fn a_temporary_database_spills_nothing_in_the_clear() {
        let cipher = Cipher::new(&MasterKey::generate(&system_entropy()), system_entropy());
        let vfs = EncryptingVfs::register(cipher.into()).unwrap();
        let spills = |connection: Connection, text: &str| {
            let fill = format!(
                "PRAGMA cache_size = 10; CREATE TABLE t (text); CREATE INDEX i ON t (text);
                 WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 9000)
                 INSERT INTO t SELECT i || '{text}' FROM n; VACUUM"
            );
            connection.execute_batch(&fill).unwrap();
            let check = connection.query_row("PRAGMA integrity_check", [], |row| row.get(0));
            assert_eq!(check, Ok("ok".to_owned()));
            let open = std::fs::read_dir("/proc/self/fd").unwrap().flatten();
            let files = open.map(|it| it.path()).filter(|it| it.is_file());
            (files.filter_map(|it| std::fs::read(it).ok()))
                .any(|bytes| bytes.windows(text.len()).any(|it| it == text.as_bytes()))
        };
        assert!(spills(Connection::open("").unwrap(), "in a plain one"));
        assert!(!spills(vfs.connect("".as_ref()).unwrap(), "in this one"));
    }
}

//! What a mount was asked to be, from flags and from `-o`.
//!
//! Every path here is absolute, since the daemon leaves the directory that it was started in.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::unistd::{AccessFlags, access};

use super::failure::{At, Failure, Result, shown};
use super::mounts::{Links, Table};
use crate::fs::when::parse_age;
use crate::node::Place;
use crate::store::OpenOptions;

/// Of each group, the last one named holds.
const FOR_THE_KERNEL: [&[&str]; 7] = [
    &["allow_other"],
    &["suid", "nosuid"],
    &["dev", "nodev"],
    &["exec", "noexec"],
    &["atime", "noatime"],
    &["sync", "async"],
    &["dirsync"],
];

/// Meant for mount(8), or true of every mount already.
const WITHOUT_EFFECT: &str = "defaults auto noauto nofail user users nouser owner group _netdev \
    comment helper uhelper default_permissions relatime norelatime strictatime diratime nodiratime \
    lazytime nolazytime acl user_xattr nonempty silent loud";

#[derive(Default)]
pub struct Settings {
    pub nodes: Vec<Place>,
    pub mountpoint: PathBuf,
    pub catalog: Option<PathBuf>,
    pub on_event: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    /// Whether a store that is not encrypted is refused even without a key file.
    pub encrypted: bool,
    pub foreground: bool,
    pub show_versions: bool,
    pub is_for_nfs: bool,
    pub open: OpenOptions,
    /// How long to wait for nodes that are not there yet.
    pub wait: Duration,
    pub kernel: Vec<String>,
}

impl Settings {
    pub fn at(mountpoint: &Path) -> Result<Settings> {
        Ok(Settings {
            mountpoint: Table::read()?.resolve(mountpoint, Links::FollowAllButLast)?,
            ..Settings::default()
        })
    }

    pub fn add_node(&mut self, node: &OsStr) -> Result<()> {
        self.nodes.push(place(node)?);
        Ok(())
    }

    pub fn set_catalog(&mut self, directory: &Path) -> Result<()> {
        self.catalog = Some(Table::read()?.resolve(directory, Links::FollowAllButLast)?);
        Ok(())
    }

    pub fn set_key_file(&mut self, file: &Path) -> Result<()> {
        let absolute = std::path::absolute(file);
        self.key_file =
            Some(absolute.map_err(|_| Failure::usage("an empty path names no key file"))?);
        Ok(())
    }

    /// Finds the program now, so that a misspelling is not discovered on the day a disk dies.
    pub fn set_event_program(&mut self, program: &Path) -> Result<()> {
        let search = std::env::var_os("PATH").filter(|_| program.components().count() == 1);
        let on_path = search.iter().flat_map(std::env::split_paths);
        let mut candidates = on_path
            .map(|directory| directory.join(program))
            .chain([program.into()]);
        let runs = |path: &PathBuf| path.is_file() && access(path, AccessFlags::X_OK).is_ok();
        let found = candidates.find(runs).ok_or_else(|| {
            Failure::usage(format!(
                "{} is not a program that can be run; name an executable file, without arguments",
                shown(program)
            ))
        })?;
        self.on_event = Some(std::path::absolute(found).at(program)?);
        Ok(())
    }

    /// Takes a list as `-o` gives it. With `sloppy`, unknown options are passed over.
    pub fn add_options(&mut self, list: &OsStr, sloppy: bool) -> Result<()> {
        let mut quoted = false;
        let options = list.as_bytes().split(|&byte| {
            quoted ^= byte == b'"';
            byte == b',' && !quoted
        });
        for option in options.filter(|option| !option.is_empty()) {
            let mut parts = option.splitn(2, |&byte| byte == b'=');
            let name = String::from_utf8_lossy(parts.next().unwrap_or_default());
            let value = parts.next().map(|value| {
                let bare = value
                    .strip_prefix(b"\"")
                    .and_then(|v| v.strip_suffix(b"\""));
                OsStr::from_bytes(bare.unwrap_or(value))
            });
            if !self.add_option(&name, value)? && !sloppy {
                return Err(Failure::usage(format!(
                    "'{}' is not a mount option; `varvefs mount --help` lists them",
                    shown(OsStr::from_bytes(option))
                )));
            }
        }
        Ok(())
    }

    fn add_option(&mut self, name: &str, value: Option<&OsStr>) -> Result<bool> {
        match (name, value) {
            ("ro" | "rw", None) => self.open.read_only = name == "ro",
            ("degraded", None) => self.open.degraded = true,
            ("salvage", None) => self.open.salvage = true,
            ("show-versions" | "show_versions", None) => self.show_versions = true,
            ("nfs", None) => self.is_for_nfs = true,
            ("node", Some(node)) => self.add_node(node)?,
            ("catalog", Some(directory)) => self.set_catalog(directory.as_ref())?,
            ("on-event" | "on_event", Some(program)) => self.set_event_program(program.as_ref())?,
            ("key-file" | "key_file", Some(file)) => self.set_key_file(file.as_ref())?,
            ("encrypted", None) => self.encrypted = true,
            ("wait", Some(time)) => {
                let time = time.to_string_lossy();
                let seconds = time.parse().map(Duration::from_secs);
                self.wait = (seconds.or_else(|_| parse_age(&time))).map_err(Failure::usage)?;
            }
            ("remount", None) => {
                return Err(Failure::usage(
                    "options cannot be changed while mounted; unmount, and mount again",
                ));
            }
            _ => {
                let group = FOR_THE_KERNEL.iter().find(|group| group.contains(&name));
                let (Some(group), None) = (group, value) else {
                    let known = WITHOUT_EFFECT.split(' ').any(|known| known == name);
                    return Ok(known || name.starts_with("x-") || name.starts_with("X-"));
                };
                self.kernel.retain(|old| !group.contains(&old.as_str()));
                self.kernel.push(name.to_owned());
            }
        }
        Ok(true)
    }

    pub fn allows_others(&self) -> bool {
        self.kernel.iter().any(|option| option == "allow_other")
    }
}

/// Reads a node as a user typed it. A URL that is refused may hold a key, so it is not repeated.
pub fn place(text: &OsStr) -> Result<Place> {
    if let (Some(path), Ok(table)) = (Place(text.into()).path(), Table::read()) {
        table.require_answer(path)?;
    }
    Place::parse(text).map_err(|error| match text.is_empty() {
        true => Failure::usage("an empty path names no node"),
        false => Failure::usage(error),
    })
}

/// `varvefs` in one of the user's base directories, such as `XDG_DATA_HOME` or else `.local/share`.
pub fn user_directory(variable: &str, below_home: &str) -> Option<PathBuf> {
    let named = std::env::var_os(variable).map(PathBuf::from);
    let base = named.filter(|path| path.is_absolute());
    let base = base.or_else(|| Some(std::env::home_dir()?.join(below_home)))?;
    Some(base.join("varvefs"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(list: &str) -> Result<Settings> {
        let mut settings = Settings::default();
        settings.add_options(list.as_ref(), false)?;
        Ok(settings)
    }

    #[test]
    fn a_line_of_fstab_is_understood_and_the_last_of_opposites_holds() {
        let list = "ro,suid,nofail,x-systemd.after=a.mount,,nosuid,rw,wait=5,node=\"/none/a,b\"";
        let settings = parsed(list).unwrap();
        assert!(!settings.open.read_only);
        assert_eq!(settings.kernel, ["nosuid"]);
        assert_eq!(settings.wait, Duration::from_secs(5));
        assert_eq!(settings.nodes, [Place("/none/a,b".into())]);
    }

    #[test]
    fn a_misspelt_option_is_refused() {
        for list in ["r0", "wait=soon", "catalog", "catalog=", "suid=no"] {
            assert!(parsed(list).is_err(), "{list}");
        }
    }
}

//! Who holds a lease, and whether that process is known to be dead.
//!
//! This only spares a restarted daemon the wait for its own lease. A wrong guess costs no data,
//! because the writer that is displaced can commit nothing more.

use std::collections::BTreeSet;
use std::fs;
use std::io::ErrorKind;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

/// The claims of this process that are still in use.
static LIVE: Mutex<BTreeSet<u64>> = Mutex::new(BTreeSet::new());

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    pub host: String,
    pub process: u32,
    started: Option<u64>,
    /// Hashes of the machine id, the boot id and the PID namespace.
    machine: Option<u64>,
    boot: Option<u64>,
    namespace: Option<u64>,
    claim: u64,
}

fn fingerprint(path: &str) -> Option<u64> {
    fs::read(path)
        .ok()
        .filter(|text| !text.is_empty())
        .map(|text| XxHash3_64::oneshot(&text))
}

/// When a process started, or `None` if it has ended.
fn start_of(process: &str) -> std::io::Result<Option<u64>> {
    let status = match fs::read_to_string(format!("/proc/{process}/stat")) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    let mut fields = status
        .rsplit(')')
        .next()
        .unwrap_or_default()
        .split_whitespace();
    let running = fields.next() != Some("Z");
    Ok(fields
        .nth(18)
        .and_then(|ticks| ticks.parse().ok())
        .filter(|_| running))
}

impl Holder {
    /// A new claim by this process. It counts as alive until [`Holder::unregister`].
    pub fn register() -> Holder {
        let namespace = fs::read_link("/proc/self/ns/pid").ok();
        let holder = Holder {
            host: fs::read_to_string("/proc/sys/kernel/hostname")
                .unwrap_or_default()
                .trim()
                .to_owned(),
            process: std::process::id(),
            started: start_of("self").ok().flatten(),
            machine: fingerprint("/etc/machine-id"),
            boot: fingerprint("/proc/sys/kernel/random/boot_id"),
            namespace: namespace
                .map(|link| XxHash3_64::oneshot(link.as_os_str().as_encoded_bytes())),
            claim: fastrand::u64(..),
        };
        LIVE.lock().insert(holder.claim);
        holder
    }

    pub fn unregister(&self) {
        LIVE.lock().remove(&self.claim);
    }

    pub fn knows_to_be_dead(&self, other: &Holder) -> bool {
        let same = |ours: Option<u64>, theirs| ours.is_some() && ours == theirs;
        if self.boot != other.boot {
            return same(self.machine, other.machine) && self.host == other.host;
        }
        if !same(self.boot, other.boot) || !same(self.namespace, other.namespace) {
            return false;
        }
        if (self.process, self.started) == (other.process, other.started) {
            return !LIVE.lock().contains(&other.claim);
        }
        start_of(&other.process.to_string()).is_ok_and(|started| started != other.started)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_holder_on_this_machine_can_be_known_to_be_dead() {
        let me = Holder {
            machine: Some(1),
            ..Holder::register()
        };
        let reused_number = Holder {
            started: Some(u64::MAX),
            ..me.clone()
        };
        assert!(!me.knows_to_be_dead(&me));
        assert!(me.knows_to_be_dead(&reused_number));
        assert!(me.knows_to_be_dead(&Holder {
            boot: Some(0),
            ..me.clone()
        }));
        assert!(!me.knows_to_be_dead(&Holder {
            namespace: Some(0),
            ..reused_number.clone()
        }));
        assert!(!me.knows_to_be_dead(&Holder {
            boot: Some(0),
            machine: Some(2),
            ..reused_number
        }));
        me.unregister();
        assert!(me.knows_to_be_dead(&me));
    }
}

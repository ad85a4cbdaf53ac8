//! What can go wrong in a simulated world, and the count of what did.

/// How the machine stops. Either way claims are released, and every call fails until the restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// On each disk separately, each unsynced write is kept, lost or torn, in no order, and each
    /// unsynced creation, removal or truncation is kept or undone.
    PowerCut,
    /// The process dies. Its unsynced writes stay visible, and stay unsynced.
    Crash,
}

/// The faults of one disk. A number counts down with each call it hits; `u32::MAX` is as good
/// as for ever.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Faults {
    /// Every call takes 30 seconds of simulated time and fails with `TimedOut`.
    pub hung: bool,
    /// Reads and listings fail with EIO.
    pub read_errors: u32,
    /// Reading the label fails with EIO, as on a bad sector, until it is replaced.
    pub unreadable_label: bool,
    /// Changes fail with EIO. A write may be partly done, and a put wholly.
    pub write_errors: u32,
    /// Syncs fail with EIO and, as on Linux, drop unsynced bytes for good. These may stay readable
    /// until the power is cut.
    pub failed_syncs: u32,
    /// Writes report success and change nothing.
    pub lost_writes: u32,
    /// Writes report success and land elsewhere in the same file.
    pub misdirected_writes: u32,
    /// A canary: syncs report success and do nothing.
    pub skip_syncs: bool,
    /// A canary: writes to `segment-*` files report success and do nothing.
    pub skip_segment_writes: bool,
}

/// Traffic, and the faults that were injected, over all disks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub reads: u64,
    pub read_bytes: u64,
    /// Writes, truncations, removals, puts and syncs: what `stop_after` counts.
    pub changes: u64,
    pub written_bytes: u64,
    pub syncs: u64,
    pub power_cuts: u64,
    pub crashes: u64,
    /// Unsynced changes that never reached a disk.
    pub dropped_changes: u64,
    pub torn_writes: u64,
    pub unplugs: u64,
    pub wipes: u64,
    pub broken_leases: u64,
    pub hangs: u64,
    pub read_errors: u64,
    pub write_errors: u64,
    pub full_disks: u64,
    pub failed_syncs: u64,
    pub flipped_bits: u64,
    pub lost_writes: u64,
    pub misdirected_writes: u64,
}

impl Counters {
    /// Each kind of fault by name, for adding up over many runs.
    pub fn faults(&self) -> [(&'static str, u64); 15] {
        [
            ("power cuts", self.power_cuts),
            ("crashes", self.crashes),
            ("dropped changes", self.dropped_changes),
            ("torn writes", self.torn_writes),
            ("unplugs", self.unplugs),
            ("wipes", self.wipes),
            ("broken leases", self.broken_leases),
            ("hangs", self.hangs),
            ("read errors", self.read_errors),
            ("write errors", self.write_errors),
            ("full disks", self.full_disks),
            ("failed syncs", self.failed_syncs),
            ("flipped bits", self.flipped_bits),
            ("lost writes", self.lost_writes),
            ("misdirected writes", self.misdirected_writes),
        ]
    }
}

/// Whether to inject a fault now. If so, it takes one from `left` and counts it.
pub(super) fn inject(left: &mut u32, count: &mut u64) -> bool {
    let injected = *left > 0;
    *left -= u32::from(injected);
    *count += u64::from(injected);
    injected
}

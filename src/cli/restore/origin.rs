//! Where in history the entries come from that are being put back.

#[derive(Clone, Copy)]
pub struct Origin {
    pub time: i64,
    /// Whether they go back to their own paths.
    pub is_in_place: bool,
    /// Whether the time was chosen for lying just before a deletion.
    pub is_deletion: bool,
}

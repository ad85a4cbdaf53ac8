//! Finds out whether a version is damaged. A copy shares the stored bytes without reading them, so it does not notice.

use super::entry::Entry;
use crate::cli::compare::read_through;
use crate::cli::target::Target;
use crate::daemon::failure::Result;
use crate::daemon::protocol::Request;
use crate::store::Status;

pub fn has_known_damage(target: &Target) -> bool {
    (target.ask(Request::LastStatus)).map_or(true, |it: Status| it.has_known_damage())
}

pub fn read_whole(past: &Entry) -> Result<()> {
    Ok(past.read()?.map_or(Ok(()), |file| read_through(&file))?)
}

/// Comes before a version replaces anything.
pub fn check_whole(past: &Entry) -> Result<()> {
    let about = "left alone, since the earlier version cannot be read whole";
    read_whole(past).map_err(|failure| failure.about(about))
}

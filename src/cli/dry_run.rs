//! `--dry-run` for the commands that change disks, and their warning when a change costs room.

use clap::Args;

use super::target::Target;
use super::terminal::{print_lines, warn};
use super::units::size;
use super::upkeep::damage_advice;
use crate::daemon::failure::{Exit, Failure, Result};
use crate::daemon::protocol::Request;
use crate::store::{Forecast, Status};

#[derive(Args)]
pub struct DryRun {
    /// Only show the room before and after, and how much has to move
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl DryRun {
    /// Shows what the request would do, or else has it done and prints what `report` makes of it.
    pub fn run(
        &self,
        target: &Target,
        doing: &'static str,
        request: Request,
        report: impl FnOnce(&Status) -> Result<String>,
    ) -> Result<()> {
        let forecast = target.ask::<Forecast>(Request::DryRun(Box::new(request.clone())));
        forecast.iter().flat_map(|it| &it.warnings).for_each(warn);
        match forecast {
            forecast if self.dry_run => return print_lines(describe(&forecast?)),
            Ok(forecast) if forecast.lowers_room() => warn(format!(
                "this lowers the room of the store from {} to {}, and leaves {} free",
                size(forecast.size_before),
                size(forecast.size_after),
                size(forecast.free_after)
            )),
            Err(failure) if failure.is_hung => return Err(failure),
            // The request itself will be refused as well, unless an older daemon knows only that.
            _ => {}
        }
        let before = target.ask_if_known::<Status>(Request::LastStatus)?;
        let after = target.follow(doing, request)?;
        print_lines([report(&after)?])?;
        if after.met_damage && before.is_some_and(|it| !it.has_known_damage()) {
            return Err(Failure::with(Exit::Unavailable, damage_advice(target)));
        }
        if after.has_known_damage() {
            warn(damage_advice(target));
        }
        Ok(())
    }
}

fn describe(forecast: &Forecast) -> Vec<String> {
    let room = |when, total, free| format!("{when} {} of room, {} free", size(total), size(free));
    vec![
        room("Before: ", forecast.size_before, forecast.free_before),
        room("After:  ", forecast.size_after, forecast.free_after),
        format!("To move: {}, with parity", size(forecast.moved_bytes)),
        "Nothing was changed.".into(),
    ]
}

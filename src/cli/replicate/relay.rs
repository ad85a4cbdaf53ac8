//! Passes the messages of a run between its two ends, until the replica says how it went or one of them fails.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Sender, channel};
use std::thread;
use std::time::Duration;

use super::end::{End, Input, Output, broken, failure_in};
use crate::cli::terminal;
use crate::cli::units::size;
use crate::daemon::failure::{Failure, Result};
use crate::daemon::protocol::Cause;
use crate::fs::replication::wire::Kind;
use crate::fs::replication::{Outcome, Progress};

const REDRAW: Duration = Duration::from_millis(200);
/// A replica waits for an answer to each request, so it makes few that get none.
const MAX_UNHEARD: u32 = 4;

enum News {
    Progress(Progress),
    Outcome(Outcome),
    /// Whether it is the target's, and why that end has ended.
    Ended(bool, Failure),
}

/// Frames go on being read after `to` has gone, whose own reader says why.
fn pass_on(
    mut from: Input,
    to: &Output,
    is_target: bool,
    sent: &AtomicU64,
    news: &Sender<News>,
) -> Result<Outcome> {
    let mut unheard = 0;
    loop {
        let frame = from.next().map_err(broken)?;
        match frame.kind {
            Kind::Message => {
                sent.fetch_add(frame.bytes().len() as u64, Relaxed);
                unheard += u32::from(to.write(&frame).is_err() && is_target);
                if unheard > MAX_UNHEARD {
                    return Err(Failure::new("it goes on asking a source that has ended"));
                }
            }
            Kind::Progress if is_target => _ = news.send(News::Progress(frame.value()?)),
            Kind::Outcome if is_target => return Ok(frame.value()?),
            _ => return Err(failure_in(&frame)),
        }
    }
}

/// Returns the outcome, and the bytes that have passed. `names` are those of the source and the target.
pub fn relay(ends: [End; 2], names: [&str; 2]) -> Result<(Outcome, u64)> {
    let outputs = ends.each_ref().map(|it| it.output.clone());
    let ((tell, news), sent) = (channel(), Arc::<AtomicU64>::default());
    let mut shells = Vec::new();
    for (side, end) in ends.into_iter().enumerate() {
        let (to, tell, sent, is_target) = (
            outputs[1 - side].clone(),
            tell.clone(),
            sent.clone(),
            side == 1,
        );
        shells.push(end.shell);
        thread::Builder::new().spawn(move || {
            let ended = pass_on(end.input, &to, is_target, &sent, &tell);
            _ = tell.send(ended.map_or_else(|it| News::Ended(is_target, it), News::Outcome));
        })?;
    }
    let bar = terminal::Progress::start("Replicating");
    let mut source_failure = None::<Failure>;
    let ended = loop {
        bar.describe(format!("{} sent", size(sent.load(Relaxed))));
        match news.recv_timeout(REDRAW) {
            Ok(News::Progress(progress)) => bar.advance(progress.done, progress.total),
            Ok(News::Outcome(outcome)) => break Ok(outcome),
            // The source hangs up after a good run too, and the target may need it no longer.
            Ok(News::Ended(false, failure)) => {
                let failure = failure.about(names[0]);
                _ = outputs[1].send(Kind::Failure, &Cause::from(&failure));
                source_failure = Some(failure);
            }
            Ok(News::Ended(true, failure)) => {
                break Err(source_failure
                    .take()
                    .unwrap_or_else(|| failure.about(names[1])));
            }
            Err(_) => {}
        }
    };
    let reason = match &ended {
        Ok(outcome) => outcome.complaint().map(Failure::new),
        Err(failure) => Some(failure.clone()),
    };
    outputs.iter().for_each(|it| it.close(reason.as_ref()));
    Ok((ended?, sent.load(Relaxed)))
}

//! Gives a directory that is made again the rules of the one that stood there, which a rename took along.

use std::path::Path;

use crate::cli::policy::keeps_less;
use crate::cli::target::Target;
use crate::cli::units::size;
use crate::daemon::failure::{Failure, Result};
use crate::daemon::protocol::Request;
use crate::fs::{Policy, Rules};

/// Returns what it has not set. A quota is only reported, since it could stop the restore.
pub fn bring_back(target: &Target, path: &Path, time: i64) -> Vec<Failure> {
    let rules: Rules = match target.ask_if_known(Request::RulesAt(path.into(), time)) {
        Ok(rules) => rules.unwrap_or_default(),
        Err(why) => return vec![why.about("cannot tell whether it had a policy of its own")],
    };
    let policy = rules.policy.map(|it| set_policy(target, path, it));
    let archive = rules.is_archive.map(|it| {
        let set = target.ask(Request::SetArchive(path.into(), Some(it)));
        set.map_err(|why| why.about("its archive rule could not be set again"))
    });
    let quota = rules.quota.map(|limit| {
        Err(Failure::new(format!(
            "it had a quota of {}, which was not set; see `varvefs quota`",
            size(limit)
        )))
    });
    Vec::from_iter(
        [policy, archive, quota]
            .into_iter()
            .filter_map(|it| it?.err()),
    )
}

/// One that keeps less is refused, since it would prune what the path has now.
fn set_policy(target: &Target, path: &Path, policy: Policy) -> Result<()> {
    let (in_force, _) = target.policy_at(path)?;
    if keeps_less(&policy, &in_force) {
        let advice = "it had a policy of its own, which keeps less in some way and was not set; see `varvefs policy`";
        return Err(Failure::new(advice));
    }
    if policy == in_force {
        return Ok(());
    }
    let set = target.ask(Request::SetPolicy(path.into(), Some(policy)));
    set.map_err(|why| why.about("its own policy could not be set again"))
}

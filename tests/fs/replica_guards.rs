//! What a source cannot take from its replica: by mistake, by its commands, or by lying in the protocol.

use std::collections::BTreeMap;

use serde_bytes::ByteBuf;
use varvefs::catalog::{Fate, LogicalTime, PathHistory, Row, Version, exactly, row_hash};
use varvefs::fs::replication::LossKind::{Aged, InSnapshot, LockedSnapshot, NewSource, Versions};
use varvefs::fs::replication::{Consent, LossKind, Part, Reply, Step, Verdict};
use varvefs::fs::{Caller, Policy};
use varvefs::node::Clock;

use crate::link::Wire;
use crate::pair::{Pair, everything, losses, noise, require_equal};
use crate::rig::{DAY, Rig};

fn with_a_thesis() -> Pair {
    let pair = Pair::new();
    pair.source.mkdir("work");
    pair.source.save_each("work/thesis", &["draft", "precious"]);
    pair.run();
    pair
}

/// The run must fail even with every consent, and change nothing.
#[track_caller]
fn refusal(source: &Rig, target: &Rig) -> String {
    let before = everything(target);
    let mut wire = Wire {
        consent: Consent::Anything,
        ..Wire::default()
    };
    let error = wire.run(&source.fs, &target.fs).unwrap_err();
    require_equal(&before, &everything(target));
    error.to_string()
}

#[test]
fn forgetting_and_pruning_follow_only_when_asked_however_long_the_replica_was_away() {
    for away in [0, 200 * DAY] {
        let pair = Pair::new();
        pair.source.set_policy(
            "",
            Policy {
                all: 300 * DAY,
                ..Policy::default()
            },
        );
        pair.source.save_each("thesis", &["draft", "precious"]);
        pair.run();
        pair.wait(away);
        pair.source.save("thesis", "ruined!!");
        pair.source.keep_last("thesis", 1);
        pair.require_asking(&[("thesis", Versions(2))]);
        pair.source.rm("thesis");
        pair.source.forget("thesis");
        pair.require_asking(&[("thesis", Versions(1))]);
    }
}

#[test]
fn versions_cannot_be_shed_by_renames_over_two_runs() {
    let pair = with_a_thesis();
    pair.source.mv("work/thesis", "away");
    pair.source.save("work/thesis", "ruined");
    pair.source.rm("away");
    pair.source.forget("away");
    pair.source.save("other", "another");
    pair.run();
    pair.source.mv("work/thesis", "other");
    pair.require_asking(&[("work/thesis", Versions(2))]);
}

#[test]
fn consent_to_one_list_of_losses_is_none_to_a_longer() {
    let pair = with_a_thesis();
    pair.source.keep_last("work", 1);
    let listed = pair.try_run(&mut Wire::default()).unwrap().losses;
    pair.source.rm("work/thesis");
    pair.source.forget("work");
    let mut wire = Wire {
        consent: Consent::Listed(listed.fingerprint),
        ..Wire::default()
    };
    assert_eq!(pair.try_run(&mut wire).unwrap().verdict, Verdict::Refused);
}

#[test]
fn a_policy_is_not_shortened_unasked_not_even_by_moving_files_under_another() {
    let pair = with_a_thesis();
    pair.source.mkdir("cache");
    pair.source.set_policy("cache", Policy::NONE);
    pair.source.set_policy("work", Policy::ALL);
    pair.source.save("note", "text");
    pair.run();
    pair.source.mv("note", "cache/note");
    let versions = pair.source.fs.versions();
    versions
        .set_policy(&Caller::ROOT, "work".as_ref(), None)
        .unwrap();
    pair.require_asking(&[("work", LossKind::Policy), ("note", LossKind::Policy)]);
    pair.source.mv("work", "cache/work");
    pair.require_asking(&[("work", LossKind::Policy)]);
}

#[test]
fn ages_are_judged_by_the_replica_s_clock_whatever_the_source_s_does() {
    let pair = with_a_thesis();
    let now = pair.source.world.wall();
    pair.source
        .world
        .set_wall(now - 1000 * DAY as i64 * 1_000_000_000);
    pair.source.save("work/thesis", "ruined");
    pair.run();
    pair.source.rm("work/thesis");
    pair.source.wait(400 * DAY);
    pair.source.compact();
    assert_eq!(pair.source.numbers("work/thesis"), [0; 0]);
    let outcome = pair.try_run(&mut Wire::default()).unwrap();
    assert_eq!(losses(&outcome), [("work/thesis", Versions(3)), ("", Aged)]);
    pair.replica.wait(400 * DAY);
    pair.run();
}

#[test]
fn a_snapshot_keeps_what_it_shows_and_a_locked_one_stays() {
    let pair = Pair::new();
    let (source, root) = (&pair.source, &Caller::ROOT);
    source.set_policy("", Policy::NONE);
    source.save("secret", "old");
    source.snapshot("loose");
    source.snapshot("locked");
    source.save("secret", "new");
    pair.run();
    source.forget("secret");
    pair.require_asking(&[("secret", InSnapshot("loose".into()))]);
    source
        .fs
        .versions()
        .lock_snapshot(root, "locked".as_ref(), DAY)
        .unwrap();
    source
        .fs
        .versions()
        .delete_snapshot(root, "loose".as_ref())
        .unwrap();
    pair.run();
    source.wait(2 * DAY);
    source
        .fs
        .versions()
        .delete_snapshot(root, "locked".as_ref())
        .unwrap();
    pair.require_asking(&[("locked", LockedSnapshot), ("", Aged)]);
}

#[test]
fn no_consent_lets_in_another_store_a_swap_or_a_source_that_was_rolled_back() {
    let mut pair = with_a_thesis();
    assert!(refusal(&pair.replica, &pair.source).contains("of its own"));
    assert!(refusal(&Rig::numbered(2), &pair.replica).contains("another store"));
    assert!(refusal(&pair.replica, &pair.replica).contains("one store"));
    pair.source.fs.close().unwrap();
    let copy = pair.source.world.fork();
    pair.source.mount();
    pair.source.save("work/thesis", "final");
    pair.run();
    pair.source.world = copy;
    pair.source.mount();
    assert!(refusal(&pair.source, &pair.replica).contains("rolled back"));
    for turn in 0..20 {
        pair.source.save("work/thesis", turn.to_string());
        pair.source.fs.sync().unwrap();
    }
    assert!(refusal(&pair.source, &pair.replica).contains("rolled back"));
}

#[test]
fn bytes_from_a_line_that_the_source_has_left_are_not_taken_for_its_new_ones() {
    let mut pair = with_a_thesis();
    pair.source.fs.close().unwrap();
    let copy = pair.source.world.fork();
    pair.source.mount();
    pair.source.save("large", noise(1, 3 << 20));
    let mut wire = Wire {
        breaks_at: Some(5 << 19),
        ..Wire::default()
    };
    pair.try_run(&mut wire).unwrap_err();
    pair.source.world = copy;
    pair.source.mount();
    pair.source.save("large", noise(2, 3 << 20));
    pair.run();
}

#[test]
fn a_store_that_was_restored_from_the_replica_may_take_its_source_s_place() {
    let Pair {
        source: old,
        replica,
    } = with_a_thesis();
    let way_back = Pair {
        source: replica,
        replica: Rig::numbered(2),
    };
    way_back.run();
    way_back.replica.fs.replication().promote().unwrap();
    assert!(refusal(&way_back.source, &way_back.replica).contains("promoted"));
    let pair = Pair {
        source: way_back.replica,
        replica: way_back.source,
    };
    pair.source.save("work/thesis", "final");
    pair.require_asking(&[("", NewSource)]);
    pair.run();
    assert!(refusal(&old, &pair.replica).contains("another store"));
}

/// A source that changes the rows which it has sent before, and keeps their digest right.
struct Liar {
    pair: Pair,
    rows: BTreeMap<Vec<u8>, Vec<u8>>,
    /// What its lies so far add to the digest.
    digest: u64,
}

impl Liar {
    fn new() -> Liar {
        let (pair, mut rows) = (Pair::new(), BTreeMap::new());
        pair.source.mkdir("work");
        pair.source.save_each("work/thesis", &["draft", "precious"]);
        pair.source.save("other", "a file");
        pair.wait(100 * DAY);
        pair.source.save("work/thesis", "ruined");
        let mut listen = |reply: &mut Reply| {
            if let Reply::Span { rows: sent, .. } = reply {
                rows.extend(sent.iter().map(|it| (it.0.to_vec(), it.1.to_vec())));
            }
        };
        pair.run_with(Wire {
            forger: Some(&mut listen),
            ..Wire::default()
        });
        Liar {
            pair,
            rows,
            digest: 0,
        }
    }

    /// `change` is given each row of a table, and may replace or remove it.
    fn tell<R: Row>(
        &mut self,
        change: impl Fn(R::Key, R) -> Option<R>,
    ) -> varvefs::fs::Result<Verdict> {
        let mut lies = Vec::new();
        for (key, value) in &mut self.rows {
            if let Some((typed, Some(row))) = exactly::<R>(key, Some(value)) {
                let new = change(typed, row).map(|it| postcard::to_stdvec(&it).unwrap());
                if new.as_ref() == Some(value) {
                    continue;
                }
                let hash = new.as_ref().map_or(0, |it| row_hash(key, it));
                self.digest = self
                    .digest
                    .wrapping_sub(row_hash(key, value))
                    .wrapping_add(hash);
                *value = new.clone().unwrap_or_default();
                lies.push((ByteBuf::from(key.clone()), new.map(ByteBuf::from)));
            }
        }
        // The row of a new empty directory makes room for the lies.
        self.pair.source.mkdir(&format!("{:x}", self.digest));
        let mut forger = |reply: &mut Reply| match reply {
            Reply::Rows(rows) => rows.append(&mut lies),
            Reply::Whole(summary) => summary.digest = summary.digest.wrapping_add(self.digest),
            _ => {}
        };
        let mut wire = Wire {
            forger: Some(&mut forger),
            ..Wire::default()
        };
        self.pair.try_run(&mut wire).map(|it| it.verdict)
    }
}

#[test]
fn a_source_that_lies_in_its_rows_can_neither_drop_nor_hide_a_version() {
    type Lie = fn(&[u8], PathHistory) -> Option<PathHistory>;
    let lies: [Lie; 5] = [
        |name, it| (name != b"work").then_some(it),
        |name, it| (name != b"thesis").then_some(it),
        |_, it| {
            Some(PathHistory {
                last_number: it.last_number.min(1),
                ..it
            })
        },
        |name, it| {
            Some(if name == b"work" {
                PathHistory {
                    fate: Fate::Expired,
                    ..it
                }
            } else {
                it
            })
        },
        |name, it| {
            let fate = Fate::Moved {
                at: LogicalTime(1),
                last: Default::default(),
            };
            Some(if name == b"thesis" {
                PathHistory { fate, ..it }
            } else {
                it
            })
        },
    ];
    for lie in lies {
        let told = Liar::new().tell::<PathHistory>(|(_, name), it| lie(&name.0, it));
        assert_eq!(told.unwrap(), Verdict::Refused);
    }
    let told = Liar::new().tell(|(_, number), it: Version| (number != 2).then_some(it));
    assert_eq!(told.unwrap(), Verdict::Refused);
    let told = Liar::new().tell(|_, it: Version| {
        Some(Version {
            size: it.size + 1,
            ..it
        })
    });
    assert!(told.unwrap_err().to_string().contains("two sizes"));
}

#[test]
fn a_source_that_backdates_a_save_cannot_drop_the_one_before_in_its_next_run() {
    let mut liar = Liar::new();
    let backdate = |(_, number), it: Version| {
        Some(if number == 3 {
            Version {
                saved: LogicalTime(1),
                ..it
            }
        } else {
            it
        })
    };
    assert_eq!(liar.tell(backdate).unwrap(), Verdict::Shown);
    let told = liar.tell(|(_, number), it: Version| (number != 2).then_some(it));
    assert_eq!(told.unwrap(), Verdict::Refused);
}

#[test]
fn a_directory_that_lies_in_itself_is_refused() {
    let told = Liar::new().tell(|ino, mut it: varvefs::catalog::Inode| {
        it.path.iter_mut().for_each(|path| path.0 = ino);
        Some(it)
    });
    assert!(told.unwrap_err().to_string().contains("lies in itself"));
}

#[test]
fn an_edit_that_copies_the_wrong_bytes_is_noticed_and_sent_again_whole() {
    for size in [10_000, 2 << 20] {
        let (pair, mut shifted) = (Pair::new(), 0);
        pair.source.save("file", noise(1, size));
        pair.run();
        pair.source.write_at("file", 5000, b"a change");
        let mut forger = |reply: &mut Reply| {
            if let Reply::Parts(parts) = reply
                && let Some(Part::Edit(edit)) = parts.last_mut()
                && let Step::Copy { from, .. } = &mut edit.steps[0]
            {
                (*from, shifted) = (*from + 1, shifted + 1);
            }
        };
        let cost = pair.run_with(Wire {
            forger: Some(&mut forger),
            ..Wire::default()
        });
        assert!(cost > size && shifted == 1);
    }
}

#[test]
fn an_inode_cannot_lose_its_name_as_a_step_to_losing_its_history() {
    let told = Liar::new()
        .tell(|_, it: varvefs::catalog::Inode| Some(varvefs::catalog::Inode { path: None, ..it }));
    assert!(
        told.unwrap_err()
            .to_string()
            .contains("no store could have")
    );
}

#[test]
fn a_cap_is_followed_only_where_the_history_can_have_reached_it() {
    for (cap, verdict) in [(150_000, Verdict::Shown), (1 << 40, Verdict::Refused)] {
        let (pair, source) = (Pair::new(), Policy::ALL);
        let capped = |cap| Policy {
            max_history: Some(cap),
            ..source
        };
        pair.source.mkdir("above");
        pair.source.mkdir("above/work");
        pair.source.set_policy("above", capped(150_000));
        pair.source.set_policy("above/work", capped(cap));
        (0..4).for_each(|it| pair.source.save("above/work/file", noise(it, 100_000)));
        pair.run();
        pair.source.compact();
        assert_eq!(pair.source.numbers("above/work/file"), [3, 4]);
        assert_eq!(pair.try_run(&mut Wire::default()).unwrap().verdict, verdict);
    }
}

#[test]
fn another_time_zone_on_the_source_and_a_policy_on_an_empty_target_are_not_passed_over() {
    let pair = with_a_thesis();
    let mut forger = |reply: &mut Reply| {
        if let Reply::Hello(source) = reply {
            source.offsets[0] -= 3600;
        }
    };
    let mut wire = Wire {
        forger: Some(&mut forger),
        ..Wire::default()
    };
    assert_eq!(
        losses(&pair.try_run(&mut wire).unwrap()),
        [("", LossKind::TimeZone)]
    );
    let target = Rig::numbered(2);
    target.set_policy("", Policy::ALL);
    assert!(refusal(&pair.source, &target).contains("has a policy"));
}

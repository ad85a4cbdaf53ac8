//! What either side of a run of replication reads from the other.

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::sync::Arc;

use nix::libc;

use crate::catalog::row_hash;
use crate::fs::replication::wire::{Frame, Kind, read_greeting};
use crate::fs::replication::{Consent, Link, Progress, Reply, Request, RunOptions, Sender};
use crate::fs::{Caller, Creation, Error, Fs, Notice, Opening, Options, ROOT, Renaming, Result};
use crate::node::sim::World;
use crate::store::fuzz::store_in;

fn filesystem() -> Arc<Fs> {
    Fs::open(store_in(&World::new(0)), Options::default()).expect("the store is new")
}

fn options() -> RunOptions {
    RunOptions {
        consent: Consent::Anything,
        ..RunOptions::default()
    }
}

/// Gives the replies that it was made with, whatever is asked, and makes their digests right.
struct Script {
    replies: VecDeque<Reply>,
    rows: BTreeMap<Vec<u8>, u64>,
}

impl Link for Script {
    fn send(&mut self, _: &Request) -> Result<()> {
        Ok(())
    }

    fn receive(&mut self) -> Result<Reply> {
        let mut reply = self.replies.pop_front().ok_or(Error::Interrupted)?;
        let mut set = |key: &[u8], value: Option<&[u8]>| {
            (self.rows).insert(key.to_vec(), value.map_or(0, |it| row_hash(key, it)));
        };
        match &mut reply {
            Reply::Span { rows, .. } => rows.iter().for_each(|it| set(&it.0, Some(&it.1))),
            Reply::Rows(rows) => {
                (rows.iter()).for_each(|it| set(&it.0, it.1.as_ref().map(|it| &it[..])))
            }
            Reply::Whole(summary) => {
                summary.digest = self.rows.values().fold(0, |sum, it| it.wrapping_add(sum))
            }
            _ => {}
        }
        Ok(reply)
    }

    fn report(&mut self, _: Progress) -> Result<()> {
        Ok(())
    }
}

/// Passes a run to a real source, and notes all that is said.
struct Recorder<'a> {
    sender: Sender<'a>,
    said: &'a mut (Vec<Request>, Vec<Reply>),
    heard: usize,
}

impl Link for Recorder<'_> {
    fn send(&mut self, request: &Request) -> Result<()> {
        self.said.0.push(request.clone());
        self.sender.answer(request.clone(), &mut |reply| {
            self.said.1.push(reply);
            Ok(())
        })
    }

    fn receive(&mut self) -> Result<Reply> {
        self.heard += 1;
        let mut reply = self.said.1[self.heard - 1].clone();
        // Both stores are made alike.
        if let Reply::Hello(source) = &mut reply {
            source.store.0[0] ^= 1;
            self.said.1[self.heard - 1] = reply.clone();
        }
        Ok(reply)
    }

    fn report(&mut self, _: Progress) -> Result<()> {
        Ok(())
    }
}

/// Saves a file under a temporary name, and renames it.
fn save(fs: &Fs, turn: u8) -> Result<()> {
    let bytes = [
        &b"a line that stays as it is, and is long enough to be copied"[..],
        &[turn],
    ]
    .concat();
    let creation = Creation {
        mode: libc::S_IFREG | 0o644,
        ..Creation::default()
    };
    let (from, to) = ((ROOT, "new".as_ref()), (ROOT, "file".as_ref()));
    let made = fs.run(|it| it.create(ROOT, Some(from.1), creation, Some(Opening::Write)))?;
    let handle = made.1.ok_or(Error::Interrupted)?;
    fs.run(|it| it.write(handle, 0, &bytes))?;
    fs.foreground().notify(Notice::Released(handle));
    fs.run(|it| it.rename(from, to, Renaming::Replace))
}

fn replica_after(replies: Vec<Reply>) -> Arc<Fs> {
    let (replica, replies, rows) = (filesystem(), replies.into(), BTreeMap::new());
    let mut script = Script { replies, rows };
    while (replica.replication().receive(&mut script, &options())).is_ok() {}
    replica
}

/// The input is a stream of frames, and also a list of requests followed by a list of replies. A replica that
/// has taken the replies is read, compacted, promoted and written.
pub fn replication(input: &[u8]) {
    let mut stream = input;
    _ = read_greeting(input);
    while let Ok(frame) = Frame::read(&mut stream) {
        _ = (frame.value::<Request>(), frame.value::<Reply>());
    }
    let Ok((requests, replies)) = postcard::from_bytes::<(Vec<Request>, Vec<Reply>)>(input) else {
        return;
    };
    for reply in &replies {
        let frame = Frame::of(Kind::Message, reply).and_then(|it| Frame::read(it.bytes()));
        assert!(
            frame
                .and_then(|it| it.value::<Reply>())
                .is_ok_and(|it| it == *reply)
        );
    }
    let source = filesystem();
    (0..2).for_each(|turn| save(&source, turn).expect("there is room"));
    let mut sender = source.replication().sender("");
    for request in requests
        .into_iter()
        .filter(|it| !matches!(it, Request::Shown { .. }))
    {
        _ = sender.answer(request, &mut |_| Ok(()));
    }
    let replica = replica_after(replies);
    let (versions, root) = (replica.versions(), &Caller::ROOT);
    _ = versions.find(root, Path::new(""), "*".as_ref());
    _ = versions.usage(root, Path::new(""));
    _ = replica.compactor().compact_in_background();
    _ = replica.replication().promote();
    _ = save(&replica, 9);
    _ = versions.prune(root, Path::new(""), None, false);
}

/// Two runs, of which the second brings an edit and a snapshot.
pub fn sample() -> Vec<u8> {
    let (source, replica, mut said) = (filesystem(), filesystem(), (Vec::new(), Vec::new()));
    for turn in 0..2 {
        save(&source, turn).expect("there is room");
        let snapshot = format!("snapshot-{turn}");
        (source.versions().snapshot(&Caller::ROOT, snapshot.as_ref())).expect("the name is free");
        let mut recorder = Recorder {
            sender: source.replication().sender(""),
            heard: said.1.len(),
            said: &mut said,
        };
        (replica.replication().receive(&mut recorder, &options())).expect("the run is sound");
    }
    let snapshots = replica_after(said.1.clone()).versions().snapshots();
    assert!(
        snapshots.is_ok_and(|it| it.len() == 2),
        "the sample reaches the end of both runs"
    );
    postcard::to_stdvec(&said).expect("it can be serialised")
}

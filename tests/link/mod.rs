//! A run of replication between two filesystems of one process, through the protocol's real frames.
//!
//! Include it as `#[path = "../link/mod.rs"] pub mod link;`.

use std::collections::VecDeque;

use nix::libc;
use serde::Serialize;
use serde::de::DeserializeOwned;
use varvefs::fs::replication::wire::{Frame, Kind};
use varvefs::fs::replication::{
    Consent, Link, Outcome, Progress, Reply, Request, RunOptions, Sender,
};
use varvefs::fs::{Error, Fs, Result};

/// What happens to a run on its way.
#[derive(Default)]
pub struct Wire<'a> {
    pub consent: Consent,
    pub dry_run: bool,
    pub takes_damage: bool,
    /// The connection breaks once this many bytes have passed.
    pub breaks_at: Option<usize>,
    /// It is called before the source answers a request.
    pub meanwhile: Option<&'a mut dyn FnMut(&Request)>,
    /// It may change each reply.
    pub forger: Option<&'a mut dyn FnMut(&mut Reply)>,
    /// The bytes that have passed in both directions.
    pub bytes: usize,
}

struct Direct<'a, 'b> {
    wire: &'a mut Wire<'b>,
    sender: Sender<'a>,
    replies: VecDeque<Reply>,
}

impl Wire<'_> {
    fn carry<T: Serialize + DeserializeOwned>(&mut self, message: &T) -> Result<T> {
        let frame = Frame::of(Kind::Message, message).unwrap();
        self.bytes += frame.bytes().len();
        match self.breaks_at.is_some_and(|limit| self.bytes > limit) {
            true => Err(Error::Posix(libc::EPIPE)),
            false => Ok(Frame::read(frame.bytes()).unwrap().value().unwrap()),
        }
    }

    pub fn run(&mut self, source: &Fs, replica: &Fs) -> Result<Outcome> {
        let options = RunOptions {
            name: "the source".into(),
            dry_run: self.dry_run,
            consent: self.consent,
            takes_damage: self.takes_damage,
        };
        let mut link = Direct {
            wire: self,
            sender: source.replication().sender("the replica"),
            replies: VecDeque::new(),
        };
        replica.replication().receive(&mut link, &options)
    }
}

impl Link for Direct<'_, '_> {
    fn send(&mut self, request: &Request) -> Result<()> {
        let request = self.wire.carry(request)?;
        self.wire.meanwhile.iter_mut().for_each(|it| it(&request));
        self.sender.answer(request, &mut |reply| {
            self.replies.push_back(reply);
            Ok(())
        })
    }

    fn receive(&mut self) -> Result<Reply> {
        let mut reply = self.replies.pop_front().ok_or(Error::Posix(libc::EPIPE))?;
        self.wire.forger.iter_mut().for_each(|it| it(&mut reply));
        self.wire.carry(&reply)
    }

    fn report(&mut self, _: Progress) -> Result<()> {
        Ok(())
    }
}

//! The right to write to a bucket.
//!
//! The lease is the head itself, and every head is written on condition that it replaces our last
//! one. So safety rests on no clock: time decides only when another writer may try to take over.

use std::io::ErrorKind;
use std::time::Duration;

use object_store::{PutMode, UpdateVersion};

use super::client::{Client, RETRY_FOR, Tagged};
use super::failure::{Failure, Result};
use super::head::{Head, Manifest};
use super::holder::Holder;
use crate::node::clock::{Clock, SystemClock};
use crate::node::place::printable;
use crate::node::url::BucketUrl;

const ATTEMPTS: usize = 4;

pub struct Lease {
    client: Client,
    holder: Holder,
    duration: Duration,
    conditions: bool,
    /// Older releases of Ceph match a tag only without its quotes.
    bare_tags: bool,
    /// As last written.
    head: Head,
    tag: Option<String>,
    held: bool,
}

fn now() -> i64 {
    SystemClock.wall() / 1_000_000_000
}

fn no_conditions() -> Failure {
    let why = "the server ignores or lacks conditional writes, so it cannot keep two writers apart; \
               add conditions=off to the URL if only one machine will ever mount for writing at a time";
    Failure::new(ErrorKind::Unsupported, why)
}

impl Lease {
    /// Takes the lease, if it is free and the head is still the one that was `found`.
    pub fn take(client: &Client, url: &BucketUrl, found: Option<&Tagged>) -> Result<Lease> {
        let head = found
            .map(|found| Head::decode(&found.bytes))
            .transpose()?
            .unwrap_or_default();
        let mut lease = Lease {
            client: client.clone(),
            holder: Holder::register(),
            duration: url.lease,
            conditions: url.conditions,
            bare_tags: false,
            head,
            tag: found.map(|found| found.tag.clone()),
            held: false,
        };
        let left = lease.head.expires.saturating_sub(now());
        if let Some(other) = &lease.head.holder
            && left >= 0
            && !lease.holder.knows_to_be_dead(other)
        {
            let (process, host) = (other.process, printable(other.host.as_ref()));
            let why = format!(
                "process {process} on {host} is writing to it; if that has died, its lease ends in {left} s"
            );
            return Err(Failure::new(ErrorKind::WouldBlock, why));
        }
        // The term is at least the time, so that none is reused in a bucket that was emptied.
        lease.head.term = (lease.head.term + 1).max(SystemClock.wall().max(0) as u64 / 1_000_000);
        lease.head.holder = Some(lease.holder.clone());
        lease.renew()?;
        if lease.conditions {
            if found.is_none() {
                // Shows that a true condition is accepted, and in which spelling.
                lease.renew()?;
            }
            lease.test_conditions()?;
        }
        Ok(lease)
    }

    fn if_match(&self, tag: &str) -> PutMode {
        let tag = if self.bare_tags {
            tag.trim_matches('"')
        } else {
            tag
        };
        PutMode::Update(UpdateVersion {
            e_tag: Some(tag.to_owned()),
            version: None,
        })
    }

    /// Writes the same head under two conditions that are false. A sound server refuses both.
    fn test_conditions(&self) -> Result<()> {
        for mode in [
            PutMode::Create,
            self.if_match("\"00000000000000000000000000000000\""),
        ] {
            match self.client.put(Head::KEY, self.head.encode(), mode).wait() {
                Err(failure) if failure.kind == Failure::CONDITION => {}
                Err(failure) if failure.kind != ErrorKind::Unsupported => {
                    return Err(failure.clone());
                }
                _ => return Err(no_conditions()),
            }
        }
        Ok(())
    }

    pub fn term(&self) -> u64 {
        self.head.term
    }

    pub fn commit(&mut self, manifest: Manifest) -> Result<()> {
        self.head.manifest = manifest;
        self.renew()
    }

    /// After a failure the lease must be dropped: nobody knows which head the bucket has.
    pub fn renew(&mut self) -> Result<()> {
        self.head.revision += 1;
        self.head.expires = now() + self.duration.as_secs() as i64;
        self.held = false;
        self.tag = Some(self.replace_head()?);
        self.held = true;
        Ok(())
    }

    fn replace_head(&mut self) -> Result<String> {
        let bytes = self.head.encode();
        let (mut attempts, began) = (0, SystemClock.elapsed());
        loop {
            let mode = match &self.tag {
                _ if !self.conditions => {
                    self.confirm(self.client.get(Head::KEY)?)?;
                    PutMode::Overwrite
                }
                Some(tag) => self.if_match(tag),
                None => PutMode::Create,
            };
            let failure = match self.client.put(Head::KEY, bytes.clone(), mode).wait() {
                Ok(tag) => return Ok(tag.clone()),
                Err(failure) if failure.kind == ErrorKind::Unsupported => {
                    return Err(no_conditions());
                }
                Err(failure) => failure.clone(),
            };
            // The write may have arrived though its answer did not; a retry then fails its condition.
            match self.client.get(Head::KEY)? {
                Some(found) if found.bytes == bytes => return Ok(found.tag),
                found => self.confirm(found)?,
            }
            attempts += 1;
            // The library does not repeat a conditional write that may have arrived.
            let is_transient = matches!(
                failure.kind,
                Failure::CONDITION | ErrorKind::NotConnected | ErrorKind::TimedOut
            );
            if !is_transient || attempts == ATTEMPTS || SystemClock.elapsed() - began > RETRY_FOR {
                return Err(failure);
            }
            self.bare_tags ^= failure.kind == Failure::CONDITION;
        }
    }

    /// Fails unless the bucket still has our last head.
    fn confirm(&self, found: Option<Tagged>) -> Result<()> {
        let bare = |tag: &String| tag.trim_matches('"').to_owned();
        match found {
            _ if found.as_ref().map(|found| bare(&found.tag)) == self.tag.as_ref().map(bare) => {
                Ok(())
            }
            Some(_) => Err(Failure::new(
                ErrorKind::WouldBlock,
                "another writer has taken it over",
            )),
            None => Err(Failure::new(ErrorKind::NotFound, "the bucket was emptied")),
        }
    }

    /// Lets go without a request. This machine may claim again at once, and others after the expiry.
    pub fn abandon(mut self) {
        self.held = false;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.held {
            self.head.holder = None;
            // If this fails, the lease runs out by itself.
            let _ = self.renew();
        }
        self.holder.unregister();
    }
}

//! Requests to one bucket. They run on a runtime that all buckets share; callers stay synchronous,
//! and wait for a [`Pending`] answer when they need it. Every request ends in bounded time.

use std::future::ready;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, LazyLock, OnceLock, mpsc};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path;
use object_store::{
    BackoffConfig, ClientOptions, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, RetryConfig,
};
use tokio::runtime::{Builder, Runtime};

use super::credentials::{self, Access, Variables};
use super::failure::{Failure, Result};
use crate::node::url::BucketUrl;

/// No object that is fetched whole is ever written larger than this.
const LARGEST_WHOLE: u64 = 64 << 20;

/// A request is retried when the server has sent nothing for so long.
const READ_TIMEOUT: Duration = Duration::from_secs(8);
/// No request is sent again after so long, which leaves the store time to see it fail.
pub const RETRY_FOR: Duration = Duration::from_secs(15);
/// A server is silent until an upload ends, so one above this size is given [`LONGEST_REQUEST`].
const SMALL_UPLOAD: usize = 128 << 10;
const LONGEST_REQUEST: Duration = Duration::from_secs(60);

/// Started at first use, and so after the daemon has forked.
static RUNTIME: LazyLock<io::Result<Runtime>> = LazyLock::new(|| {
    // This fails only if the program has chosen a provider already, and then that one serves.
    #[expect(deprecated, reason = "ring lacks only post-quantum key exchange")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let threads = std::thread::available_parallelism()
        .map_or(1, usize::from)
        .min(4);
    Builder::new_multi_thread()
        .worker_threads(threads)
        .thread_name("s3")
        .enable_all()
        .build()
});

/// An answer that may not have come yet.
pub type Pending<T> = Arc<OnceLock<Result<T>>>;

/// The contents of an object, with the tag that a conditional write compares.
#[derive(Clone)]
pub struct Tagged {
    pub bytes: Bytes,
    pub tag: String,
}

#[derive(Clone)]
pub struct Client {
    bucket: AmazonS3,
    for_large_uploads: AmazonS3,
    prefix: String,
    runtime: &'static Runtime,
}

fn options(url: &BucketUrl) -> ClientOptions {
    let unencrypted = url.endpoint.starts_with("http:");
    let options = ClientOptions::new()
        .with_allow_http(unencrypted)
        .with_no_system_certificates(unencrypted)
        .with_connect_timeout(Duration::from_secs(5))
        .with_timeout(LONGEST_REQUEST);
    let host = url.endpoint.split(['/', ':']).nth(3).unwrap_or_default();
    if host == "localhost"
        || host
            .parse()
            .is_ok_and(|address: std::net::IpAddr| address.is_loopback())
    {
        // Loopback must bypass `http_proxy`, and naming a proxy is the only way to switch that off.
        return options
            .with_proxy_url(&url.endpoint)
            .with_proxy_excludes(host);
    }
    options
}

fn untagged() -> Failure {
    Failure::new(
        ErrorKind::InvalidData,
        "the server sent no ETag; check endpoint=",
    )
}

impl Client {
    pub fn new(url: &BucketUrl, variables: &Variables) -> io::Result<Client> {
        let Access { keys, region } = credentials::find(url, variables)?;
        let runtime = RUNTIME
            .as_ref()
            .map_err(|error| io::Error::other(error.to_string()))?;
        let backoff = BackoffConfig {
            init_backoff: Duration::from_millis(50),
            max_backoff: Duration::from_secs(2),
            base: 3.0,
        };
        // Not `from_env`: the library would go on to services that the user has not asked for.
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(&url.bucket)
            .with_endpoint(&url.endpoint)
            .with_region(region)
            .with_retry(RetryConfig {
                backoff,
                max_retries: 6,
                retry_timeout: RETRY_FOR,
            });
        if let Some(keys) = keys {
            builder = builder
                .with_access_key_id(keys.id)
                .with_secret_access_key(keys.secret);
            if let Some(token) = keys.token {
                builder = builder.with_token(token);
            }
        }
        let build = |options| {
            let builder = builder.clone().with_client_options(options);
            builder.build().map_err(io::Error::other)
        };
        Ok(Client {
            bucket: build(options(url).with_read_timeout(READ_TIMEOUT))?,
            for_large_uploads: build(options(url))?,
            prefix: url.prefix.clone(),
            runtime,
        })
    }

    fn path(&self, key: &str) -> Path {
        Path::from(format!("{}/{key}", self.prefix))
    }

    /// Runs a request, and hands on its result even if it panics.
    fn spawn<T: Send + 'static>(
        &self,
        request: impl Future<Output = Result<T>> + Send + 'static,
        then: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        let task = self.runtime.spawn(request);
        let panicked = |_| Err(Failure::new(ErrorKind::Other, "the S3 client failed"));
        self.runtime
            .spawn(async move { then(task.await.unwrap_or_else(panicked)) });
    }

    fn start<T: Send + Sync + 'static>(
        &self,
        request: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Pending<T> {
        let pending = Pending::default();
        let answer = pending.clone();
        self.spawn(request, move |result| drop(answer.set(result)));
        pending
    }

    /// A whole object, or `None` if the bucket has no such key.
    pub fn get(&self, key: &str) -> Result<Option<Tagged>> {
        let (bucket, path) = (self.bucket.clone(), self.path(key));
        let pending = self.start(async move {
            let answer = bucket.get(&path).await?;
            if answer.meta.size > LARGEST_WHOLE {
                return Err(Failure::new(
                    ErrorKind::InvalidData,
                    format!("{path} is too large to be ours"),
                ));
            }
            let tag = answer.meta.e_tag.clone().ok_or_else(untagged)?;
            Ok(Tagged {
                bytes: answer.bytes().await?,
                tag,
            })
        });
        match pending.wait() {
            Err(failure) if failure.kind == Failure::NO_OBJECT => Ok(None),
            other => other.clone().map(Some),
        }
    }

    pub fn get_range(
        &self,
        key: &str,
        range: Range<u64>,
        then: impl FnOnce(Result<Bytes>) + Send + 'static,
    ) {
        let (bucket, path) = (self.bucket.clone(), self.path(key));
        self.spawn(
            async move { Ok(bucket.get_range(&path, range).await?) },
            then,
        );
    }

    /// Answers with the new tag.
    pub fn put(&self, key: &str, bytes: Bytes, mode: PutMode) -> Pending<String> {
        let bucket = match bytes.len() {
            ..=SMALL_UPLOAD => self.bucket.clone(),
            _ => self.for_large_uploads.clone(),
        };
        let path = self.path(key);
        self.start(async move {
            bucket
                .put_opts(&path, bytes.into(), mode.into())
                .await?
                .e_tag
                .ok_or_else(untagged)
        })
    }

    /// Every key below the prefix with its size. The stretches between `split_keys` are listed at once.
    pub fn list(&self, split_keys: &[String]) -> Result<Vec<(String, u64)>> {
        let split_keys = split_keys.iter().map(|key| Some(self.path(key)));
        let bounds: Vec<_> = [None].into_iter().chain(split_keys).chain([None]).collect();
        let stretches = bounds
            .windows(2)
            .map(|pair| self.list_between(pair[0].as_ref(), pair[1].clone()));
        // Consoles mark a folder with an empty object that has the prefix itself for a name.
        let objects = stream::select_all(stretches).try_filter(|(key, _)| ready(!key.is_empty()));
        let (sender, receiver) = mpsc::channel();
        self.spawn(
            async move { Ok(objects.try_collect().await?) },
            move |all| drop(sender.send(all)),
        );
        receiver.recv().expect("a request always answers")
    }

    fn list_between(
        &self,
        after: Option<&Path>,
        last: Option<Path>,
    ) -> BoxStream<'static, object_store::Result<(String, u64)>> {
        let prefix = self.path("");
        let objects = match after {
            Some(after) => self.bucket.list_with_offset(Some(&prefix), after),
            None => self.bucket.list(Some(&prefix)),
        };
        let objects = objects.try_take_while(move |object| {
            ready(Ok(last
                .as_ref()
                .is_none_or(|last| object.location <= *last)))
        });
        let entry = move |object: ObjectMeta| {
            let key = object.location.as_ref();
            let key = key.strip_prefix(prefix.as_ref()).unwrap_or(key);
            (key.trim_start_matches('/').to_owned(), object.size)
        };
        objects.map_ok(entry).boxed()
    }

    pub fn delete(&self, keys: impl Iterator<Item = String>) -> Pending<()> {
        let paths: Vec<_> = keys.map(|key| Ok(self.path(&key))).collect();
        let deleted = self.bucket.delete_stream(stream::iter(paths).boxed());
        self.start(async move { Ok(deleted.try_for_each(|_| async { Ok(()) }).await?) })
    }
}

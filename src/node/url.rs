//! The URL of a bucket. It is written to labels and logs, so one that could hold a secret is
//! refused, and no message here repeats any part of it.

use std::io;
use std::time::Duration;

use url::{Position, Url};

use super::size::parse_size;

const LARGEST_SIZE: u64 = 1 << 50;

/// `s3://BUCKET/PREFIX?endpoint=URL&...`, taken apart.
#[derive(Debug, PartialEq, Eq)]
pub struct BucketUrl {
    pub bucket: String,
    pub prefix: String,
    pub endpoint: String,
    pub region: Option<String>,
    pub profile: Option<String>,
    /// Ask the cloud's metadata service for credentials.
    pub instance_credentials: bool,
    /// The server honours conditional writes.
    pub conditions: bool,
    pub lease: Duration,
    pub size: u64,
}

fn invalid(why: &str) -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidInput,
        format!("not a usable S3 URL: {why}"),
    )
}

/// Whether a name means the same in a URL, a key and a path.
pub fn is_plain(name: &str) -> bool {
    !matches!(name, "" | "." | "..")
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

/// An endpoint is kept as it was typed, because labels record it. So it may hold nothing that a
/// URL parser would rewrite to another host or path, and no user, query or fragment.
fn is_endpoint(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:/[]".contains(&byte);
    let rest = (text.strip_prefix("https://")).or(text.strip_prefix("http://"));
    let mut segments = rest.unwrap_or_default().split_terminator('/');
    let authority = segments.next().unwrap_or_default();
    !(authority.is_empty() || authority.ends_with(':'))
        && segments.all(is_plain)
        && text.bytes().all(is_allowed)
        && Url::parse(text).is_ok()
}

impl BucketUrl {
    pub fn parse(text: &[u8]) -> io::Result<BucketUrl> {
        let text = str::from_utf8(text)
            .ok()
            .filter(|text| text.starts_with("s3://"));
        let text = text.ok_or_else(|| invalid("it must be text that starts with s3://"))?;
        if text.contains('@') {
            return Err(invalid(
                "keys do not belong in it; use AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or profile=NAME",
            ));
        }
        let not_plain = || invalid("names in it may hold only letters, digits, '-', '_' and '.'");
        let parsed = Url::parse(text).map_err(|_| not_plain())?;
        let path = parsed[Position::BeforeHost..Position::AfterPath].trim_end_matches('/');
        // The parser resolves `..` and drops control characters, which would give a node two spellings.
        if parsed[..Position::AfterQuery] != *text || !path.split('/').all(is_plain) {
            return Err(not_plain());
        }
        let (bucket, prefix) = path.split_once('/').unwrap_or((path, ""));
        let mut url = BucketUrl {
            bucket: bucket.to_owned(),
            prefix: prefix.to_owned(),
            endpoint: String::new(),
            region: None,
            profile: None,
            instance_credentials: false,
            conditions: true,
            // Renewed three times over, which makes one request a minute.
            lease: Duration::from_secs(180),
            size: LARGEST_SIZE,
        };
        for (name, value) in parsed.query_pairs() {
            url.set(&name, &value)?;
        }
        if url.endpoint.is_empty() {
            return Err(invalid(
                "add ?endpoint=https://HOST; on AWS that is https://s3.REGION.amazonaws.com",
            ));
        }
        Ok(url)
    }

    fn set(&mut self, name: &str, value: &str) -> io::Result<()> {
        // In a query, the sign of `+30` is decoded as a space.
        let number = value.strip_prefix(' ').unwrap_or(value);
        match (name, value) {
            ("endpoint", value) if is_endpoint(value) => {
                self.endpoint = value.trim_end_matches('/').to_owned()
            }
            ("endpoint", _) => {
                return Err(invalid(
                    "write the endpoint as https://HOST or http://HOST:PORT",
                ));
            }
            ("region", value) if is_plain(value) => self.region = Some(value.to_owned()),
            ("profile", value) if is_plain(value) => self.profile = Some(value.to_owned()),
            ("credentials", "instance") => self.instance_credentials = true,
            ("conditions", "off") => self.conditions = false,
            ("lease", _) => match number.parse() {
                Ok(seconds @ 3..=86_400) => self.lease = Duration::from_secs(seconds),
                _ => return Err(invalid("the lease is 3 to 86400 seconds")),
            },
            ("size", _) => {
                // Labels record the URL, and earlier releases read only this form of a size.
                let count = number
                    .strip_suffix(['M', 'G', 'T', 'P'])
                    .map(str::parse::<u64>);
                match (count, parse_size(number)) {
                    (Some(Ok(_)), Some(size @ ..=LARGEST_SIZE)) => self.size = size,
                    _ => return Err(invalid("write the size as 500G or 2T, up to 1P")),
                }
            }
            _ => {
                return Err(invalid(
                    "the parameters are endpoint=URL, region=NAME, profile=NAME, credentials=instance, \
                     conditions=off, lease=SECONDS and size=SIZE; keys do not belong in it",
                ));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_bucket_prefix_and_parameters() {
        let url = BucketUrl::parse(
            b"s3://b/one/two/?endpoint=http%3A%2F%2F[::1]:9000/&size=2T&profile=far",
        )
        .unwrap();
        assert_eq!(
            (&*url.bucket, &*url.prefix, &*url.endpoint),
            ("b", "one/two", "http://[::1]:9000")
        );
        assert_eq!((url.size, url.profile.as_deref()), (2 << 40, Some("far")));
        assert!(url.conditions && !url.instance_credentials);
    }

    #[test]
    fn an_endpoint_keeps_the_spelling_that_labels_record() {
        let url = BucketUrl::parse(b"s3://B?endpoint=https://Host:443/A&lease=+30").unwrap();
        assert_eq!((&*url.bucket, &*url.endpoint), ("B", "https://Host:443/A"));
        assert_eq!(url.lease.as_secs(), 30);
    }

    #[test]
    fn a_bad_url_is_refused_without_being_repeated() {
        for text in [
            "s3://key:hush@b?endpoint=http://localhost",
            "s3://b?endpoint=http://key:hush@localhost",
            "s3://b?endpoint=http://localhost&secret=hush",
            "s3://b?endpoint=http://localhost/?hush",
            "s3://b?endpoint=http://localhost:hush",
            "s3://b?endpoint=hush",
            "s3://b/../hush?endpoint=http://localhost",
            "s3://b?endpoint=http://localhost&size=é",
            "s3://hush",
            "s3://b?endpoint=http://key:hush%40localhost",
            "s3://b?endpoint=http://localhost#hush",
            "s3://b?endpoint=http://hush:",
            "s3://b:1/hush?endpoint=http://localhost",
            "s3://b/hu\tsh?endpoint=http://localhost",
        ] {
            let error = BucketUrl::parse(text.as_bytes()).unwrap_err();
            assert!(!error.to_string().contains("hush"));
        }
    }
}

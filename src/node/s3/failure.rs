//! Turns a failed request into a cause and a next step.
//!
//! A server's answer may quote the access key, so only its error code is ever passed on.

use std::error::Error as _;
use std::io::{self, ErrorKind};

use object_store::Error;
use object_store::client::{HttpError, HttpErrorKind};

use crate::node::place::printable;

/// An `io::Error` that several waiters can share.
#[derive(Clone, Debug)]
pub struct Failure {
    pub kind: ErrorKind,
    message: String,
}

pub type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    /// The bucket is there and the object is not.
    pub const NO_OBJECT: ErrorKind = ErrorKind::StaleNetworkFileHandle;
    /// The condition of a write did not hold.
    pub const CONDITION: ErrorKind = ErrorKind::AlreadyExists;

    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Failure {
        Failure {
            kind,
            message: message.into(),
        }
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> io::Error {
        io::Error::new(failure.kind, failure.message)
    }
}

fn between<'a>(text: &'a str, before: &str, after: &str) -> Option<&'a str> {
    let found = text.split_once(before)?.1.split_once(after)?.0;
    (found.len() < 64 && crate::node::url::is_plain(found)).then_some(found)
}

fn unreachable(error: &Error) -> Option<Failure> {
    let causes = || std::iter::successors(error.source(), |&cause| cause.source());
    let kind = match causes()
        .find_map(|cause| cause.downcast_ref::<HttpError>())?
        .kind()
    {
        HttpErrorKind::Timeout => ErrorKind::TimedOut,
        _ => ErrorKind::NotConnected,
    };
    let cause = printable(causes().last()?.to_string().as_ref());
    let advice = match cause.contains("certificate") {
        true => "check endpoint=, or name the file of its authority in SSL_CERT_FILE",
        false => "check endpoint= and the network",
    };
    let message = format!("cannot reach the endpoint: {cause}; {advice}");
    Some(Failure::new(kind, message))
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        if let Some(failure) = unreachable(&error) {
            return failure;
        }
        // The library keeps the status and the body in a private type, but prints them.
        let text = error.to_string();
        let code = between(&text, "<Code>", "</Code>").unwrap_or_default();
        let status = between(&text, "status code: ", " ").unwrap_or_default();
        let (kind, message) = match (status, code) {
            (_, "NoSuchBucket") => (
                ErrorKind::NotFound,
                "the bucket does not exist; create it, or check its name",
            ),
            (_, "InvalidAccessKeyId") => (
                ErrorKind::PermissionDenied,
                "the server does not know the access key; check AWS_ACCESS_KEY_ID or the profile",
            ),
            (_, "SignatureDoesNotMatch") => (
                ErrorKind::PermissionDenied,
                "the secret key is wrong; check AWS_SECRET_ACCESS_KEY or the profile",
            ),
            (_, "ExpiredToken" | "InvalidToken") => (
                ErrorKind::PermissionDenied,
                "the session token is no longer valid; renew it",
            ),
            (_, "RequestTimeTooSkewed") => (
                ErrorKind::PermissionDenied,
                "this machine's clock is too far from the server's; set it",
            ),
            _ if matches!(
                code,
                "AuthorizationHeaderMalformed" | "IllegalLocationConstraintException"
            ) || status.starts_with("30")
                || text.contains("redirect without LOCATION") =>
            {
                let region = between(&text, "<Region>", "</Region>").unwrap_or("NAME");
                let advice = format!(
                    "the bucket is in another region; give region={region} and that region's endpoint"
                );
                return Failure::new(ErrorKind::InvalidInput, advice);
            }
            ("507", _) | (_, "QuotaExceeded" | "XMinioStorageFull") => (
                ErrorKind::StorageFull,
                "the bucket is full or over its quota",
            ),
            ("401" | "403", _) => (
                ErrorKind::PermissionDenied,
                "access is denied; the key must be allowed to list, get, put and delete here",
            ),
            ("404", "") => (
                ErrorKind::InvalidInput,
                "the endpoint does not answer as an S3 server; check endpoint=",
            ),
            ("404", _) => (Failure::NO_OBJECT, "an object is missing from the bucket"),
            ("409" | "412", _) => (
                Failure::CONDITION,
                "the server turned down a conditional write",
            ),
            ("501", _) => (
                ErrorKind::Unsupported,
                "the server does not implement the request",
            ),
            ("429" | "503", _) => (
                ErrorKind::ResourceBusy,
                "the server is still unavailable or throttling after several tries",
            ),
            ("", _) => (
                ErrorKind::InvalidData,
                "the answer is not one that an S3 server gives; check endpoint=",
            ),
            _ => {
                return Failure::new(
                    ErrorKind::Other,
                    format!("the server answered {status} {code}"),
                );
            }
        };
        Failure::new(kind, message)
    }
}

//! Why a request gets no page, with the HTTP status that goes with it.

use std::fmt::Display;

use axum::http::StatusCode;
use maud::Markup;
use nix::libc;

use crate::daemon::failure::{Exit, Failure};

#[derive(Clone, Debug)]
pub struct Problem {
    pub status: StatusCode,
    pub message: String,
    /// A page that shows the problem in its place.
    pub page: Option<Markup>,
}

pub type Result<T> = std::result::Result<T, Problem>;

impl Problem {
    pub fn new(status: StatusCode, message: impl Display) -> Problem {
        let message = message.to_string();
        Problem {
            status,
            message,
            page: None,
        }
    }

    pub fn shown_in(self, page: Markup) -> Problem {
        Problem {
            page: Some(page),
            ..self
        }
    }

    pub fn bad(message: impl Display) -> Problem {
        Problem::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn absent(message: impl Display) -> Problem {
        Problem::new(StatusCode::NOT_FOUND, message)
    }

    pub fn unavailable(message: impl Display) -> Problem {
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    pub fn is_absent(&self) -> bool {
        self.status == StatusCode::NOT_FOUND
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Problem {
        let status = match (failure.errno, failure.exit) {
            (Some(libc::ENOENT | libc::ENOTDIR | libc::ESTALE), _) => StatusCode::NOT_FOUND,
            (Some(libc::EACCES | libc::EPERM), _) => StatusCode::FORBIDDEN,
            (Some(libc::EINVAL | libc::ENAMETOOLONG), _) | (_, Exit::Usage) => {
                StatusCode::BAD_REQUEST
            }
            (Some(libc::EIO), _) | (_, Exit::Unavailable) => {
                let advice = "the Health page says whether a disk is missing";
                return Problem::new(StatusCode::INTERNAL_SERVER_ERROR, failure.advise(advice));
            }
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Problem::new(status, failure)
    }
}

//! Why a text is not a time or an age. Each message quotes the whole text.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WhenError {
    #[error(
        "{0:?} is not a time; write it like '2026-03-01 14:00', '2026-03-01T13:00Z', 'yesterday' or '2h'"
    )]
    NotATime(String),
    #[error("{0:?} is not an age; write a number and a unit, like '90d', '2 hours' or '1h30min'")]
    NotAnAge(String),
    #[error("{text:?} is ambiguous: {advice}")]
    Ambiguous { text: String, advice: String },
    #[error("{0:?} is out of range; times lie between the years 1678 and 2261")]
    OutOfRange(String),
}

pub(super) fn ambiguous(text: &str, advice: impl Into<String>) -> WhenError {
    WhenError::Ambiguous {
        text: text.to_owned(),
        advice: advice.into(),
    }
}

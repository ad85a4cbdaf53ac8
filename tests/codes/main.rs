//! The field and the codes, through their public interface.

mod encryption;
mod field;
mod format;
mod layout;
mod multi_version;
mod papers;
mod patterns;
mod plan;
mod progressive;
mod repair;
mod schemes;
mod shapes;
mod stripe;

//! Why a program or a change is refused.

/// What kind of mistake it is, for a client that goes by codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// It makes no sense.
    Invalid,
    /// It names what does not exist.
    Missing,
    /// It adds what exists.
    Duplicate,
    /// There is no room for it.
    Full,
    /// The program has made it constant.
    Constant,
    /// It removes what something else refers to.
    InUse,
    /// The kernel or the disk has failed.
    System,
}

/// A refusal. Nothing has changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// Its kind.
    pub kind: Kind,
    /// What is wrong, for people.
    pub message: String,
}

/// A result of this crate.
pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// Makes an [`Error`] of a [`Kind`], with a formatted message.
macro_rules! error {
    ($kind:ident, $($message:tt)*) => {
        $crate::Error { kind: $crate::Kind::$kind, message: format!($($message)*) }
    };
}

/// Returns one, unless a condition holds.
macro_rules! ensure {
    ($condition:expr, $kind:ident, $($message:tt)*) => {
        if !$condition {
            return Err(error!($kind, $($message)*));
        }
    };
}

//! What all the services use.

use std::time::SystemTime;

use tonic::Status;

/// The outcome of a call.
pub type Result<T = (), E = Status> = std::result::Result<T, E>;

/// Nanoseconds since 1970.
pub(crate) fn timestamp() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as i64)
}

/// tonic's own words are only "transport error".
pub(crate) fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

/// Marks the updates of a batch that had gone well as undone.
pub(crate) fn abort_others(outcomes: &mut [Result]) {
    let undone = tonic::Status::aborted("another update of the batch failed");
    outcomes.iter_mut().filter(|it| it.is_ok()).for_each(|it| *it = Err(undone.clone()));
}

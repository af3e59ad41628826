//! The log, on standard error.

use std::io::{self, IsTerminal};

use tracing::level_filters::LevelFilter;

pub(crate) fn start(debug: bool) {
    let level = if debug { LevelFilter::DEBUG } else { LevelFilter::INFO };
    let logger =
        tracing_subscriber::fmt().with_max_level(level).with_target(false).with_writer(io::stderr);
    logger.with_ansi(io::stderr().is_terminal()).log_internal_errors(false).init();
}

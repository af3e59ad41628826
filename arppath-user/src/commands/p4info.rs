//! `arppath p4info`.

use std::io::{self, Write};

use anyhow::Result;
use arppath_grpc::p4;
use arppath_rules::Pipeline;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// acl_hybrid, or hybrid, which has no ACL and no ECMP
    #[arg(default_value_t)]
    pipeline: Pipeline,
    /// One of protobuf's formats
    #[arg(long, default_value = "text")]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
    Binary,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let format = match args.format {
        Format::Text => p4::Format::Text,
        Format::Json => p4::Format::Json,
        Format::Binary => p4::Format::Binary,
    };
    let mut out = io::stdout();
    Ok(out.write_all(&format.render(args.pipeline)).and_then(|()| out.flush())?)
}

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
    /// The oldest P4Runtime that must read it; ONOS has 1.2
    #[arg(long, value_name = "VERSION", default_value = "1.4", value_parser = ["1.2", "1.3", "1.4"])]
    p4runtime: String,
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
    let render =
        if args.p4runtime == "1.4" { p4::Format::render } else { p4::Format::render_older };
    let mut out = io::stdout();
    Ok(out.write_all(&render(format, args.pipeline)).and_then(|()| out.flush())?)
}

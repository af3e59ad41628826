//! `cargo xtask experiment`. `docs/experiments.md` has the methods and the results.

mod chart;
mod options;
#[path = "../support/mod.rs"]
mod support;

mod backbone;
mod mesh;
mod ns3;
mod plot;
mod results;
mod scale;
mod scheme;
mod spine_leaf;
mod vl2;

use anyhow::Result;
use clap::{Parser, ValueEnum};

use crate::options::{Name, Options};

fn main() -> Result<()> {
    let options = Options::parse();
    let name = options.name.to_possible_value().unwrap();
    let files = results::Files::create(&options.from.join(&options.out), name.get_name())?;
    let results = match options.name {
        Name::SpineLeaf => spine_leaf::run(&options),
        Name::Hosts => spine_leaf::hosts(&options),
        Name::Backbone => backbone::run(&options),
        Name::Mesh => mesh::run(&options),
        Name::Vl2 => vl2::run(&options),
        Name::Scale => scale::run(&options),
    };
    results.report(files)
}

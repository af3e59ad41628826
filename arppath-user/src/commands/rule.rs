//! `arppath rule`.

use std::path::PathBuf;

use anyhow::Result;
use arppath_rules::{Listed, Script};

use super::output::{self, or_dash, row, say};
use crate::api::{Request, RulesRow, Target};
use crate::config::{empty_file_warning, read_rules};

const EXAMPLES: &str = "\
Examples:
  arppath rule add deny tcp from 10.0.0.0/16 to any port 22
  arppath rule add allow udp to 192.0.2.0/24 port 53,5000-5100
  arppath rule add limit 100mbit from 10.0.0.7
  arppath rule add controller tcp flags 'syn,!ack' in 1
  arppath rule add forward 3 to 02:00:00:00:00:09
  arppath rule add default deny";

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Add a rule below the others, unless it gives a priority
    #[command(after_help = EXAMPLES)]
    Add {
        /// [priority N] ACTION [PROTOCOL] [from ADDRESS [port PORTS]] [to ADDRESS [port PORTS]] [in PORT]
        #[arg(required = true)]
        words: Vec<String>,
        #[command(flatten)]
        target: Target,
    },
    /// Remove rules by their ids, or one by its words
    #[command(alias = "delete")]
    Remove {
        #[arg(required = true, value_name = "ID|WORDS")]
        words: Vec<String>,
        #[command(flatten)]
        target: Target,
    },
    /// List the rules in the order that they are tried, with what has matched each
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Print a file for `arppath rule apply`
        #[arg(long, conflicts_with = "json")]
        plain: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Replace all the rules with those in a file, or change nothing if one is wrong
    Apply {
        /// One rule on each line; - is standard input
        file: PathBuf,
        #[command(flatten)]
        target: Target,
    },
}

pub(crate) fn run(command: Command) -> Result<()> {
    let ask = |target: Target, request| {
        let row: RulesRow = target.ask_one(&request)?;
        row.warning.iter().for_each(|warning| eprintln!("arppath: warning: {warning}"));
        anyhow::Ok(row)
    };
    Ok(match command {
        Command::Add { words, target } => {
            match ask(target, Request::AddRule(words.join(" ")))?.id {
                Some(id) => say!("added rule {id}"),
                None => say!("set the default"),
            }
        }
        Command::Remove { words, target } => {
            let are_ids = words.iter().all(|word| word.parse::<u32>().is_ok());
            let which = if are_ids { words } else { vec![words.join(" ")] };
            ask(target, Request::RemoveRules(which.clone()))?;
            say!("removed {}", which.join(", "))
        }
        Command::List { json, plain, target } => match ask(target, Request::Rules)?.listed {
            listed if json => output::json(&listed),
            listed if plain => as_file(&listed),
            listed => as_table(listed),
        },
        Command::Apply { file, target } => {
            let mut script = Script::default();
            read_rules(
                &mut script,
                if file.as_os_str() == "-" { "/dev/stdin".as_ref() } else { &file },
            )?;
            let count = script.lines().count();
            let had = ask(target, Request::ApplyRules(script))?.replaced;
            if count == 0 {
                eprintln!("arppath: warning: {}", empty_file_warning(&file, had));
            }
            say!("applied {count} rule{}", if count == 1 { "" } else { "s" })
        }
    }?)
}

fn as_file(listed: &[Listed]) -> std::io::Result<()> {
    say!("version 1")?;
    listed.iter().try_for_each(|it| match it.priority {
        Some(priority) => say!("priority {priority} {}", it.rule),
        None => say!("{}", it.rule),
    })
}

fn as_table(listed: Vec<Listed>) -> std::io::Result<()> {
    let cells = |it: Listed| {
        row![
            or_dash(it.id),
            or_dash(it.priority),
            it.tables.join(","),
            it.frames,
            it.bytes,
            it.rule
        ]
    };
    output::table(
        [">ID", ">PRIORITY", "TABLE", ">HITS", ">BYTES", "RULE"],
        listed.into_iter().map(cells),
    )
}

//! `arppath port`.

use anyhow::Result;

use super::output::say;
use crate::api::{Request, Target};
use crate::config::{FloodRate, MaxHosts, NetworkFlags, PortSpec, Role};

#[derive(clap::Subcommand)]
#[expect(clippy::large_enum_variant, reason = "there is only ever one")]
pub(crate) enum Command {
    /// Make an interface a port, or each that matches a pattern
    Add {
        #[arg(value_name = "[PORT@]IFACE[:KEY=VALUE]...")]
        port: PortSpec,
        /// What is on the port [default: auto]
        #[arg(long)]
        role: Option<Role>,
        /// How many hosts it may have [default: the switch's]
        #[arg(long, value_name = "N")]
        max_hosts: Option<MaxHosts>,
        /// How many floods a second it may send [default: the switch's]
        #[arg(long, value_name = "N")]
        flood_rate: Option<FloodRate>,
        #[command(flatten)]
        networks: NetworkFlags,
        #[command(flatten)]
        target: Target,
    },
    /// Move a port to a VLAN or a tenant, or with no setting to the ordinary network
    Set {
        #[arg(value_name = "PORT|IFACE")]
        port: String,
        #[command(flatten)]
        networks: NetworkFlags,
        #[command(flatten)]
        target: Target,
    },
    /// Remove a port or a pattern, and restore the interfaces
    Remove {
        #[arg(value_name = "PORT|IFACE|PATTERN")]
        port: String,
        #[command(flatten)]
        target: Target,
    },
}

pub(crate) fn run(command: Command) -> Result<()> {
    let (target, request, done) = match command {
        Command::Add { port, role, max_hosts, flood_rate, networks, target } => {
            let flags = PortSpec {
                role,
                max_hosts,
                flood_rate,
                interface: port.interface.clone(),
                ..PortSpec::default()
            };
            (target, Request::AddPort(flags.with(networks).over(port)), "added")
        }
        Command::Set { port, networks, target } => {
            (target, Request::SetPort(port, networks), "changed")
        }
        Command::Remove { port, target } => (target, Request::RemovePort(port), "removed"),
    };
    let ports: Vec<u16> = target.ask(&request)?;
    if ports.is_empty() {
        say!("{done} the pattern, which has no ports")?;
    }
    Ok(ports.into_iter().try_for_each(|port| say!("{done} port {port}"))?)
}

//! What the command line and a running switch say to each other on the local socket.
//!
//! A request is one line of JSON. The answer is a line for each row, then `"done"` or an error.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Write};
use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use arppath_rules::{Listed, Rules, Script};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::config::{Endpoint, Name, NetworkFlags, PortSpec};
use crate::instance::{self, SOCKET};

pub(crate) const VERSION: u32 = 1;
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub(crate) version: u32,
    pub(crate) request: serde_json::Value,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Request {
    Table,
    Ports,
    Neighbors,
    Counters,
    Hosts,
    Switch,
    Bundles,
    Multipath,
    Multicast,
    /// A [`WayRow`] for each port among which the flows toward the address with these bits are spread.
    Ways(u64),
    /// A row with the number of each new port.
    AddPort(PortSpec),
    SetPort(String, NetworkFlags),
    /// Sends a telemetry probe from one of the switch's hosts.
    Probe(#[serde(with = "hex")] Vec<u8>),
    /// Rows of telemetry reports in hexadecimal, like a capture.
    Reports,
    /// By number, interface or pattern.
    RemovePort(String),
    /// One row, of text.
    Metrics,
    /// This and the next three give one [`RulesRow`].
    Rules,
    AddRule(String),
    /// Each by number or by its words.
    RemoveRules(Vec<String>),
    ApplyRules(Script),
    Flows,
    Groups,
    Meters,
    Controllers,
    /// One row. An OpenFlow or P4 switch with no ARP-Path sends none.
    SendsHellos,
    /// A row of text for each step of the frame that the words describe.
    TraceFlow(String),
    /// One row, of what a line for `simple_switch_CLI` prints.
    P4Command(String),
    /// A row of text for each step of a frame from the port with this number.
    P4Trace(u16, #[serde(with = "hex")] Vec<u8>),
    /// Replaces the P4 program with this JSON.
    P4Load(String),
    /// One row, of its JSON.
    P4Source,
    /// One [`ProgramRow`].
    P4Program,
    /// Rows of [`Captured`], until the client hangs up. The first is null, and marks the start.
    Capture,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reply<T> {
    Row(T),
    Done,
    Error(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PathRow {
    pub(crate) mac: String,
    pub(crate) vlan: Option<u16>,
    pub(crate) tenant: Option<u32>,
    pub(crate) port: Option<u16>,
    pub(crate) interface: Option<String>,
    pub(crate) state: String,
    pub(crate) local: bool,
    pub(crate) age_ms: u64,
    pub(crate) expires_ms: u64,
}

/// One of several ports among which flows are spread.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct WayRow {
    pub(crate) port: u16,
    pub(crate) interface: String,
    pub(crate) bond: Option<String>,
    pub(crate) neighbor: Option<String>,
    pub(crate) state: String,
    pub(crate) speed_mbps: Option<u32>,
    pub(crate) flows: u32,
    pub(crate) heavy_flows: u32,
    /// Of the flows on all those ports.
    pub(crate) share_percent: u32,
}

impl WayRow {
    /// The bond or the neighbour that it leads to.
    pub(crate) fn toward(&self) -> &str {
        self.bond.as_deref().or(self.neighbor.as_deref()).unwrap_or_default()
    }

    /// Some of them on a line.
    pub(crate) fn list(ways: &[Self]) -> String {
        let one = |it: &Self| format!("port {} to {} {}%", it.port, it.toward(), it.share_percent);
        ways.iter().map(one).collect::<Vec<_>>().join(", ")
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct MultipathRow {
    pub(crate) mac: String,
    pub(crate) vlan: Option<u16>,
    pub(crate) tenant: Option<u32>,
    pub(crate) distance: u8,
    pub(crate) ways: Vec<WayRow>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct MulticastRow {
    pub(crate) group: IpAddr,
    pub(crate) vlan: Option<u16>,
    pub(crate) tenant: Option<u32>,
    pub(crate) ports: Vec<u16>,
    /// There is a querier, so other ports go without it.
    pub(crate) pruned: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ProgramRow {
    pub(crate) why_interpreted: Option<String>,
    pub(crate) parser_timeouts: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct NeighborRow {
    pub(crate) port: u16,
    pub(crate) interface: String,
    pub(crate) name: String,
    pub(crate) id: String,
    pub(crate) device_id: u64,
    pub(crate) remote_port: u16,
    pub(crate) heard_ms: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PortCountersRow {
    pub(crate) port: u16,
    pub(crate) interface: String,
    pub(crate) rx_frames: u64,
    pub(crate) rx_bytes: u64,
    pub(crate) tx_frames: u64,
    pub(crate) tx_bytes: u64,
    pub(crate) dropped_frames: u64,
    pub(crate) dropped_bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CountersRow {
    pub(crate) ports: Vec<PortCountersRow>,
    pub(crate) drops: BTreeMap<String, u64>,
    pub(crate) repair: BTreeMap<String, u64>,
    pub(crate) proxied: u64,
    pub(crate) table_entries: u64,
    pub(crate) table_size: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RulesRow {
    /// The number of the rule that was added.
    pub(crate) id: Option<u32>,
    pub(crate) listed: Vec<Listed>,
    pub(crate) warning: Option<String>,
    /// How many rules there were before a script was applied.
    #[serde(default)]
    pub(crate) replaced: usize,
}

impl RulesRow {
    /// A row with nothing but these rules' warning.
    pub(crate) fn of(rules: &Rules) -> Self {
        Self {
            id: None,
            listed: Vec::new(),
            warning: rules.warning().map(String::from),
            replaced: 0,
        }
    }
}

/// An OpenFlow target, or a connection to one that listens.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ControllerRow {
    pub(crate) target: String,
    pub(crate) state: String,
    pub(crate) role: Option<String>,
    /// The address that it has connected from.
    pub(crate) from: Option<String>,
    /// Why the last attempt failed.
    pub(crate) error: Option<String>,
}

impl ControllerRow {
    pub(crate) fn new(target: &Endpoint, state: &str) -> Self {
        Self {
            target: target.to_string(),
            state: state.into(),
            role: None,
            from: None,
            error: None,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Captured {
    /// Nanoseconds on the monotonic clock.
    pub(crate) time: u64,
    pub(crate) port: u16,
    /// The code of the verdict on a frame that arrived, or none for one that the agent sent.
    pub(crate) verdict: Option<u16>,
    /// The number of the port that the verdict forwards it to.
    pub(crate) egress: Option<u16>,
    #[serde(with = "hex")]
    pub(crate) frame: Vec<u8>,
}

/// Which switch a command is for.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct Target {
    /// The switch; needed if there are several. A lab's switch is LAB.SWITCH, or just SWITCH
    #[arg(long)]
    pub(crate) name: Option<Name>,
}

fn connect(name: &str) -> io::Result<UnixStream> {
    UnixStream::connect(instance::path(name, SOCKET))
}

fn running() -> Result<Vec<String>> {
    Ok(instance::names(SOCKET)?.into_iter().filter(|name| connect(name).is_ok()).collect())
}

impl Target {
    /// Every switch that is running.
    pub(crate) fn all() -> Result<Vec<Self>> {
        Ok(running()?.into_iter().map(|name| Self { name: Some(Name(name)) }).collect())
    }

    fn connect(&self) -> Result<UnixStream> {
        let wanted = self.name.as_ref().map(|name| name.0.as_str());
        if let Some(Ok(stream)) = wanted.map(connect) {
            return Ok(stream);
        }
        let running = running()?;
        let fits =
            |name: &&String| wanted.is_none_or(|wanted| name.rsplit('.').next() == Some(wanted));
        let listed = || {
            running.iter().take(12).cloned().collect::<Vec<_>>().join(", ")
                + if running.len() > 12 { ", ..." } else { "" }
        };
        match (&running.iter().filter(fits).collect::<Vec<_>>()[..], wanted) {
            ([only], _) => Ok(connect(only)?),
            _ if running.is_empty() => bail!("no switch is running"),
            ([], Some(wanted)) => {
                bail!("no switch named {wanted} is running; there are: {}", listed())
            }
            _ => bail!("several switches are running; choose one with --name: {}", listed()),
        }
    }

    /// Sends a request, and returns the connection.
    pub(crate) fn start(&self, request: &Request) -> Result<Rows> {
        let mut stream = self.connect()?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        let line = serde_json::to_string(&Envelope {
            version: VERSION,
            request: serde_json::to_value(request)?,
        })?;
        writeln!(stream, "{line}").context("the switch hung up")?;
        Ok(Rows(BufReader::new(stream)))
    }

    /// Sends a request whose answer is one row.
    pub(crate) fn ask_one<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        self.ask(request)?.pop().context("the switch sent no answer")
    }

    /// Sends a request, and returns all the rows.
    pub(crate) fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<Vec<T>> {
        let mut rows = self.start(request)?;
        std::iter::from_fn(|| rows.next().transpose()).collect()
    }
}

/// An answer, as it arrives.
pub(crate) struct Rows(pub(crate) BufReader<UnixStream>);

impl Rows {
    pub(crate) fn next<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        let mut line = String::new();
        self.0.read_line(&mut line).context("the switch does not answer")?;
        match serde_json::from_str(&line).context("the switch hung up")? {
            Reply::Row(row) => Ok(Some(row)),
            Reply::Done => Ok(None),
            Reply::Error(message) => bail!(message),
        }
    }
}

//! `arppath capture`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::net::Shutdown;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use arppath_common::{Headers, Verdict, control};
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};

use super::output::say;
use crate::api::{Captured, PortRow, Request, Target};
use crate::config::{PortNumber, Time};
use crate::dataplane;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    target: Target,
    /// Write pcapng to a file, or with - to standard output [default: a line for each frame]
    #[arg(short, long, value_name = "FILE")]
    write: Option<PathBuf>,
    /// Only this port; may be repeated
    #[arg(short, long)]
    port: Vec<PortNumber>,
    /// Only frames that were dropped
    #[arg(long)]
    drops: bool,
    /// Stop after this many frames
    #[arg(short, long, value_name = "N")]
    count: Option<u64>,
    /// Stop after this long
    #[arg(long, value_name = "TIME")]
    duration: Option<Time<1, { 365 * 24 * 3600 * 1000 }>>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let ports: Vec<PortRow> = args.target.ask(&Request::Ports)?;
    let mut rows = args.target.start(&Request::Capture)?;
    rows.next::<()>()?;
    let stream = rows.0.get_ref().try_clone()?;
    stream.set_read_timeout(None)?;
    if let Some(Time(duration)) = args.duration {
        // The switch takes this for the end, and says "done".
        thread::spawn(move || (thread::sleep(duration), stream.shutdown(Shutdown::Write)));
    }
    let mut sink = Sink::open(args.write.as_ref(), ports)?;
    eprintln!("capturing");

    let epoch = SystemTime::UNIX_EPOCH.elapsed()? - Duration::from_nanos(dataplane::now().nanos());
    let mut left = args.count.unwrap_or(u64::MAX);
    while left > 0
        && let Some(captured) = rows.next::<Captured>()?
    {
        let verdict = captured.verdict.and_then(Verdict::from_code);
        let is_chosen =
            args.port.is_empty() || args.port.iter().any(|port| port.0 == u64::from(captured.port));
        if is_chosen && (!args.drops || matches!(verdict, Some(Verdict::Drop(_)))) {
            sink.write(epoch + Duration::from_nanos(captured.time), &captured, describe(verdict))?;
            left -= 1;
        }
    }
    Ok(())
}

fn describe(verdict: Option<Verdict>) -> String {
    match verdict {
        None => "sent by the agent".into(),
        Some(Verdict::Forward(port)) => format!("forward: port {port}"),
        Some(Verdict::Flood) => "flood".into(),
        Some(Verdict::Reflect) => "reflect".into(),
        Some(Verdict::Punt(punt)) => format!("punt: {punt:?}").to_lowercase(),
        Some(Verdict::Drop(reason)) => format!("drop: {}", reason.name()),
    }
}

fn summary(frame: &[u8]) -> String {
    let Ok(headers) = Headers::parse(&frame) else { return String::new() };
    let kind = frame.get(control::KIND_AT).filter(|_| control::is_control(&frame, &headers));
    let kind = kind.and_then(|&kind| control::kind::name(kind));
    let kind = kind.map_or_else(|| format!("type {:04x}", headers.ethertype), Into::into);
    format!("{} > {}  {kind}  ", headers.src, headers.dst)
}

enum Sink {
    Lines,
    Pcapng {
        writer: PcapNgWriter<BufWriter<Box<dyn Write>>>,
        ports: Vec<PortRow>,
        interfaces: BTreeMap<u8, u32>,
    },
}

impl Sink {
    fn open(path: Option<&PathBuf>, ports: Vec<PortRow>) -> Result<Self> {
        let out: Box<dyn Write> = match path {
            None => return Ok(Self::Lines),
            Some(path) if path.as_os_str() == "-" => Box::new(io::stdout()),
            Some(path) => Box::new(
                File::create(path).with_context(|| format!("cannot write {}", path.display()))?,
            ),
        };
        let numbers: Vec<_> = ports.iter().map(|row| row.port).collect();
        let mut sink = Self::Pcapng {
            writer: PcapNgWriter::new(BufWriter::new(out))?,
            ports,
            interfaces: BTreeMap::new(),
        };
        numbers.into_iter().try_for_each(|port| sink.interface(port).map(drop))?;
        Ok(sink)
    }

    /// The number of a port in the file, which describes it first if it is new.
    fn interface(&mut self, port: u8) -> Result<u32> {
        const NANOSECONDS: u8 = 9;
        let Self::Pcapng { writer, ports, interfaces } = self else { return Ok(0) };
        if !interfaces.contains_key(&port) {
            let name = ports
                .iter()
                .find(|row| row.port == port)
                .map_or(format!("port {port}"), |row| row.interface.clone());
            let options = vec![
                InterfaceDescriptionOption::IfName(name.into()),
                InterfaceDescriptionOption::IfDescription(format!("port {port}").into()),
                InterfaceDescriptionOption::IfTsResol(NANOSECONDS),
            ];
            writer.write_pcapng_block(InterfaceDescriptionBlock {
                linktype: DataLink::ETHERNET,
                snaplen: 0,
                options,
            })?;
            writer.get_mut().flush()?;
            interfaces.insert(port, interfaces.len() as u32);
        }
        Ok(interfaces[&port])
    }

    fn write(&mut self, timestamp: Duration, captured: &Captured, fate: String) -> Result<()> {
        const INBOUND: u32 = 1;
        const OUTBOUND: u32 = 2;
        let Captured { port, frame, .. } = captured;
        let interface_id = self.interface(*port)?;
        let Self::Pcapng { writer, .. } = self else {
            let time = humantime::format_rfc3339_micros(SystemTime::UNIX_EPOCH + timestamp);
            return Ok(say!(
                "{time}  port {port}  {}{} bytes  {fate}",
                summary(frame),
                frame.len()
            )?);
        };
        let direction = if captured.verdict.is_some() { INBOUND } else { OUTBOUND };
        let options = vec![
            EnhancedPacketOption::Comment(fate.into()),
            EnhancedPacketOption::Flags(direction),
        ];
        let original_len = frame.len() as u32;
        writer.write_pcapng_block(EnhancedPacketBlock {
            interface_id,
            timestamp,
            original_len,
            data: frame.into(),
            options,
        })?;
        // Whole blocks only, so that the file is sound whenever Ctrl-C ends us.
        Ok(writer.get_mut().flush()?)
    }
}

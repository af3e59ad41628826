//! Writing captures.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};

const NANOSECONDS: u8 = 9;

/// The values of pcapng's direction flags.
#[derive(Clone, Copy)]
pub(super) enum Direction {
    Inbound = 1,
    Outbound = 2,
}

pub(super) struct Pcapng {
    writer: PcapNgWriter<BufWriter<Box<dyn Write>>>,
    interfaces: HashMap<String, u32>,
}

impl Pcapng {
    /// Writes to a file, or to standard output if `path` is `-`.
    pub(super) fn create(path: &Path) -> Result<Self> {
        let out: Box<dyn Write> = match path.to_str() {
            Some("-") => Box::new(io::stdout()),
            _ => Box::new(
                File::create(path).with_context(|| format!("cannot write {}", path.display()))?,
            ),
        };
        Ok(Self { writer: PcapNgWriter::new(BufWriter::new(out))?, interfaces: HashMap::new() })
    }

    /// The number of an interface in the file, which describes it first if it is new.
    pub(super) fn interface(&mut self, name: &str) -> Result<u32> {
        if !self.interfaces.contains_key(name) {
            let options = vec![
                InterfaceDescriptionOption::IfName(name.into()),
                InterfaceDescriptionOption::IfTsResol(NANOSECONDS),
            ];
            self.writer.write_pcapng_block(InterfaceDescriptionBlock {
                linktype: DataLink::ETHERNET,
                snaplen: 0,
                options,
            })?;
            self.interfaces.insert(name.into(), self.interfaces.len() as u32);
        }
        Ok(self.interfaces[name])
    }

    pub(super) fn write(
        &mut self,
        timestamp: Duration,
        interface: &str,
        direction: Direction,
        frame: &[u8],
        comment: Option<&str>,
    ) -> Result<()> {
        let interface_id = self.interface(interface)?;
        let mut options = vec![EnhancedPacketOption::Flags(direction as u32)];
        options.extend(comment.map(|text| EnhancedPacketOption::Comment(text.into())));
        let original_len = frame.len() as u32;
        self.writer.write_pcapng_block(EnhancedPacketBlock {
            interface_id,
            timestamp,
            original_len,
            data: frame.into(),
            options,
        })?;
        Ok(())
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.writer.get_mut().flush()
    }
}

//! Offloads, queues and carrier, through the ethtool ioctl.

use std::os::fd::AsRawFd;
use std::sync::OnceLock;
use std::{io, mem};

use crate::Network;

const GSET: u32 = 0x01;
const GDRVINFO: u32 = 0x03;
const GLINK: u32 = 0x0a;
const GSTRINGS: u32 = 0x1b;
const GFEATURES: u32 = 0x3a;
const SFEATURES: u32 = 0x3b;
const GCHANNELS: u32 = 0x3c;
const FEATURE_STRINGS: u32 = 4;
const STRING_LEN: usize = 32;
/// Room for four times the features that Linux has today, in blocks of 32.
const BLOCKS: usize = 8;

/// One offload, by the name that `ethtool -k` gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Feature {
    /// The name.
    pub name: &'static str,
    /// Whether it can be changed.
    pub is_changeable: bool,
    /// Whether it was asked for.
    pub is_wanted: bool,
    /// Whether it is in effect.
    pub is_active: bool,
}

impl Feature {
    /// What a veth's peer needs under XDP: GRO to receive redirected frames at all, and frames that
    /// are finished before they are sent, since XDP drops the metadata that would finish them.
    pub const XDP_PEER: &[(&str, bool)] = &[
        ("rx-gro", true),
        ("tx-checksum-ip-generic", false),
        ("tx-checksum-sctp", false),
        ("tx-vlan-hw-insert", false),
        ("tx-vlan-stag-hw-insert", false),
    ];
}

impl Network {
    /// `words` starts with the command, and the kernel writes its answer over it.
    fn ethtool(&self, interface: &str, words: &mut [u32]) -> io::Result<()> {
        // SAFETY: ifreq is plain data, for which zero is valid.
        let mut request: libc::ifreq = unsafe { mem::zeroed() };
        let name = interface.bytes().take(libc::IFNAMSIZ - 1);
        request.ifr_name.iter_mut().zip(name).for_each(|(to, byte)| *to = byte as libc::c_char);
        request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
        // SAFETY: each caller sizes `words` for its command.
        crate::syscall::check(unsafe {
            libc::ioctl(self.ioctl.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request)
        })
    }

    /// The kernel's names for its feature bits, which are the same for every interface.
    fn feature_names(&self, interface: &str) -> io::Result<&'static [String]> {
        static NAMES: OnceLock<Vec<String>> = OnceLock::new();
        if let Some(names) = NAMES.get() {
            return Ok(names);
        }
        let mut words = vec![0; 3 + BLOCKS * 32 * STRING_LEN / 4];
        words[..2].copy_from_slice(&[GSTRINGS, FEATURE_STRINGS]);
        self.ethtool(interface, &mut words)?;
        let bytes: Vec<u8> = words[3..].iter().flat_map(|word| word.to_ne_bytes()).collect();
        let name = |bytes| String::from_utf8_lossy(bytes).trim_end_matches('\0').to_owned();
        Ok(NAMES
            .get_or_init(|| bytes.chunks(STRING_LEN).take(words[2] as usize).map(name).collect()))
    }

    /// An interface's offloads.
    pub fn features(&self, interface: &str) -> io::Result<Vec<Feature>> {
        let names = self.feature_names(interface)?;
        let mut words = [0; 2 + 4 * BLOCKS];
        words[..2].copy_from_slice(&[GFEATURES, BLOCKS as u32]);
        self.ethtool(interface, &mut words)?;
        let feature = |(bit, name): (usize, &'static String)| {
            let has = |field: usize| words[2 + 4 * (bit / 32) + field] >> (bit % 32) & 1 == 1;
            Feature { name, is_changeable: has(0), is_wanted: has(1), is_active: has(2) }
        };
        Ok(names.iter().enumerate().map(feature).collect())
    }

    /// Turns offloads on or off. Those that the interface cannot change stay as they are.
    pub fn set_features(
        &self,
        interface: &str,
        changes: &[(impl AsRef<str>, bool)],
    ) -> io::Result<()> {
        let names = self.feature_names(interface)?;
        let mut words = [0; 2 + 2 * BLOCKS];
        words[..2].copy_from_slice(&[SFEATURES, names.len().div_ceil(32) as u32]);
        for (name, on) in changes {
            if let Some(bit) = names.iter().position(|known| known == name.as_ref()) {
                words[2 + 2 * (bit / 32)] |= 1 << (bit % 32);
                words[3 + 2 * (bit / 32)] |= u32::from(*on) << (bit % 32);
            }
        }
        self.ethtool(interface, &mut words)
    }

    /// The name of an interface's driver, or nothing.
    pub fn driver(&self, interface: &str) -> String {
        // struct ethtool_drvinfo, which has the name after the command.
        let mut words = [0; 49];
        words[0] = GDRVINFO;
        let name =
            self.ethtool(interface, &mut words).map_or(&[][..], |()| &words[1..=STRING_LEN / 4]);
        name.iter()
            .flat_map(|word| word.to_ne_bytes())
            .take_while(|&byte| byte != 0)
            .map(char::from)
            .collect()
    }

    /// How many receive queues an interface uses.
    pub fn receive_queues(&self, interface: &str) -> u32 {
        let mut words = [GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
        let [receive, combined] =
            self.ethtool(interface, &mut words).map_or([0; 2], |()| [words[5], words[8]]);
        (receive + combined).max(1)
    }

    /// A link's megabits a second and whether it is half duplex, if the driver knows.
    pub fn speed(&self, interface: &str) -> Option<(u32, bool)> {
        // struct ethtool_cmd, which has the speed in two halves.
        let mut words = [GSET, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        self.ethtool(interface, &mut words).ok()?;
        let ([a, b, duplex, _], [c, d, ..]) = (words[3].to_ne_bytes(), words[7].to_ne_bytes());
        let [low, high] = [[a, b], [c, d]].map(u16::from_ne_bytes).map(u32::from);
        Some(((high << 16) | low, duplex == 0))
            .filter(|&(speed, _)| speed != u32::MAX && speed != 0)
    }

    /// Asks the driver whether there is a carrier. Netlink's events can lag by a second.
    pub fn has_carrier(&self, interface: &str) -> bool {
        let mut words = [GLINK, 0];
        match self.ethtool(interface, &mut words) {
            Ok(()) => words[1] != 0,
            Err(_) => {
                self.find(interface).is_ok_and(|found| found.is_some_and(|it| it.has_carrier))
            }
        }
    }
}

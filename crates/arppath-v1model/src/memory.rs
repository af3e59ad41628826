//! What the kernel and the agent share of a program, besides its own counters and registers.

use arppath_common::verifier::repeat_while;
use arppath_common::{PortId, Switch, Word};

use crate::DROP_PORT;

/// The start of a program's memory.
#[derive(Debug)]
#[repr(C)]
pub struct Books {
    /// When the program was loaded, in nanoseconds.
    pub epoch: Word,
    /// How many frames have made the parser loop too often.
    pub parser_timeouts: Word,
    /// How many frames wait in the queue of the port with each number.
    pub depths: [Word; DROP_PORT as usize + 1],
    /// The id of the port that last had each number.
    ids: [Word; DROP_PORT as usize + 1],
    /// Held while a stateful program runs.
    lock: Word,
    /// How many jobs XDP has left to tc.
    pub handovers: Word,
}

impl Books {
    /// Waits for a stateful program's turn. After a millisecond or so it takes the turn over, since
    /// whoever has it may not be running, or may have been killed.
    pub fn lock(&self) {
        const SPINS: u32 = 1 << 16;
        if !self.lock.replace(0, 1) {
            repeat_while(SPINS, || !self.lock.replace(0, 1));
        }
    }

    /// Ends that turn.
    pub fn unlock(&self) {
        self.lock.replace(1, 0);
    }

    /// The port with this number.
    pub fn port(&self, switch: &Switch, number: u64) -> Option<PortId> {
        let known = self.ids.get(number as usize)?;
        PortId::new(known.get() as u8).filter(|&id| switch.is_numbered(id, number as u16)).or_else(
            || switch.numbered(number as u16).inspect(|found| known.set(found.get().into())),
        )
    }
}

/// One copy that a multicast group or a clone session makes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
pub struct Replica {
    /// The number of its port.
    pub port: u16,
    /// Its `egress_rid`.
    pub instance: u16,
}

/// All the copies of a group or a session.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Replicas {
    /// How many there are.
    pub len: u32,
    /// The length to cut each to, or 0.
    pub cut_to: u32,
    /// Those from `len` on mean nothing.
    pub all: [Replica; Self::MAX],
}

impl Replicas {
    /// How many one list may have.
    pub const MAX: usize = 512;
    /// A group's list has the group's id, and a session's has this added to the session's.
    pub const SESSION: u32 = 1 << 16;
}

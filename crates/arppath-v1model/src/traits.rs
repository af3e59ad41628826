//! What a program needs of whatever runs it.

/// A program's needs, in one word. To the verifier it is a constant, so what is not needed costs nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traits(pub u64);

impl Traits {
    /// It reads timestamps, or has meters, idle timeouts or the extern.
    pub const NEEDS_CLOCK: u64 = 1;
    /// It reads the depth of queues.
    pub const READS_QUEUES: u64 = 1 << 1;
    /// It may clone or multicast.
    pub const COPIES: u64 = 1 << 2;
    /// It may resubmit or recirculate.
    pub const REPEATS: u64 = 1 << 3;
    /// It may send digests.
    pub const DIGESTS: u64 = 1 << 4;
    /// It writes registers or has meters, so frames must take turns.
    pub const IS_STATEFUL: u64 = 1 << 5;
    /// It must see frames as they are on a wire: no batches, and no unfinished checksums.
    pub const NEEDS_WIRE_FORM: u64 = 1 << 6;
    /// It uses the `ArpPath` extern.
    pub const USES_PATHS: u64 = 1 << 7;
    /// The agent runs it, and the kernel only hands frames up.
    pub const IS_INTERPRETED: u64 = 1 << 8;

    /// How much of a batch is held at least, so that IP is among it.
    pub const BATCH_WINDOW: usize = 256;

    /// What stands for the traits in the eBPF object, until a program is linked into it.
    pub const PLACEHOLDER: u64 = u64::from_be_bytes(*b"P4traits");

    /// `window` is how far into a frame it may read, and `state_len` how many bytes of state a copy needs.
    pub const fn new(flags: u64, window: u16, state_len: u16) -> Self {
        Self(flags | ((window as u64) << 16) | ((state_len as u64) << 32))
    }

    /// The same, on a switch whose controller has this port number.
    #[must_use]
    pub const fn with_cpu_port(self, port: u16) -> Self {
        Self(self.0 | ((port as u64) << 48))
    }

    /// Whether it has any of these flags.
    pub const fn has(self, flags: u64) -> bool {
        self.0 & flags != 0
    }

    /// See [`new`](Self::new).
    pub const fn window(self) -> usize {
        (self.0 >> 16) as u16 as usize
    }

    /// See [`new`](Self::new).
    pub const fn state_len(self) -> usize {
        (self.0 >> 32) as u16 as usize
    }

    /// See [`with_cpu_port`](Self::with_cpu_port).
    pub const fn cpu_port(self) -> u16 {
        (self.0 >> 48) as u16
    }
}

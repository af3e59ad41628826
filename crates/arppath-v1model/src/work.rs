//! The memory in which a frame is worked on. Compiled code knows where each part of it is.

use arppath_common::Verdict;
use arppath_common::layout::Record;
use arppath_common::verifier::{opaque, repeat};

/// The `egress_spec` that drops a frame.
pub const DROP_PORT: u64 = 511;
/// The `mcast_grp` that `ArpPath.flood` sets.
pub const FLOOD_GROUP: u64 = 0xffff;

/// Bytes are copied this many at a time, so each buffer has as many to spare.
const CHUNK: usize = 64;

/// The fields that both a program and the architecture know. Each is a big-endian word, at the
/// start of [`Job::state`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs, reason = "those with no comment are `standard_metadata`")]
pub enum Standard {
    IngressPort,
    EgressSpec,
    EgressPort,
    InstanceType,
    PacketLength,
    EnqTimestamp,
    EnqQdepth,
    DeqQdepth,
    IngressTimestamp,
    EgressTimestamp,
    McastGrp,
    EgressRid,
    ChecksumError,
    ParserError,
    /// The frame's length, with the headers that have been added and removed.
    Length,
    /// One more than the session of a clone that the program asks for.
    Clone,
    /// Which fields the clone keeps.
    CloneList,
    /// One more than the list of fields that a resubmitted frame keeps.
    Resubmit,
    /// The same for a recirculated one.
    Recirculate,
    /// The digest to send, from 1.
    Digest,
    /// One more than the length to cut the frame to.
    Truncate,
    /// An assertion has failed.
    HasFailed,
    /// The parser has looped too often.
    HasTimedOut,
    /// Which fields to stash and to restore.
    KeptList,
    /// Which call of the extern compiled code has stopped at, from 1. The kernel's stack has no room
    /// for ARP-Path beneath a program, so the hook makes the call, and ingress goes on from there.
    Resume,
    // The rest are not metadata, and outlast `Job::reset`.
    /// How much of the head the parser has taken.
    Cursor,
    /// How many bytes the head has.
    Held,
    /// How many bytes [`Work::out`] has.
    Emitted,
    /// That call's [`Method`](crate::Method), and its arguments.
    Method,
    Address,
    Port,
    /// What a hash, a meter or the extern gives.
    Result,
}

impl Standard {
    /// How many bytes they take.
    pub const LEN: usize = 8 * (Self::Result as usize + 1);
}

/// One copy of a frame, with all that the program knows of it.
#[derive(Debug)]
#[repr(C, align(8))]
pub struct Job {
    pub(crate) course: Course,
    /// The frame's first bytes.
    pub head: [u8; Self::MAX_HEAD + CHUNK],
    /// The program's headers and metadata.
    pub state: [u8; Self::MAX_STATE],
}

/// Where a job stands.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(8))]
pub(crate) struct Course {
    pub(crate) stage: u32,
    /// How many bytes follow the head. They stay where the frame came in.
    pub(crate) rest: u32,
    /// The replicas to make of it, and which is next.
    pub(crate) list: u32,
    pub(crate) index: u32,
    /// The number of the port that it leaves on.
    pub(crate) egress: u32,
    /// The code of the extern's verdict, or 0.
    pub(crate) verdict: u32,
}

impl Job {
    /// How much of a frame a program can see: a jumbo frame, and some headers.
    pub const MAX_HEAD: usize = 9472;
    /// How many bytes of headers and metadata it can have.
    pub const MAX_STATE: usize = 6144;

    /// Reads a field.
    pub fn get(&self, field: Standard) -> u64 {
        u64::from_be_bytes(self.state.as_chunks().0[field as usize])
    }

    /// Writes a field, with a value that fits it.
    pub fn set(&mut self, field: Standard, value: u64) {
        self.state.as_chunks_mut().0[field as usize] = value.to_be_bytes();
    }

    /// Reads a field, and clears it.
    pub fn take(&mut self, field: Standard) -> u64 {
        let value = self.get(field);
        self.set(field, 0);
        value
    }

    /// The frame's length as it entered the parser.
    pub fn size(&self) -> u64 {
        self.get(Standard::Held) + u64::from(self.course.rest)
    }

    /// How many bytes follow the head, and so the deparsed frame.
    pub fn rest(&self) -> usize {
        self.course.rest as usize
    }

    /// Whether this is a copy that `ArpPath.flood` has asked for.
    pub fn is_flooded(&self) -> bool {
        u64::from(self.course.list) == FLOOD_GROUP
            && self.course.verdict == Verdict::Flood.code().into()
    }

    /// Clears the standard metadata, and whatever the program has asked for.
    pub(crate) fn reset(&mut self) {
        self.state.as_chunks_mut().0[..Standard::Cursor as usize].fill([0; 8]);
        self.course = Course { rest: self.course.rest, ..Course::default() };
    }

    /// Becomes like another, of a program with this much state.
    pub fn copy_from(&mut self, other: &Self, state_len: usize) {
        self.course = other.course;
        copy(&mut self.state, &other.state, state_len);
        copy(&mut self.head, &other.head, other.get(Standard::Held) as usize);
    }
}

/// Copies at least `len` bytes. Both buffers are aligned to words.
fn copy<const N: usize, const M: usize>(to: &mut [u8; N], from: &[u8; M], len: usize) {
    let (to, from) = (to.as_mut_ptr().cast::<u64>(), from.as_ptr().cast::<u64>());
    repeat(len.div_ceil(CHUNK) as u32, move |chunk| {
        let chunk = opaque(chunk.into()) as usize;
        if chunk < N.min(M) / CHUNK {
            let (to, from) =
                (to.wrapping_byte_add(chunk * CHUNK), from.wrapping_byte_add(chunk * CHUNK));
            // With fixed bounds, since Linux 6.1 cannot tell where any other loop ends.
            for word in 0..CHUNK / 8 {
                // SAFETY: the word is within both. Volatile, or LLVM would call `memcpy`.
                unsafe { to.add(word).write_volatile(from.add(word).read_volatile()) };
            }
        }
    });
}

/// All that is kept from a frame's arrival until its last copy has left. All zeros is a valid one.
#[derive(Debug)]
#[repr(C, align(8))]
pub struct Work {
    /// When it arrived, in nanoseconds.
    pub now: u64,
    /// The same in microseconds since the program was loaded.
    pub timestamp: u64,
    /// How many frames it stands for. Only a batch is more than one.
    pub segments: u64,
    /// Its length as it entered the parser, for counters and meters.
    pub size: u64,
    /// How many jobs wait.
    pub(crate) waiting: u32,
    /// How often ingress has run.
    pub(crate) passes: u32,
    /// How many copies there have been.
    pub(crate) copies: u32,
    pub(crate) flood_len: u32,
    /// The ids of the ports that the extern floods to.
    pub(crate) flood: [u8; 256],
    /// Room for compiled code to keep values in.
    pub spare: [u64; Self::SPARE],
    /// Room for the kernel to describe `out` to the agent.
    pub record: Record,
    /// The deparsed frame, a digest, or the input of a hash.
    pub out: [u8; Self::MAX_OUT + CHUNK],
    /// The copy that is being worked on. It is last, so that the verifier finds room after each buffer.
    pub job: Job,
}

impl Work {
    /// How many words compiled code may keep.
    pub const SPARE: usize = 384;
    /// How many bytes of headers a deparser may emit.
    pub const MAX_EMITTED: usize = 3072;
    /// The most that `out` can have.
    pub const MAX_OUT: usize = Self::MAX_EMITTED + Job::MAX_HEAD;
    /// How many jobs may wait.
    pub const MAX_WAITING: u32 = 8;
    /// How often a frame and its copies may meet ingress.
    pub const MAX_PASSES: u32 = 64;
    /// How many copies of it there may be.
    pub const MAX_COPIES: u32 = 1024;
    /// More steps than those limits leave room for.
    pub const MAX_STEPS: u32 = 4 * (Self::MAX_PASSES + Self::MAX_COPIES);

    /// Starts on a frame of `len` bytes, of which the caller has put `held` in the job's head.
    pub fn begin(&mut self, ingress: u16, held: usize, len: usize) {
        self.job.course.rest = (len - held) as u32;
        self.job.reset();
        self.job.set(Standard::Held, held as u64);
        self.job.set(Standard::IngressPort, u64::from(ingress) & DROP_PORT);
        self.job.set(Standard::IngressTimestamp, self.timestamp & ((1 << 48) - 1));
        self.resume();
    }

    /// Sets the time.
    pub fn set_time(&mut self, now: u64, epoch: u64) {
        (self.now, self.timestamp) = (now, now.saturating_sub(epoch) / 1000);
    }

    /// The length of the deparsed frame, and that to which the program has cut it.
    pub fn lengths(&self) -> [usize; 2] {
        let len = self.job.get(Standard::Emitted) + u64::from(self.job.course.rest);
        [len, len.min(self.job.get(Standard::Truncate).wrapping_sub(1))].map(|it| it as usize)
    }

    /// Goes on with a job that another hook has begun.
    pub fn resume(&mut self) {
        (self.waiting, self.passes, self.copies) = (0, 0, 0);
        self.size = self.job.size();
    }

    /// Makes the deparsed frame the job's, unless it is too long.
    pub(crate) fn turn_round(&mut self) -> Option<()> {
        let len = Some(self.job.get(Standard::Emitted)).filter(|&it| it <= Job::MAX_HEAD as u64)?;
        copy(&mut self.job.head, &self.out, len as usize);
        self.job.set(Standard::Held, len);
        Some(())
    }
}

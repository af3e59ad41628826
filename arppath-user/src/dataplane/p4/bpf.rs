//! The few calls of `bpf(2)` that aya has only for what is in an object file.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use arppath_p4::compile::Instruction;
use aya_obj::generated::{bpf_attr, bpf_cmd, bpf_func_info};

const LICENSE: &std::ffi::CStr = c"Dual MIT/GPL";
const LOG_LEN: usize = 1 << 16;

/// What a map is like.
#[derive(Clone, Copy)]
pub(super) struct MapShape {
    pub(super) kind: u32,
    pub(super) key_len: u32,
    pub(super) value_len: u32,
    pub(super) capacity: u32,
    pub(super) flags: u32,
}

/// What a program is like.
pub(super) struct Loadable<'a> {
    pub(super) name: &'a str,
    pub(super) kind: u32,
    pub(super) attach_type: u32,
    pub(super) flags: u32,
    pub(super) instructions: &'a [Instruction],
    pub(super) functions: &'a [bpf_func_info],
    pub(super) btf: BorrowedFd<'a>,
}

/// # Safety
/// Each address that `fill` sets must be of as much memory as the command reads or writes there.
unsafe fn call(command: bpf_cmd, fill: impl FnOnce(&mut bpf_attr)) -> io::Result<i32> {
    // SAFETY: the attributes are integers, and the caller vouches for those that are addresses.
    let result = unsafe {
        let mut attributes: bpf_attr = std::mem::zeroed();
        fill(&mut attributes);
        libc::syscall(libc::SYS_bpf, command as u32, &raw mut attributes, size_of::<bpf_attr>())
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

/// # Safety
/// As for [`call`], and the command must give a descriptor.
unsafe fn open(command: bpf_cmd, fill: impl FnOnce(&mut bpf_attr)) -> io::Result<OwnedFd> {
    // SAFETY: as the caller says, and nothing else has the new descriptor.
    unsafe { call(command, fill).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

fn address<T>(items: &[T]) -> u64 {
    items.as_ptr().expose_provenance() as u64
}

fn short_name(name: &str) -> [libc::c_char; 16] {
    std::array::from_fn(|at| name.bytes().take(15).nth(at).unwrap_or(0) as libc::c_char)
}

/// A map, and the lengths that the kernel reads of its keys and values.
#[derive(Debug)]
pub(super) struct Map {
    pub(super) fd: OwnedFd,
    lens: [usize; 2],
}

impl Map {
    pub(super) fn create(name: &str, shape: MapShape) -> io::Result<Self> {
        // SAFETY: the command takes no address.
        let fd = unsafe {
            open(bpf_cmd::BPF_MAP_CREATE, |attributes| {
                let it = &mut attributes.__bindgen_anon_1;
                (it.map_type, it.key_size, it.value_size) =
                    (shape.kind, shape.key_len, shape.value_len);
                (it.max_entries, it.map_flags, it.map_name) =
                    (shape.capacity, shape.flags, short_name(name));
            })
        }?;
        Ok(Self { fd, lens: [shape.key_len, shape.value_len].map(|it| it as usize) })
    }

    /// A map of programs, whose keys and values have four bytes.
    pub(super) fn of_programs(fd: OwnedFd) -> Self {
        Self { fd, lens: [4, 4] }
    }

    /// Stores a value, or removes any that there is.
    pub(super) fn set(&self, key: &[u8], value: Option<&[u8]>) -> io::Result<()> {
        if [key.len(), value.map_or(self.lens[1], <[u8]>::len)] != self.lens {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let command = if value.is_some() {
            bpf_cmd::BPF_MAP_UPDATE_ELEM
        } else {
            bpf_cmd::BPF_MAP_DELETE_ELEM
        };
        // SAFETY: the key and the value have the map's lengths.
        let outcome = unsafe {
            call(command, |attributes| {
                let it = &mut attributes.__bindgen_anon_2;
                (it.map_fd, it.key) = (self.fd.as_raw_fd().cast_unsigned(), address(key));
                it.__bindgen_anon_1.value = value.map_or(0, address);
            })
        };
        outcome.map(drop).or_else(|error| {
            if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
        })
    }

    /// Lets the verifier take its contents for constants.
    pub(super) fn freeze(&self) -> io::Result<()> {
        // SAFETY: the command takes no address.
        unsafe {
            call(bpf_cmd::BPF_MAP_FREEZE, |it| {
                it.__bindgen_anon_2.map_fd = self.fd.as_raw_fd().cast_unsigned()
            })
        }
        .map(drop)
    }
}

pub(super) fn load_btf(bytes: &[u8]) -> io::Result<OwnedFd> {
    // SAFETY: the length is the bytes'.
    unsafe {
        open(bpf_cmd::BPF_BTF_LOAD, |attributes| {
            let it = &mut attributes.__bindgen_anon_7;
            (it.btf, it.btf_size) = (address(bytes), bytes.len() as u32);
        })
    }
}

/// The error has the verifier's reason.
pub(super) fn load_program(program: &Loadable) -> io::Result<OwnedFd> {
    // At this level it writes only the reason and its statistics.
    const LOG_STATISTICS: u32 = 4;
    let mut log = vec![0_u8; LOG_LEN];
    let log_at = log.as_mut_ptr().expose_provenance() as u64;
    // SAFETY: each count is that of its slice, and the licence ends with a zero.
    let attempt = || unsafe {
        open(bpf_cmd::BPF_PROG_LOAD, |attributes| {
            let it = &mut attributes.__bindgen_anon_3;
            (it.prog_type, it.expected_attach_type, it.prog_flags) =
                (program.kind, program.attach_type, program.flags);
            (it.prog_name, it.license) =
                (short_name(program.name), address(LICENSE.to_bytes_with_nul()));
            (it.insns, it.insn_cnt) =
                (address(program.instructions), program.instructions.len() as u32);
            (it.func_info, it.func_info_cnt) =
                (address(program.functions), program.functions.len() as u32);
            (it.prog_btf_fd, it.func_info_rec_size) =
                (program.btf.as_raw_fd().cast_unsigned(), size_of::<bpf_func_info>() as u32);
            (it.log_level, it.log_buf, it.log_size) = (LOG_STATISTICS, log_at, LOG_LEN as u32);
        })
    };
    // The verifier gives up when a signal comes.
    let loaded = (0..4)
        .map(|_| attempt())
        .find(|it| it.as_ref().err().is_none_or(|it| it.kind() != io::ErrorKind::WouldBlock));
    let log = String::from_utf8_lossy(log.split(|&it| it == 0).next().unwrap_or_default());
    tracing::debug!("{}: {}", program.name, log.trim_end());
    loaded.unwrap_or_else(attempt).map_err(|error| {
        let reasons: Vec<_> =
            log.lines().take_while(|it| !it.starts_with("verification time")).collect();
        io::Error::new(
            error.kind(),
            [&reasons[reasons.len().saturating_sub(2)..], &[error.to_string().as_str()]]
                .concat()
                .join("; "),
        )
    })
}

//! What the running kernel offers. It is asked, since distributions add features to old versions.

use std::sync::LazyLock;
use std::time::Duration;
use std::{env, fs, io};

use arppath_common::Instant;
use nix::time::{ClockId, clock_gettime};

/// The time on the clock that the data plane reads, which is in no time namespace.
pub fn now() -> Instant {
    static OFFSET: LazyLock<i64> = LazyLock::new(|| {
        fs::read_to_string("/proc/self/timens_offsets")
            .ok()
            .and_then(|it| monotonic_offset(&it))
            .unwrap_or(0)
    });
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock");
    Instant::from_nanos(
        (Duration::from(time).as_nanos() as u64).wrapping_sub(OFFSET.cast_unsigned()),
    )
}

fn monotonic_offset(offsets: &str) -> Option<i64> {
    let line = offsets.lines().find_map(|line| line.strip_prefix("monotonic"))?;
    let mut numbers = line.split_whitespace().map(|number| number.parse::<i64>().ok());
    Some(numbers.next()?? * 1_000_000_000 + numbers.next()??)
}

pub(crate) fn release() -> String {
    nix::sys::utsname::uname()
        .map(|it| it.release().to_string_lossy().into_owned())
        .unwrap_or_default()
}

/// Whether tc programs can be attached with links, as they can from Linux 6.6 on.
pub(crate) fn has_tcx() -> bool {
    const LOOPBACK: u32 = 1;
    // The variable lets a new kernel test what an old one does.
    env::var_os("ARPPATH_CLSACT").is_none() && first_tcx_program(LOOPBACK).is_ok()
}

/// The id of the first program on an interface's TCX ingress. Unlike aya's query, this needs no
/// `CAP_SYS_ADMIN`. A kernel with no TCX gives `InvalidInput`.
pub(crate) fn first_tcx_program(ifindex: u32) -> io::Result<Option<u32>> {
    const BPF_PROG_QUERY: libc::c_int = 16;
    const BPF_TCX_INGRESS: u32 = 46;
    const MOST_PROGRAMS: usize = 64;
    #[repr(C)]
    #[derive(Default)]
    struct Query {
        ifindex: u32,
        attach_type: u32,
        flags: [u32; 2],
        ids: u64,
        count: u32,
        rest: [u32; 9],
    }
    let mut ids = [0_u32; MOST_PROGRAMS];
    let mut query = Query {
        ifindex,
        attach_type: BPF_TCX_INGRESS,
        ids: ids.as_mut_ptr().expose_provenance() as u64,
        count: MOST_PROGRAMS as u32,
        ..Query::default()
    };
    // SAFETY: `query` is laid out as that part of `bpf_attr`, and `ids` has room for its count.
    if unsafe { libc::syscall(libc::SYS_bpf, BPF_PROG_QUERY, &raw mut query, size_of::<Query>()) }
        < 0
    {
        return Err(io::Error::last_os_error());
    }
    Ok((query.count > 0).then_some(ids[0]))
}

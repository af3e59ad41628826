//! Ways to keep the BPF verifier's work small, and with it a switch's start-up time.

/// Returns `value`, and keeps LLVM from reasoning about it.
#[inline]
pub fn opaque(value: u64) -> u64 {
    #[cfg(target_arch = "bpf")]
    let value = {
        let mut value = value;
        // SAFETY: the instruction changes nothing. With none, the kernel refuses the line table.
        unsafe { core::arch::asm!("{0} = {0}", inout(reg) value, options(nomem, nostack, pure)) };
        value
    };
    value
}

/// Returns `value`, and makes the verifier forget it. Paths that differ only in `value` then count
/// as one. `unknown` is any number that it does not know, such as an address from the frame.
#[inline]
pub(crate) fn forget(value: u64, unknown: u64) -> u64 {
    #[cfg(target_arch = "bpf")]
    let value = {
        let mut value = value;
        // SAFETY: the second instruction undoes the first. The jump is where the verifier compares paths.
        unsafe {
            core::arch::asm!("{0} ^= {1}", "{0} ^= {1}", "goto +0", inout(reg) value, in(reg) unknown, options(nostack))
        };
        value
    };
    let _ = unknown;
    value
}

/// All ones if `a < b`, and otherwise zero. BPF has no conditional move, so with a plain
/// comparison the verifier would follow both branches.
#[inline]
pub(crate) fn below(a: u32, b: u32) -> u32 {
    (opaque(u64::from(a).wrapping_sub(b.into())) >> 32) as u32
}

/// `a.saturating_sub(b)`, likewise with no branch.
#[inline]
pub(crate) fn excess(a: u32, b: u32) -> u32 {
    a.wrapping_sub(b) & !below(a, b)
}

/// Calls `body` with each number below `count`.
pub fn repeat(count: u32, mut body: impl FnMut(u32)) {
    each_until(count, move |index| {
        body(index);
        false
    });
}

/// Calls `body` until it returns false, and at most `limit` times.
pub fn repeat_while(limit: u32, mut body: impl FnMut() -> bool) {
    // Hidden, since the verifier does not know that a `bool` from memory is 0 or 1.
    each_until(limit, move |_| opaque(body().into()) & 1 == 0);
}

#[cfg(not(target_arch = "bpf"))]
fn each_until(count: u32, body: impl FnMut(u32) -> bool) {
    let _ = (0..count).any(body);
}

/// The verifier checks the body once, where it would check a plain loop over 254 ports 254 times.
#[cfg(target_arch = "bpf")]
fn each_until<F: FnMut(u32) -> bool>(count: u32, mut body: F) {
    const BPF_LOOP: usize = 181;
    type Step<F> = extern "C" fn(u32, &mut F) -> i64;

    extern "C" fn step<F: FnMut(u32) -> bool>(index: u32, body: &mut F) -> i64 {
        body(index).into()
    }

    // SAFETY: a BPF program calls a helper by its number, and this is `bpf_loop`'s signature.
    let bpf_loop: extern "C" fn(u32, Step<F>, &mut F, u64) -> i64 =
        unsafe { core::mem::transmute(BPF_LOOP) };
    bpf_loop(count, step::<F>, &mut body, 0);
}

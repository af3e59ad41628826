//! AF_XDP sockets, on which Hello and repair frames arrive under XDP.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result};
use xsk_rs::config::{BindFlags, FrameSize, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

const FRAMES: u32 = 128;
const FRAME_SIZE: u32 = 2048;

/// The kernel lets go of a closed socket's queue a little later.
const BUSY_PATIENCE: Duration = Duration::from_secs(2);

/// The receiving side of one queue.
pub(crate) struct XskSocket {
    receive: RxQueue,
    fill: FillQueue,
    umem: Umem,
    _unused: (TxQueue, CompQueue),
}

impl XskSocket {
    pub(super) fn open(interface: &str, queue: u32) -> Result<Self> {
        let started = Instant::now();
        loop {
            let opened = Self::bind(interface, queue);
            let cause =
                opened.as_ref().err().and_then(|error| error.source()?.downcast_ref::<io::Error>());
            if cause.is_none_or(|cause| cause.kind() != io::ErrorKind::ResourceBusy)
                || started.elapsed() > BUSY_PATIENCE
            {
                return opened.with_context(|| {
                    format!("cannot open an AF_XDP socket on queue {queue} of {interface}")
                });
            }
            thread::sleep(Duration::from_millis(5));
        }
    }

    fn bind(interface: &str, queue: u32) -> Result<Self> {
        let (ring, token) = (QueueSize::new(FRAMES)?, QueueSize::new(1)?);
        let memory = UmemConfig::builder()
            .frame_size(FrameSize::new(FRAME_SIZE)?)
            .fill_queue_size(ring)
            .comp_queue_size(token)
            .build()?;
        let (umem, frames) = Umem::new(memory, FRAMES.try_into()?, false)
            .context("cannot lock its memory; raise `ulimit -l` or grant CAP_IPC_LOCK")?;
        let config = SocketConfig::builder()
            .rx_queue_size(ring)
            .tx_queue_size(token)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            // Zero-copy would have the NIC put all its traffic in these few frames.
            .bind_flags(BindFlags::XDP_COPY)
            .build();
        // SAFETY: the memory is new and has no other socket, and libxdp loads no program.
        let (send, receive, queues) =
            unsafe { Socket::new(config, &umem, &interface.parse()?, queue) }?;
        let (mut fill, completion) = queues.context("the socket has no fill queue")?;
        // SAFETY: the frames are this memory's, and nothing else has them.
        unsafe { fill.produce(&frames) };
        Ok(Self { receive, fill, umem, _unused: (send, completion) })
    }

    /// How many frames it has had no room for.
    pub(crate) fn lost(&self) -> u64 {
        self.receive.fd().xdp_statistics().map_or(0, |it| it.rx_dropped() + it.rx_ring_full())
    }

    pub(crate) fn pop(&mut self) -> Option<Vec<u8>> {
        let mut frame = FrameDesc::default();
        // SAFETY: the frame is ours from when the kernel hands it over until it is handed back.
        unsafe {
            (self.receive.consume_one(&mut frame) == 1).then(|| {
                let bytes = self.umem.data(&frame).contents().to_vec();
                self.fill.produce_one(&frame);
                bytes
            })
        }
    }
}

impl AsFd for XskSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor is open for as long as the queue lives.
        unsafe { BorrowedFd::borrow_raw(self.receive.fd().as_raw_fd()) }
    }
}

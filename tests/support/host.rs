//! What a host does: raw frames, ping and TCP.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicU16, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use arppath_net::{Netns, Network, PacketSocket};
use socket2::{Domain, Protocol, Socket, Type};

use super::frames::number_of;
use super::{Background, PATIENCE, eventually};

/// Sends and receives raw frames on one interface.
pub(crate) struct Tap {
    pub(crate) socket: PacketSocket,
    pub(crate) index: u32,
}

impl Tap {
    pub(crate) fn open(netns: &Netns, interface: &str) -> Self {
        let index = netns.run(|| Network::current()?.get(interface)).unwrap().unwrap().index;
        Self { socket: netns.run(|| PacketSocket::listener(index)).unwrap().unwrap(), index }
    }

    /// Lets what this sends out of a switch's port, where the machine may not speak.
    pub(crate) fn like_the_agent(self) -> Self {
        self.socket.set_mark(arppath_common::layout::AGENT_MARK).unwrap();
        self
    }

    #[track_caller]
    pub(crate) fn send(&self, frame: &[u8]) {
        self.socket.send(self.index, frame).unwrap();
    }

    /// The next frame that is `wanted`. Others are passed over.
    #[track_caller]
    pub(crate) fn expect(&self, mut wanted: impl FnMut(&[u8]) -> bool) -> Vec<u8> {
        let started = Instant::now();
        while started.elapsed() < PATIENCE {
            if let Some(frame) =
                self.socket.receive(Duration::from_secs(1)).unwrap().filter(|frame| wanted(frame))
            {
                return frame;
            }
        }
        panic!("the frame did not arrive");
    }

    /// The numbers in the next `count` numbered frames.
    #[track_caller]
    pub(crate) fn expect_numbers(&self, count: usize) -> Vec<u64> {
        let mut numbers = Vec::new();
        while numbers.len() < count {
            numbers.extend(number_of(&self.expect(|frame| number_of(frame).is_some())));
        }
        numbers
    }

    /// The frames that are waiting.
    pub(crate) fn drain(&self) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| self.socket.receive(Duration::ZERO).unwrap()).collect()
    }

    /// The numbers in the numbered frames that are waiting.
    pub(crate) fn drain_numbers(&self) -> Vec<u64> {
        self.drain().iter().filter_map(|frame| number_of(frame)).collect()
    }
}

/// Sends one ICMP Echo Request, and gives the round-trip time if it is answered.
pub(crate) fn ping(from: &Netns, to: IpAddr, patience: Duration) -> Option<Duration> {
    static SEQUENCE: AtomicU16 = AtomicU16::new(0);
    let (domain, protocol, request, reply, header_len) = if to.is_ipv4() {
        (Domain::IPV4, Protocol::ICMPV4, 8, 0, 20)
    } else {
        (Domain::IPV6, Protocol::ICMPV6, 128, 129, 0)
    };
    let socket: UdpSocket =
        from.run(|| Socket::new(domain, Type::RAW, Some(protocol))).unwrap().unwrap().into();
    socket.connect(SocketAddr::new(to, 0)).ok()?;
    socket.set_read_timeout(Some(patience)).unwrap();
    let sequence = SEQUENCE.fetch_add(1, Ordering::Relaxed) & 0x7fff;
    let checksum = !(u16::from(request & 0x7f) * 256 + sequence);
    let message = [[request, 0], checksum.to_be_bytes(), [0, 0], sequence.to_be_bytes()].concat();

    let (started, mut buffer) = (Instant::now(), [0; 128]);
    socket.send(&message).ok()?;
    while started.elapsed() < patience {
        socket.recv(&mut buffer).ok()?;
        if buffer[header_len] == reply && buffer[header_len + 4..header_len + 8] == message[4..] {
            return Some(started.elapsed());
        }
    }
    None
}

/// dnsmasq, with the one address 10.0.9.9 to lease.
pub(crate) fn dhcp_server(netns: &Netns, interface: &str) -> Background {
    let options = "--no-daemon --conf-file=/dev/null --port=0 --no-ping --leasefile-ro --dhcp-range=10.0.9.9,10.0.9.9";
    let server = Background::start(
        netns.command("dnsmasq").args(options.split(' ')).arg(format!("--interface={interface}")),
    );
    eventually("the server runs", || server.log().contains("DHCP, IP range"));
    server
}

pub(crate) fn tcp_pair(from: &Netns, to: &Netns, address: IpAddr) -> (TcpStream, TcpStream) {
    let listener = to.run(|| TcpListener::bind((address, 0))).unwrap().unwrap();
    let address = listener.local_addr().unwrap();
    let client = from.run(|| TcpStream::connect_timeout(&address, PATIENCE)).unwrap().unwrap();
    let (server, _) = listener.accept().unwrap();
    client.set_write_timeout(Some(PATIENCE)).unwrap();
    server.set_read_timeout(Some(PATIENCE)).unwrap();
    (client, server)
}

/// Sends blocks of 64 KB for as long as `more` says, checks each byte, and gives their number.
pub(crate) fn transfer(
    (mut client, mut server): (TcpStream, TcpStream),
    mut more: impl FnMut(usize) -> bool + Send,
) -> usize {
    let block: Vec<u8> = (0..65_521_u32).map(|index| (index % 251) as u8).collect();
    thread::scope(|scope| {
        let block = &block;
        let sender = scope.spawn(move || {
            (0..)
                .take_while(|&sent| more(sent))
                .inspect(|_| client.write_all(block).unwrap())
                .count()
        });
        let (mut received, mut buffer) = (0, vec![0; block.len()]);
        while server.read_exact(&mut buffer).is_ok() {
            assert!(buffer == *block, "block {received} is damaged");
            received += 1;
        }
        assert_eq!(sender.join().unwrap(), received);
        received
    })
}

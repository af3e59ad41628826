//! The bodies of control frames. Bytes after the fields below are ignored, except in a list or a
//! Carry, so that a later release can add fields.

use std::time::Duration;

use arppath_common::control::kind;
use arppath_common::networks::{Network, Reservations, VirtualMac};
use arppath_common::snooping::Family;
use arppath_common::{DropReason, Instant, Key, MacAddr, Mark, PortId};

use crate::SwitchId;
use crate::reader::Reader;

/// The longest body that we send. Its frame fits a tunnel with an MTU of 1,280.
pub(crate) const MAX_BODY: usize = 1234;

/// The origin, the stamp and the hop limit.
const RELAYED_LEN: usize = 18;

/// The most addresses in one list.
pub(crate) const MAX_KEYS: usize = (MAX_BODY - RELAYED_LEN) / 8;

/// The most hosts in one list of distances.
pub(crate) const MAX_DISTANCES: usize = (MAX_BODY - RELAYED_LEN - 8) / 24;

/// The most bytes in one piece of a carried frame.
pub(crate) const MAX_PIECE: usize = MAX_BODY - RELAYED_LEN - 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Message {
    Hello(Hello),
    Echo(Echo),
    EchoReply(Echo),
    Relayed(Relayed),
}

/// What the neighbour's data plane is asked to send back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Echo {
    pub(crate) sent_at: Instant,
    pub(crate) purpose: Purpose,
}

/// What an Echo is to find out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Whether a switch is on the link.
    Ping,
    /// Whether the link passes the mark that the frame sets out with.
    Try(Mark),
    /// Whether another port is on an ordinary switch with this one.
    Call,
    /// Whether the link passes a frame that is addressed to its sender, as a cable does.
    Bounce,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Hello {
    /// The nonce last heard on this port, or 0.
    pub(crate) ack: u64,
    /// The sender's latest stamp.
    pub(crate) clock: u64,
    /// The sender's own time.
    pub(crate) sent_at: Instant,
    /// The receiver's last `sent_at` plus the time since it arrived, or 0. It gives the round trip.
    pub(crate) echo: Instant,
    pub(crate) device_id: u64,
    pub(crate) name: String,
    /// The bits of the reservations that the sender knows of.
    pub(crate) reservations: Vec<u64>,
    /// Absent if the sender knows of no marks.
    pub(crate) extras: Option<Extras>,
}

/// The end of a Hello.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extras {
    /// The number of the sender's port.
    pub(crate) number: u16,
    /// The sender accepts marked frames here.
    pub(crate) reads_marks: bool,
    /// The link is a segment with others on it.
    pub(crate) is_shared: bool,
    /// The delay that the sender's timers allow for.
    pub(crate) lag: Duration,
    /// For how much longer they do.
    pub(crate) lag_holds: Option<Duration>,
    /// The sender has lost a neighbour on this port, so a receiver that is new may have restarted.
    pub(crate) has_lost: bool,
    /// The sender answers a Bounce, and wants no link through a switch that learns.
    pub(crate) bounces: bool,
    /// Probes reach the sender, so a new link may close a loop through an ordinary switch.
    pub(crate) has_probes: bool,
    /// The sender bundles its links to one neighbour, and knows of multipath and of queriers.
    pub(crate) knows_lanes: bool,
    /// The sender's port forwards.
    pub(crate) is_open: bool,
    /// The source of the last flood from this link that lost its race, since the last Hello.
    pub(crate) loser: Option<Key>,
}

/// Names one relayed message. Stamps are a Lamport clock, so a message sorts after all that its
/// origin had seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct MessageId {
    pub(crate) stamp: u64,
    pub(crate) origin: SwitchId,
}

impl MessageId {
    pub(crate) fn follows(self, other: Self) -> bool {
        is_later(self.stamp, other.stamp)
            || (self.stamp == other.stamp && self.origin > other.origin)
    }
}

/// Stamps may wrap, so that no forged one can stop the clock.
pub(crate) fn is_later(stamp: u64, other: u64) -> bool {
    stamp.wrapping_sub(other).cast_signed() > 0
}

/// A message that switches pass on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Relayed {
    pub(crate) id: MessageId,
    pub(crate) hops: u16,
    pub(crate) news: News,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum News {
    /// Looks for a loop through ordinary switches that starts at this port of the origin.
    Probe {
        port: PortId,
        /// The port does not forward.
        is_closed: bool,
        /// The delay that the origin allows for.
        lag: Duration,
    },
    /// The link to this session of a neighbour has failed.
    Fail {
        neighbor: SwitchId,
        nonce: u64,
    },
    /// A queue at the origin delays frames by this long.
    Lag {
        lag: Duration,
        /// For how long. An older switch does not say.
        holds: Option<Duration>,
    },
    List(Verb, Vec<Key>),
    /// These hosts of mine get frames, and have sent none for this long. Has anyone seen them since?
    Doubt(Vec<(Key, Duration)>),
    /// This is a tenant's host's virtual address. With none: does anyone know it?
    Alias {
        tenant: u32,
        real: MacAddr,
        address: Option<VirtualMac>,
    },
    /// The origin hands out the virtual addresses with this number.
    Number(u16),
    /// A link of the origin passes no mark, so no switch may flood unicast.
    Veto,
    /// How far the sender is from some hosts. It goes no further.
    Distances {
        /// As in [`Hello::echo`].
        sent_at: Instant,
        distances: Vec<Distance>,
    },
    /// Whoever has these hosts, begin a new epoch for them.
    Renew(Vec<Key>),
    /// The origin spreads flows, so every switch is to tell of its hosts.
    Multipath,
    /// A querier on one of the origin's ports has asked every host for its groups.
    Querier {
        network: Network,
        family: Family,
        response_time: Duration,
        holds: Duration,
    },
    /// One of `count` pieces of a host's frame, which have consecutive stamps.
    Carry {
        index: u8,
        count: u8,
        piece: Vec<u8>,
    },
}

/// How far a switch is from a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Distance {
    pub(crate) key: Key,
    /// A stamp of the host's own switch.
    pub(crate) epoch: u64,
    /// What a new flow costs on the sender's best way.
    pub(crate) cost: u32,
    /// For how long the sender promises not to follow the host's route.
    pub(crate) lease: Duration,
    /// In links.
    pub(crate) distance: u8,
}

impl Distance {
    fn bytes(&self) -> Vec<u8> {
        let lease = u16::try_from(self.lease.as_millis()).unwrap_or(u16::MAX).to_be_bytes();
        let head = words(&[self.key.bits(), self.epoch]);
        [&head[..], &self.cost.to_be_bytes(), &lease, &[self.distance, 0]].concat()
    }

    fn parse(body: &mut Reader) -> Result<Self, DropReason> {
        let (key, epoch, cost) = (body.key()?, body.u64()?, body.u32()?);
        let (lease, [distance, _]) = (Duration::from_millis(body.u16()?.into()), body.array()?);
        Ok(Self { key, epoch, cost, lease, distance })
    }
}

impl News {
    /// Whether only a neighbour that [`knows_lanes`](Extras::knows_lanes) understands it.
    pub(crate) fn needs_lanes(&self) -> bool {
        matches!(self, Self::Renew(_) | Self::Multipath | Self::Querier { .. })
    }

    /// Whether a link that is on trial carries it. The trial's length follows the lag.
    pub(crate) fn crosses_trials(&self) -> bool {
        matches!(self, Self::Probe { .. } | Self::Lag { .. })
    }
}

/// What a list of addresses says, most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub(crate) enum Verb {
    /// These hosts are mine. Route to them the way that this came.
    Announce = kind::ANNOUNCE,
    /// Whoever has these hosts, announce them.
    Request = kind::REQUEST,
    /// Like an Announce, but it races as a flood does, and so moves no route that is held.
    Offer = kind::OFFER,
    /// Whoever has these hosts, offer them.
    Find = kind::FIND,
    /// These hosts are no longer mine.
    Withdraw = kind::WITHDRAW,
    /// These hosts are new to me. Whoever had them, withdraw them.
    Claim = kind::CLAIM,
    /// Follows the routes to these hosts, to see whether they lead back.
    Verify = kind::VERIFY,
}

impl Message {
    pub(crate) fn kind(&self) -> u8 {
        match self {
            Self::Hello(_) => kind::HELLO,
            Self::Echo(_) => kind::ECHO,
            Self::EchoReply(_) => kind::ECHO_REPLY,
            Self::Relayed(relayed) => match relayed.news {
                News::Probe { .. } => kind::PROBE,
                News::Fail { .. } => kind::FAIL,
                News::Alias { .. } => kind::ALIAS,
                News::Number(_) => kind::NUMBER,
                News::Veto => kind::VETO,
                News::Distances { .. } => kind::DISTANCE,
                News::Renew(_) => kind::RENEW,
                News::Multipath => kind::MULTIPATH,
                News::Querier { .. } => kind::QUERIER,
                News::Lag { .. } => kind::LAG,
                News::Doubt(_) => kind::DOUBT,
                News::List(verb, _) => verb as u8,
                News::Carry { .. } => kind::CARRY,
            },
        }
    }

    pub(crate) fn body(&self) -> Vec<u8> {
        match self {
            Self::Echo(echo) | Self::EchoReply(echo) => {
                words(&[echo.sent_at.nanos()]).into_iter().chain(echo.purpose.code()).collect()
            }
            Self::Hello(Hello {
                ack,
                clock,
                sent_at,
                echo,
                device_id,
                name,
                reservations,
                extras,
            }) => {
                let name = &name.as_bytes()[..name.floor_char_boundary(255)];
                [
                    &words(&[*ack, *clock, sent_at.nanos(), echo.nanos(), *device_id])[..],
                    &[name.len() as u8],
                    name,
                    &[reservations.len() as u8],
                    &words(reservations),
                    &extras.map(Extras::bytes).unwrap_or_default(),
                ]
                .concat()
            }
            Self::Relayed(Relayed { id, hops, news }) => {
                let mut body = words(&[id.origin.0, id.stamp]);
                body.extend(hops.to_be_bytes());
                match news {
                    News::Probe { port, is_closed, lag } => {
                        body.extend([port.get(), (*is_closed).into()]);
                        body.extend(words(&[nanos(lag)]));
                    }
                    News::Alias { tenant, real, address } => body.extend(words(&[
                        (*tenant).into(),
                        real.bits(),
                        address.map_or(0, |it| it.mac().bits()),
                    ])),
                    News::Number(number) => body.extend(number.to_be_bytes()),
                    News::Veto | News::Multipath => {}
                    News::Distances { sent_at, distances } => {
                        body.extend(words(&[sent_at.nanos()]));
                        body.extend(distances.iter().flat_map(Distance::bytes));
                    }
                    News::Querier { network, family, response_time, holds } => {
                        let tenant = network.tenant_id().map_or(0, |it| u64::from(it) + 1);
                        body.extend(words(&[tenant, nanos(response_time), nanos(holds)]));
                        body.extend(network.vlan_id().to_be_bytes());
                        body.push(if *family == Family::V4 { 4 } else { 6 });
                    }
                    News::Lag { lag, holds } => body
                        .extend([*lag].iter().chain(holds).flat_map(|it| nanos(it).to_be_bytes())),
                    News::Doubt(hosts) => body.extend(
                        hosts.iter().flat_map(|(key, age)| words(&[key.bits(), nanos(age)])),
                    ),
                    News::Fail { neighbor, nonce } => body.extend(words(&[neighbor.0, *nonce])),
                    News::List(_, keys) | News::Renew(keys) => {
                        body.extend(keys.iter().flat_map(|key| key.bits().to_be_bytes()))
                    }
                    News::Carry { index, count, piece } => {
                        body.extend([index, count].into_iter().chain(piece))
                    }
                }
                body
            }
        }
    }

    pub(crate) fn parse(kind: u8, mut body: Reader) -> Result<Self, DropReason> {
        let parse_news: fn(&mut Reader) -> Result<News, DropReason> = match kind {
            kind::HELLO => return Hello::parse(body).map(Self::Hello),
            kind::ECHO => return Echo::parse(body).map(Self::Echo),
            kind::ECHO_REPLY => return Echo::parse(body).map(Self::EchoReply),
            kind::PROBE => |body| {
                Ok(News::Probe {
                    port: body.port()?,
                    is_closed: body.u8().is_ok_and(|flags| flags & 1 != 0),
                    lag: body.duration().unwrap_or_default(),
                })
            },
            kind::FAIL => {
                |body| Ok(News::Fail { neighbor: SwitchId(body.u64()?), nonce: body.u64()? })
            }
            kind::ANNOUNCE => |body| list(Verb::Announce, body),
            kind::REQUEST => |body| list(Verb::Request, body),
            kind::WITHDRAW => |body| list(Verb::Withdraw, body),
            kind::CLAIM => |body| list(Verb::Claim, body),
            kind::VERIFY => |body| list(Verb::Verify, body),
            kind::OFFER => |body| list(Verb::Offer, body),
            kind::FIND => |body| list(Verb::Find, body),
            kind::DOUBT => {
                |body| body.repeated(|body| Ok((body.key()?, body.duration()?))).map(News::Doubt)
            }
            kind::LAG => {
                |body| Ok(News::Lag { lag: body.duration()?, holds: body.duration().ok() })
            }
            kind::ALIAS => alias,
            kind::NUMBER => |body| body.u16().map(News::Number),
            kind::VETO => |_| Ok(News::Veto),
            kind::DISTANCE => |body| {
                Ok(News::Distances {
                    sent_at: body.instant()?,
                    distances: body.repeated(Distance::parse)?,
                })
            },
            kind::RENEW => |body| body.repeated(Reader::key).map(News::Renew),
            kind::MULTIPATH => |_| Ok(News::Multipath),
            kind::QUERIER => querier,
            kind::CARRY => piece,
            _ => return Err(DropReason::ControlUnknown),
        };
        let id = MessageId { origin: SwitchId(body.u64()?), stamp: body.u64()? };
        Ok(Self::Relayed(Relayed { id, hops: body.u16()?, news: parse_news(&mut body)? }))
    }
}

impl Hello {
    fn parse(mut body: Reader) -> Result<Self, DropReason> {
        let (ack, clock, sent_at, echo) =
            (body.u64()?, body.u64()?, body.instant()?, body.instant()?);
        let (device_id, len) = (body.u64()?, body.u8()?);
        // The name ends up on terminals and in logs.
        let name = str::from_utf8(body.bytes(len.into())?)
            .ok()
            .filter(|name| !name.contains(char::is_control));
        Ok(Self {
            ack,
            clock,
            sent_at,
            echo,
            device_id,
            name: name.ok_or(DropReason::ControlMalformed)?.into(),
            reservations: (0..usize::from(body.u8()?).min(Reservations::WORDS))
                .map(|_| body.u64())
                .collect::<Result<_, _>>()?,
            extras: Extras::parse(body).ok(),
        })
    }
}

impl Extras {
    const READS_MARKS: u8 = 1;
    const IS_SHARED: u8 = 2;
    const HAS_LOST: u8 = 4;
    const BOUNCES: u8 = 8;
    const HAS_PROBES: u8 = 16;
    const KNOWS_LANES: u8 = 32;
    const IS_OPEN: u8 = 64;

    fn bytes(self) -> Vec<u8> {
        let flag = |is_set, bit| if is_set { bit } else { 0 };
        let flags = flag(self.reads_marks, Self::READS_MARKS)
            | flag(self.is_shared, Self::IS_SHARED)
            | flag(self.has_lost, Self::HAS_LOST)
            | flag(self.bounces, Self::BOUNCES)
            | flag(self.has_probes, Self::HAS_PROBES)
            | flag(self.knows_lanes, Self::KNOWS_LANES)
            | flag(self.is_open, Self::IS_OPEN);
        let mut rest = vec![nanos(&self.lag), self.loser.map_or(0, Key::bits)];
        rest.extend(self.lag_holds.as_ref().map(nanos));
        [&self.number.to_be_bytes()[..], &[flags], &words(&rest)].concat()
    }

    fn parse(mut body: Reader) -> Result<Self, DropReason> {
        let (number, flags) = (body.u16()?, body.u8()?);
        Ok(Self {
            number,
            reads_marks: flags & Self::READS_MARKS != 0,
            is_shared: flags & Self::IS_SHARED != 0,
            lag: body.duration()?,
            has_lost: flags & Self::HAS_LOST != 0,
            bounces: flags & Self::BOUNCES != 0,
            has_probes: flags & Self::HAS_PROBES != 0,
            knows_lanes: flags & Self::KNOWS_LANES != 0,
            is_open: flags & Self::IS_OPEN != 0,
            loser: Some(Key::from_bits(body.u64()?)).filter(|key| key.mac().is_host()),
            lag_holds: body.duration().ok(),
        })
    }
}

impl Echo {
    fn parse(mut body: Reader) -> Result<Self, DropReason> {
        Ok(Self { sent_at: body.instant()?, purpose: Purpose::from_code(body.u8().ok()) })
    }
}

impl Purpose {
    const BOUNCE: u8 = 254;
    const CALL: u8 = 255;

    fn code(self) -> Option<u8> {
        match self {
            Self::Ping => None,
            Self::Try(mark) => Some(mark as u8),
            Self::Call => Some(Self::CALL),
            Self::Bounce => Some(Self::BOUNCE),
        }
    }

    fn from_code(code: Option<u8>) -> Self {
        match code {
            Some(Self::CALL) => Self::Call,
            Some(Self::BOUNCE) => Self::Bounce,
            _ => code.and_then(Mark::from_code).map_or(Self::Ping, Self::Try),
        }
    }
}

fn list(verb: Verb, body: &mut Reader) -> Result<News, DropReason> {
    body.repeated(Reader::key).map(|keys| News::List(verb, keys))
}

fn alias(body: &mut Reader) -> Result<News, DropReason> {
    let (tenant, real) = (body.u64()? as u32, MacAddr::from_bits(body.u64()?));
    Ok(News::Alias { tenant, real, address: VirtualMac::of(MacAddr::from_bits(body.u64()?)) })
}

fn querier(body: &mut Reader) -> Result<News, DropReason> {
    let (tenant, response_time, holds) = (body.u64()?, body.duration()?, body.duration()?);
    let vlan = Network::vlan(body.u16()?);
    let network = tenant
        .checked_sub(1)
        .map_or(vlan, |it| Network::tenant(it as u32 & VirtualMac::MAX_TENANT));
    let family = match body.u8()? {
        4 => Family::V4,
        6 => Family::V6,
        _ => return Err(DropReason::ControlMalformed),
    };
    Ok(News::Querier { network, family, response_time, holds })
}

fn piece(body: &mut Reader) -> Result<News, DropReason> {
    let (index, count) = (body.u8()?, body.u8()?);
    if index >= count || body.0.is_empty() {
        return Err(DropReason::ControlMalformed);
    }
    Ok(News::Carry { index, count, piece: body.0.to_vec() })
}

fn nanos(time: &Duration) -> u64 {
    time.as_nanos() as u64
}

fn words(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

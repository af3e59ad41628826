//! All that a controller may send.

use arppath_flows::layout::{TABLES, config, port};

use super::action::Action;
use super::error::request::*;
use super::error::{self, Result, require};
use super::flow::{ALL_TABLES, FlowMod, FlowSpec, Selection};
use super::group::GroupMod;
use super::header::{HEADER_LEN, Header, NO_BUFFER, VERSION, kind};
use super::meter::MeterMod;
use super::reader::Reader;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Equal = 1,
    Master = 2,
    Slave = 3,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Request<'a> {
    /// An error, an echo's reply or a second Hello.
    Nothing,
    Echo(&'a [u8]),
    Features,
    GetConfig,
    SetConfig {
        drops_fragments: bool,
        miss_send_len: u16,
    },
    PacketOut {
        in_port: u32,
        actions: Vec<Action>,
        frame: &'a [u8],
    },
    Flow(Box<FlowMod>),
    Group(GroupMod),
    Meter(MeterMod),
    Port(PortMod),
    /// In this version, it has nothing to set.
    Table,
    /// With the number of its kind.
    Multipart(u16, Box<Query>),
    Barrier,
    QueueConfig(u32),
    /// With none, it only asks.
    Role(Option<Role>, u64),
    GetAsync,
    /// For each kind of message, the reasons for a master and for a slave.
    SetAsync([[u32; 2]; 3]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PortMod {
    pub(crate) number: u32,
    pub(crate) mac: [u8; 6],
    pub(crate) config: u32,
    pub(crate) mask: u32,
}

/// What a multipart request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Query {
    Description,
    Flows(Selection),
    Aggregate(Selection),
    Tables,
    PortStats(u32),
    Queues { port: u32, queue: u32 },
    GroupStats(u32),
    Groups,
    GroupFeatures,
    MeterStats(u32),
    Meters(u32),
    MeterFeatures,
    TableFeatures,
    Ports,
}

impl<'a> Request<'a> {
    pub(crate) fn read(message: &'a [u8]) -> Result<Self> {
        let header = Header::of(message).filter(|it| usize::from(it.len) == message.len());
        let Header { version, kind, .. } = header.ok_or(BAD_LEN)?;
        let mut body = Reader::new(&message[HEADER_LEN..], BAD_LEN);
        let request = match kind {
            // An error never gets one in return.
            kind::HELLO | kind::ERROR => return Ok(Self::Nothing),
            _ if version != VERSION => return Err(BAD_VERSION),
            kind::ECHO_REPLY => return Ok(Self::Nothing),
            kind::ECHO_REQUEST => return Ok(Self::Echo(body.rest)),
            kind::PACKET_OUT => return Self::packet_out(body),
            kind::FLOW_MOD => return FlowMod::read(body).map(|it| Self::Flow(it.into())),
            kind::GROUP_MOD => return GroupMod::read(body).map(Self::Group),
            kind::METER_MOD => return MeterMod::read(body).map(Self::Meter),
            kind::EXPERIMENTER => return body.pad(8).and(Err(BAD_EXPERIMENTER)),
            kind::FEATURES_REQUEST => Self::Features,
            kind::GET_CONFIG_REQUEST => Self::GetConfig,
            kind::SET_CONFIG => Self::set_config(&mut body)?,
            kind::PORT_MOD => Self::Port(PortMod::read(&mut body)?),
            kind::TABLE_MOD => Self::table_mod(&mut body)?,
            kind::MULTIPART_REQUEST => Self::multipart(&mut body)?,
            kind::BARRIER_REQUEST => Self::Barrier,
            kind::QUEUE_GET_CONFIG_REQUEST => Self::QueueConfig(padded(&mut body)?),
            kind::ROLE_REQUEST => Self::role(&mut body)?,
            kind::GET_ASYNC_REQUEST => Self::GetAsync,
            kind::SET_ASYNC => {
                let mut pair = || Ok([body.u32()?, body.u32()?]);
                Self::SetAsync([pair()?, pair()?, pair()?])
            }
            _ => return Err(BAD_TYPE),
        };
        body.end(0).map(|()| request)
    }

    /// Whether it sends a frame or changes the switch, which a slave may not.
    pub(crate) fn is_command(&self) -> bool {
        use Request::*;
        matches!(
            self,
            SetConfig { .. } | PacketOut { .. } | Flow(_) | Group(_) | Meter(_) | Port(_) | Table
        )
    }

    /// Whether it sends any frame to `NORMAL`.
    pub(crate) fn uses_normal(&self) -> bool {
        let is_normal = |action| action == Action::Output(port::NORMAL);
        match self {
            Self::Flow(change) => match &**change {
                FlowMod::Add(FlowSpec { instructions, .. })
                | FlowMod::Modify { instructions, .. } => instructions.actions().any(is_normal),
                FlowMod::Delete(_) => false,
            },
            Self::Group(GroupMod::Add(spec) | GroupMod::Modify(spec)) => {
                spec.actions().any(is_normal)
            }
            Self::PacketOut { actions, .. } => actions.iter().copied().any(is_normal),
            _ => false,
        }
    }

    fn set_config(body: &mut Reader) -> Result<Self> {
        let (flags, miss_send_len) = (body.u16()?, body.u16()?);
        require(flags <= 1, error::config::BAD_FLAGS)?;
        Ok(Self::SetConfig { drops_fragments: flags == 1, miss_send_len })
    }

    fn packet_out(mut body: Reader<'a>) -> Result<Self> {
        const ETHERNET_LEN: usize = 14;
        let (buffer, in_port, len) = (body.u32()?, body.u32()?, body.u16()?);
        let actions = Action::list(body.pad(6)?.bytes(len.into())?, true)?;
        require(buffer == NO_BUFFER, BUFFER_UNKNOWN)?;
        require(body.rest.len() >= ETHERNET_LEN, BAD_PACKET)?;
        // Open vSwitch takes either, and so controllers send either.
        let in_port = if in_port == port::ANY { port::CONTROLLER } else { in_port };
        Ok(Self::PacketOut { in_port, actions, frame: body.rest })
    }

    fn table_mod(body: &mut Reader) -> Result<Self> {
        const DEPRECATED: u32 = 3;
        let (table, config) = (body.u8()?, body.pad(3)?.u32()?);
        require(table < TABLES || table == ALL_TABLES, error::table::BAD_TABLE)?;
        require(config & !DEPRECATED == 0, error::table::BAD_CONFIG).map(|()| Self::Table)
    }

    fn role(body: &mut Reader) -> Result<Self> {
        let (role, generation) = (padded(body)?, body.u64()?);
        let roles = [None, Some(Role::Equal), Some(Role::Master), Some(Role::Slave)];
        Ok(Self::Role(*roles.get(role as usize).ok_or(error::role::BAD_ROLE)?, generation))
    }

    fn multipart(body: &mut Reader) -> Result<Self> {
        let (kind, has_more) = (body.u16()?, body.u16()? & 1 != 0);
        body.pad(4)?;
        let query = match kind {
            0 => Query::Description,
            1 => Query::Flows(Selection::read(body)?),
            2 => Query::Aggregate(Selection::read(body)?),
            3 => Query::Tables,
            4 => Query::PortStats(padded(body)?),
            5 => Query::Queues { port: body.u32()?, queue: body.u32()? },
            6 => Query::GroupStats(padded(body)?),
            7 => Query::Groups,
            8 => Query::GroupFeatures,
            9 => Query::MeterStats(padded(body)?),
            10 => Query::Meters(padded(body)?),
            11 => Query::MeterFeatures,
            12 if body.rest.is_empty() => Query::TableFeatures,
            // Every table can do everything, and that cannot be changed.
            12 => return Err(error::table_features::EPERM),
            13 => Query::Ports,
            0xffff => return Err(BAD_EXPERIMENTER),
            _ => return Err(BAD_MULTIPART),
        };
        require(!has_more, MULTIPART_BUFFER_OVERFLOW).map(|()| Self::Multipart(kind, query.into()))
    }
}

/// A number, and as much padding.
fn padded(body: &mut Reader) -> Result<u32> {
    body.u64().map(|both| (both >> 32) as u32)
}

impl PortMod {
    fn read(body: &mut Reader) -> Result<Self> {
        const KNOWN: u32 =
            config::PORT_DOWN | config::NO_RECV | config::NO_FWD | config::NO_PACKET_IN;
        let (number, mac) = (padded(body)?, body.array()?);
        let (config, mask, advertise) = (body.pad(2)?.u32()?, body.u32()?, padded(body)?);
        require(config & mask & !KNOWN == 0, error::port::BAD_CONFIG)?;
        require(advertise == 0, error::port::BAD_ADVERTISE)?;
        Ok(Self { number, mac, config, mask: mask & KNOWN })
    }
}

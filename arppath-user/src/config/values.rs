//! Settings that read the same from a flag and from the file.

use std::fmt::{self, Display};
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use anyhow::Result;
use arppath_common::Numbering;
use arppath_control::limits::TABLE_SIZE;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Reads a TOML string or number as if it had been typed after a flag.
fn from_text<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
    deserializer: D,
) -> Result<T, D::Error> {
    match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) => text.trim().parse(),
        other => other.to_string().parse(),
    }
    .map_err(de::Error::custom)
}

macro_rules! as_text {
    ($type:ty $(, $parameter:ident)*) => {
        impl<'de, $(const $parameter: u64),*> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                from_text(deserializer)
            }
        }

        impl<$(const $parameter: u64),*> Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
    };
}

/// A whole number from `MIN` to `MAX`, in decimal or after `0x`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Number<const MIN: u64, const MAX: u64>(pub(crate) u64);

impl<const MIN: u64, const MAX: u64> FromStr for Number<MIN, MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let digits = text.replace('_', "");
        let number = digits
            .strip_prefix("0x")
            .map_or_else(|| digits.parse(), |hex| u64::from_str_radix(hex, 16));
        let number = number.ok().filter(|number| (MIN..=MAX).contains(number));
        number
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a whole number from {MIN} to {MAX}"))
    }
}

impl<const MIN: u64, const MAX: u64> Display for Number<MIN, MAX> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

as_text!(Number<MIN, MAX>, MIN, MAX);

pub(crate) type PortNumber = Number<0, { Numbering::MAX as u64 }>;

impl PortNumber {
    pub(crate) fn get(self) -> u16 {
        self.0 as u16
    }
}

impl From<u16> for PortNumber {
    fn from(number: u16) -> Self {
        Self(number.into())
    }
}

/// A time with its unit, from `MIN` to `MAX` milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Time<const MIN: u64, const MAX: u64>(pub(crate) Duration);

impl<const MIN: u64, const MAX: u64> FromStr for Time<MIN, MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let [min, max] = [MIN, MAX].map(Duration::from_millis);
        let time = humantime::parse_duration(text).ok().filter(|time| (min..=max).contains(time));
        let [min, max] = [min, max].map(humantime::format_duration);
        time.map(Self)
            .ok_or_else(|| format!("{text:?} is not a time from {min} to {max}, with its unit"))
    }
}

impl<const MIN: u64, const MAX: u64> Display for Time<MIN, MAX> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(out)
    }
}

as_text!(Time<MIN, MAX>, MIN, MAX);

/// An IP address, or `localhost`, and a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address(pub(crate) SocketAddr);

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numeric = text
            .strip_prefix("localhost:")
            .map_or_else(|| text.into(), |port| format!("127.0.0.1:{port}"));
        numeric.parse().map(Self).map_err(|_| {
            format!("{text:?} is not an address and a port, such as 127.0.0.1:9559 or [::1]:9559")
        })
    }
}

impl Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

as_text!(Address);

/// The name of a switch or a lab. A lab's switch has both, joined by a dot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Name(pub(crate) String);

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.splitn(2, '.').try_for_each(arppath_topology::check_name).map(|()| Self(text.into()))
    }
}

impl Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

as_text!(Name);

macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident),* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
        pub(crate) enum $name { $($(#[$variant_doc])* $variant),* }

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let choices = [$(Self::$variant.to_string()),*].join(", ");
                clap::ValueEnum::from_str(text, true).map_err(|_| format!("{text:?} is not one of {choices}"))
            }
        }

        impl Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.pad(&format!("{self:?}").to_lowercase())
            }
        }

        as_text!($name);
    };
}

choice! {
    HookChoice {
        /// For each port: XDP on a NIC where it works, and otherwise tc
        Auto,
        /// Native XDP
        Xdp,
        /// tc ingress
        Tc
    }
}

choice! {
    Role {
        /// Hellos tell what is on the port
        Auto,
        /// Hosts only; control frames are refused
        Edge,
        /// One other switch, even through ordinary switches
        Fabric
    }
}

choice! {
    Ipv6 {
        /// It makes its own addresses, and looks for a router
        Auto,
        /// It has only those that it is given
        Manual
    }
}

choice! {
    Repair {
        /// The switches, among themselves
        Distributed,
        /// A controller, or the switches if it does not answer
        Controller
    }
}

choice! {
    TableMiss {
        /// ARP-Path forwards it
        Arppath,
        /// It is dropped, and the switch sends no frame of its own until a flow uses NORMAL
        Drop
    }
}

impl From<Role> for arppath_control::Role {
    fn from(role: Role) -> Self {
        match role {
            Role::Auto => Self::Auto,
            Role::Edge => Self::Edge,
            Role::Fabric => Self::Fabric,
        }
    }
}

pub(super) const MAX_TABLE_SIZE: u64 = *TABLE_SIZE.end();

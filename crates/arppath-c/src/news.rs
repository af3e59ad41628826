//! Events, before they are lent to the caller.

use std::ffi::CString;

use arppath_common::{DropReason, PortId, Punt};
use arppath_control::Action;

use crate::boundary::c_string;

/// The kinds are those of `enum arppath_event_kind`.
pub(crate) struct News {
    pub(crate) kind: u32,
    pub(crate) port: u32,
    pub(crate) frame: Vec<u8>,
    pub(crate) reason: CString,
}

impl News {
    pub(crate) fn send(port: PortId, frame: Vec<u8>) -> Self {
        Self { kind: 1, port: port.get().into(), frame, reason: CString::default() }
    }

    pub(crate) fn drop(port: u32, frame: Vec<u8>, reason: DropReason) -> Self {
        Self { kind: 2, port, frame, reason: c_string(reason.name()) }
    }

    pub(crate) fn packet_in(port: u32, frame: Vec<u8>) -> Self {
        Self { kind: 3, port, frame, reason: CString::default() }
    }

    pub(crate) fn digest(port: u32, name: &str, values: String) -> Self {
        Self { kind: 4, port, frame: values.into(), reason: c_string(name) }
    }

    pub(crate) fn of(action: Action) -> Option<Self> {
        match action {
            Action::Send(port, frame) => Some(Self::send(port, frame)),
            Action::Drop(port, frame, reason) => Some(Self::drop(port.get().into(), frame, reason)),
            Action::PacketIn(port, frame) => Some(Self::packet_in(port.get().into(), frame)),
            _ => None,
        }
    }
}

/// Whether the frame is a host's, which the control logic may send later.
pub(crate) fn may_be_held(punt: Punt) -> bool {
    matches!(punt, Punt::Broken | Punt::Unknown | Punt::Moved | Punt::Early | Punt::Stranger)
}

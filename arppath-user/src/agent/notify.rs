//! Telling systemd that the switch forwards.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, io};

/// Does nothing outside a unit of `Type=notify`.
pub(super) fn ready(status: &str) -> io::Result<()> {
    let Some(name) = env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = name
        .as_bytes()
        .strip_prefix(b"@")
        .map_or_else(|| SocketAddr::from_pathname(&name), SocketAddr::from_abstract_name)?;
    UnixDatagram::unbound()?
        .send_to_addr(format!("READY=1\nSTATUS={status}\n").as_bytes(), &address)
        .map(drop)
}

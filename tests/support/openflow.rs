//! A controller that a test drives by hand, and `ovs-ofctl`.

#[path = "messages.rs"]
mod messages;

use std::collections::VecDeque;
use std::io::{self, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};
use std::thread;

pub(crate) use self::messages::*;
use super::{Fabric, PATIENCE, eventually, json, run};

/// The flags of a switch that only tests connect to.
pub(crate) const OPENFLOW: &str = "--openflow=ptcp:0";

pub(crate) struct Controller {
    stream: Arc<Mutex<UnixStream>>,
    received: Receiver<Vec<u8>>,
    /// What has come unasked, and is yet to be looked at.
    news: VecDeque<Vec<u8>>,
}

/// The next message of a stream.
pub(crate) fn read_message(stream: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; 8];
    stream.read_exact(&mut bytes)?;
    bytes.resize(number(&bytes[2..4]) as usize, 0);
    stream.read_exact(&mut bytes[8..]).map(|()| bytes)
}

impl Drop for Controller {
    fn drop(&mut self) {
        let _ = self.stream.lock().map(|stream| stream.shutdown(Shutdown::Both));
    }
}

impl Controller {
    /// Connects to a switch of this name.
    pub(crate) fn of(switch: &str) -> Self {
        Self::on(UnixStream::connect(format!("/run/arppath/{switch}.mgmt")).unwrap())
    }

    /// A thread reads for it and answers echoes, however long the test looks away.
    pub(crate) fn on(stream: UnixStream) -> Self {
        let mut reader = BufReader::new(stream.try_clone().unwrap());
        let (stream, (sender, received)) = (Arc::new(Mutex::new(stream)), mpsc::channel());
        let writer = stream.clone();
        thread::spawn(move || -> Option<()> {
            loop {
                match read_message(&mut reader).ok()? {
                    // Whatever else is being sent shows as well that the controller is there.
                    echo if echo[1] == 2 => {
                        _ = writer.try_lock().map(|mut it| it.write_all(&message(3, &[])))
                    }
                    other => sender.send(other).ok()?,
                }
            }
        });
        let mut controller = Self { stream, received, news: VecDeque::new() };
        controller.send(&message(0, &[]));
        assert_eq!(controller.read()[..2], [4, 0]);
        controller.tell(&[]);
        controller
    }

    pub(crate) fn send(&mut self, bytes: &[u8]) {
        self.stream.lock().unwrap().write_all(bytes).unwrap();
    }

    fn read(&mut self) -> Vec<u8> {
        self.received.recv_timeout(PATIENCE).expect("the switch sends a message")
    }

    /// Sends messages and a barrier, and gives the replies and errors before the barrier's.
    pub(crate) fn ask(&mut self, bytes: &[u8]) -> Vec<Vec<u8>> {
        self.send(&[bytes, &message(20, &[])].concat());
        let mut replies = Vec::new();
        loop {
            match self.read() {
                reply if reply[1] == 21 => return replies,
                news if matches!(news[1], PACKET_IN..=PORT_STATUS) => self.news.push_back(news),
                reply => replies.push(reply),
            }
        }
    }

    /// Sends messages that must succeed, and returns once they are in force.
    #[track_caller]
    pub(crate) fn tell(&mut self, bytes: &[u8]) {
        let errors: Vec<_> = self.ask(bytes).iter().map(|reply| error_in(reply)).collect();
        assert_eq!(errors, []);
    }

    /// The next message of a kind that comes unasked. Others are passed over.
    pub(crate) fn expect(&mut self, kind: u8) -> Vec<u8> {
        loop {
            let next = self.news.pop_front().unwrap_or_else(|| self.read());
            if next[1] == kind {
                return next;
            }
        }
    }
}

/// Runs a command of `ovs-ofctl` on a switch of this name.
#[track_caller]
pub(crate) fn ofctl(command: &str, switch: &str, arguments: &[&str]) -> String {
    run(ofctl_command(command, switch).args(arguments))
}

pub(crate) fn ofctl_command(command: &str, switch: &str) -> Command {
    let mut ofctl = Command::new("ovs-ofctl");
    ofctl.env("OVS_RUNDIR", "/run/arppath").args(["-O", "OpenFlow13", command, switch]);
    ofctl
}

/// Adds flows in the words of `ovs-ofctl`, one on each line.
#[track_caller]
pub(crate) fn add_flows(switch: &str, flows: &str) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, flows).unwrap();
    ofctl("add-flows", switch, &[file.path().to_str().unwrap()]);
}

pub(crate) fn flows_of(switch: &str) -> Vec<serde_json::Value> {
    json(&format!("show flows --name {switch}")).as_array().unwrap().clone()
}

#[track_caller]
pub(crate) fn await_controller(switch: &str) {
    eventually(&format!("{switch} has a controller"), || {
        json(&format!("show controllers --name {switch}"))[0]["state"] == "connected"
    });
}

/// The same for each switch of a lab.
pub(crate) fn await_controllers(fabric: &Fabric) {
    fabric
        .lab
        .plan
        .switches
        .iter()
        .for_each(|it| await_controller(&fabric.lab.plan.full_name(&it.name)));
}

//! Clients of a switch's P4Runtime server and of the controller.

use std::io::{Read, Write};
use std::net::TcpStream;

use arppath_common::MacAddr;
use arppath_common::rules::Field;
use arppath_grpc::proto::p4::v1::update::Type;
use arppath_grpc::{Client, Inbox, p4};
use arppath_rules::{Entry, Key, Match, TableId, Ternary};
use serde_json::Value;
use tokio::runtime::{Builder, Runtime};

use super::{ARPPATH, Background, Fabric, PATIENCE, eventually, sh, words};

pub(crate) struct Grpc {
    pub(crate) client: Client,
    inbox: Inbox,
    pub(crate) runtime: Runtime,
}

impl Grpc {
    pub(crate) fn connect(fabric: &Fabric, switch: &str) -> Self {
        let index = fabric.lab.plan.switches.iter().position(|it| it.name == switch).unwrap();
        fabric.netns(switch).run(|| Self::to(&format!("127.0.0.1:{}", 9559 + index))).unwrap()
    }

    pub(crate) fn to(address: &str) -> Self {
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let (client, inbox) = runtime.block_on(Client::connect(address, None)).unwrap();
        Self { client, inbox, runtime }
    }

    /// Writes an entry of `tag_packet`.
    pub(crate) fn write(&self, change: Type, [source, destination]: [MacAddr; 2], entry: &Entry) {
        let exact = |mac: MacAddr| Ternary::exact(Field::MAC_SRC, mac.bits());
        let matches = Match::default()
            .with(Field::MAC_SRC, exact(source))
            .with(Field::MAC_DST, exact(destination));
        let entry = p4::table_entry(TableId::TagPacket, Some(&Key { matches, priority: 1 }), entry);
        self.runtime.block_on(self.client.write([(change, entry)])).unwrap();
    }

    pub(crate) fn packet_in(&mut self) -> Vec<u8> {
        self.numbered_packet_in().1
    }

    pub(crate) fn numbered_packet_in(&mut self) -> (u16, Vec<u8>) {
        let next = async { tokio::time::timeout(PATIENCE, self.inbox.numbered_packet()).await };
        self.runtime.block_on(next).expect("no packet-in came").unwrap()
    }
}

/// `arppath controller`, for a lab that has `--grpc`.
pub(crate) struct Controller {
    pub(crate) process: Background,
    pub(crate) address: String,
}

impl Controller {
    pub(crate) fn start(fabric: &Fabric, flags: &str) -> Self {
        Self::of(&format!("--lab {} {flags}", fabric.lab.plan.name))
    }

    pub(crate) fn of(flags: &str) -> Self {
        sh("ip link set lo up");
        let listen = if flags.contains("--listen") { "" } else { "--listen 127.0.0.1:0" };
        let mut process =
            Background::start(&mut words(ARPPATH, &format!("controller {listen} {flags}")));
        let port = process.await_line("ready").rsplit(':').next().unwrap().replace('/', "");
        Self { process, address: format!("127.0.0.1:{port}") }
    }

    /// Waits until it has found every link of the lab.
    pub(crate) fn await_links(&self, fabric: &Fabric) {
        let count = fabric.lab.plan.cables.len() - fabric.lab.plan.hosts.len();
        eventually("the controller has all the links", || {
            self.get("/api/topology")["links"]
                .as_array()
                .unwrap()
                .iter()
                .filter(|link| link["up"] == true)
                .count()
                == count
        });
    }

    #[track_caller]
    pub(crate) fn get(&self, route: &str) -> Value {
        let (status, body) = self.call(&format!("GET {route}"), "");
        assert_eq!(status, 200, "{body}");
        body
    }

    pub(crate) fn call(&self, request: &str, body: &str) -> (u16, Value) {
        self.call_with(request, &format!("Host: {}", self.address), body)
    }

    pub(crate) fn call_with(&self, request: &str, headers: &str, body: &str) -> (u16, Value) {
        let answer = self.exchange(request, headers, body);
        let body = answer.split_once("\r\n\r\n").unwrap().1;
        (answer[9..12].parse().unwrap(), serde_json::from_str(body).unwrap_or(body.into()))
    }

    /// The whole answer, with its head.
    pub(crate) fn exchange(&self, request: &str, headers: &str, body: &str) -> String {
        let (mut stream, mut answer) = (TcpStream::connect(&self.address).unwrap(), String::new());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let head = format!(
            "{request} HTTP/1.1\n{headers}\nConnection: close\nContent-Length: {}\n\n",
            body.len()
        );
        stream.write_all((head.replace('\n', "\r\n") + body).as_bytes()).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        answer
    }
}

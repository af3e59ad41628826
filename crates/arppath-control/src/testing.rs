//! The lower parts, for the tests of the others.

use std::time::Duration;

use arppath_common::{
    Cause, DropReason, Instant, Key, MacAddr, PortId, PortState, Route, Settings, Timers,
};

use crate::context::Context;
use crate::held::Held;
use crate::links::Links;
use crate::message::{Message, MessageId, News, Verb};
use crate::{Action, Config, Memory, PortConfig, SwitchId, wire};

pub(crate) const EDGE: PortId = PortId::FIRST;
pub(crate) const OTHER_EDGE: PortId = PortId::new(2).unwrap();
pub(crate) const FABRIC: PortId = PortId::new(3).unwrap();

pub(crate) type Cx = Context<Memory>;

/// A switch with those three ports open, as an earlier agent would leave it.
pub(crate) fn switch() -> (Cx, Links) {
    let timers = Timers::new(Duration::from_secs(1), Duration::from_secs(300));
    let settings = Settings { timers, table_size: 64, link_local_mask: 0, is_proxy: false };
    let mut cx = Context::new(
        Memory::new(&settings, 1),
        Config::new("s", 1, 1),
        Instant::default() + ms(1_000_000),
    );
    let mut links = Links::new(&cx);
    for (port, state) in
        [(EDGE, PortState::Edge), (OTHER_EDGE, PortState::Edge), (FABRIC, PortState::Fabric)]
    {
        cx.switch().bind(port, port.get().into());
        cx.switch().port(port).set_state(state);
        cx.switch().port(port).session[..4].iter().for_each(|word| word.set(7));
        links.add(&mut cx, port, &PortConfig { max_hosts: 8, ..PortConfig::default() }, None);
    }
    (cx, links)
}

pub(crate) fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub(crate) fn wait(cx: &mut Cx, time: Duration) {
    cx.now = cx.now + time;
}

pub(crate) fn key(host: u8) -> Key {
    Key::new(MacAddr::new([2, 0, 0, 0, 0, host]))
}

/// That of a distant switch's message.
pub(crate) fn id(stamp: u64) -> MessageId {
    MessageId { stamp, origin: SwitchId(99) }
}

pub(crate) fn frame(cx: &Cx, ingress: PortId, from: u8, to: u8) -> Held {
    cx.held(ingress, [&key(to).mac().octets()[..], &key(from).mac().octets(), &[0x90; 48]].concat())
}

/// Puts a host on an edge port, or behind the neighbour.
pub(crate) fn place(cx: &Cx, host: u8, port: PortId) {
    let route = if port == FABRIC { Route::via } else { Route::local };
    assert!(cx.reroute(key(host), |_| Some(route(port, Cause::Unicast, cx.now))));
}

/// Takes the actions, and gives the news among them.
pub(crate) fn news(cx: &mut Cx) -> Vec<News> {
    let news = |action| match action {
        Action::Send(FABRIC, frame) => match wire::decode(&frame, None).ok()?.1 {
            Message::Relayed(relayed) => Some(relayed.news),
            _ => None,
        },
        _ => None,
    };
    cx.actions.drain(..).filter_map(news).collect()
}

pub(crate) fn list(verb: Verb, host: u8) -> News {
    News::List(verb, vec![key(host)])
}

/// Takes the actions, and gives the reason of each drop among them.
pub(crate) fn drops(cx: &mut Cx) -> Vec<DropReason> {
    let reason = |action| if let Action::Drop(.., reason) = action { Some(reason) } else { None };
    cx.actions.drain(..).filter_map(reason).collect()
}

//! To words.

use std::net::{Ipv4Addr, Ipv6Addr};

use arppath_common::MacAddr;
use arppath_flows::layout::{GroupKind, port::*};

use crate::wire::action::Action;
use crate::wire::field::{Field, Format};
use crate::wire::group::BucketSpec;
use crate::wire::instruction::Instructions;
use crate::wire::matching::Term;
use crate::wire::meter::BandSpec;

pub(super) const RESERVED_PORTS: [(u32, &str); 7] = [
    (IN_PORT, "IN_PORT"),
    (TABLE, "TABLE"),
    (NORMAL, "NORMAL"),
    (FLOOD, "FLOOD"),
    (ALL, "ALL"),
    (CONTROLLER, "CONTROLLER"),
    (LOCAL, "LOCAL"),
];

pub(crate) fn port(number: u32) -> String {
    RESERVED_PORTS
        .iter()
        .find(|it| it.0 == number)
        .map_or_else(|| number.to_string(), |it| it.1.into())
}

fn value(field: &Field, value: u128) -> String {
    match field.format {
        Format::Decimal => value.to_string(),
        Format::Hex => format!("{value:#06x}"),
        Format::PortName => port(value as u32),
        Format::Mac => MacAddr::from_bits(value as u64).to_string(),
        Format::Ip4 => Ipv4Addr::from_bits(value as u32).to_string(),
        Format::Ip6 => Ipv6Addr::from_bits(value).to_string(),
    }
}

fn term(&Term { field, value: bits, mask }: &Term) -> String {
    let is_prefix = (mask << (128 - field.width)).leading_ones() == mask.count_ones();
    let mask = match field.format {
        _ if mask == field.all_ones() => String::new(),
        Format::Ip4 | Format::Ip6 if is_prefix => format!("/{}", mask.count_ones()),
        Format::Decimal => format!("/{mask:#x}"),
        _ => format!("/{}", value(field, mask)),
    };
    format!("{}={}{mask}", field.name, value(field, bits))
}

fn list(words: impl IntoIterator<Item = String>, if_empty: &str) -> String {
    let words: Vec<_> = words.into_iter().collect();
    if words.is_empty() { if_empty.into() } else { words.join(",") }
}

pub(crate) fn terms(terms: &[Term]) -> String {
    list(terms.iter().map(term), "any")
}

fn action(action: &Action) -> String {
    match *action {
        Action::Output(number) if number > MAX => port(number),
        Action::Output(number) => format!("output:{number}"),
        Action::Group(id) => format!("group:{id}"),
        Action::Queue(id) => format!("set_queue:{id}"),
        Action::CopyTtlOut => "copy_ttl_out".into(),
        Action::CopyTtlIn => "copy_ttl_in".into(),
        Action::SetMplsTtl(hops) => format!("set_mpls_ttl:{hops}"),
        Action::DecrementMplsTtl => "dec_mpls_ttl".into(),
        Action::SetIpTtl(hops) => format!("mod_nw_ttl:{hops}"),
        Action::DecrementIpTtl => "dec_ttl".into(),
        Action::PushVlan(ethertype) => format!("push_vlan:{ethertype:#06x}"),
        Action::PushMpls(ethertype) => format!("push_mpls:{ethertype:#06x}"),
        Action::PushPbb(ethertype) => format!("push_pbb:{ethertype:#06x}"),
        Action::PopVlan => "pop_vlan".into(),
        Action::PopMpls(ethertype) => format!("pop_mpls:{ethertype:#06x}"),
        Action::PopPbb => "pop_pbb".into(),
        Action::Set(field, bits) => format!("set_field:{}->{}", value(field, bits), field.name),
    }
}

pub(crate) fn actions(actions: &[Action]) -> String {
    list(actions.iter().map(action), "drop")
}

pub(crate) fn instructions(instructions: &Instructions) -> String {
    let Instructions { meter, apply, clears, write, metadata, goto, .. } = instructions;
    let words = [
        meter.map(|id| format!("meter:{id}")),
        (!apply.is_empty()).then(|| actions(apply)),
        clears.then(|| "clear_actions".into()),
        (!write.is_empty()).then(|| format!("write_actions({})", actions(write))),
        metadata.map(|[value, mask]| format!("write_metadata:{value:#x}/{mask:#x}")),
        goto.map(|table| format!("goto_table:{table}")),
    ];
    list(words.into_iter().flatten(), "drop")
}

pub(crate) fn group_kind(kind: GroupKind) -> &'static str {
    match kind {
        GroupKind::All => "all",
        GroupKind::Select => "select",
        GroupKind::Indirect => "indirect",
        GroupKind::FastFailover => "ff",
    }
}

pub(crate) fn bucket(kind: GroupKind, bucket: &BucketSpec) -> String {
    let words = [
        (kind == GroupKind::Select).then(|| format!("weight:{}", bucket.weight)),
        bucket.watch_port.map(|number| format!("watch_port:{}", port(number))),
        bucket.watch_group.map(|id| format!("watch_group:{id}")),
        Some(actions(&bucket.actions)),
    ];
    list(words.into_iter().flatten(), "")
}

pub(crate) fn band(&BandSpec { rate, burst, remark }: &BandSpec, counts_frames: bool) -> String {
    let effect =
        remark.map_or("drop".into(), |levels| format!("raise the drop precedence by {levels}"));
    let unit = if counts_frames { "frames" } else { "kb" };
    let burst = burst.map(|burst| format!(", with bursts of {burst} {unit}"));
    format!("{effect} above {rate} {unit}/s{}", burst.unwrap_or_default())
}

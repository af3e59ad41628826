//! Hosts get the bytes that were sent, and bad frames are counted.

use arppath_common::MacAddr;

use crate::support::frames::*;
use crate::support::*;

fn any_frame_arrives_unchanged(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:4 --mtu 9000");
    let (sender, receiver) = (fabric.tap("h1"), fabric.tap("h3"));
    let (src, known, never_heard) = (mac(1), mac(2), mac(3));
    receiver.send(&arp_request(known));
    sender.expect(|frame| frame == arp_request(known));

    let mut random = fastrand::Rng::with_seed(1);
    // IPv4, ARP, IPv6, MPLS, PPPoE, our own, and a length for 802.3 with LLC.
    for ethertype in [0x0800, 0x0806, 0x86dd, 0x8847, 0x8864, 0x88b5, TEST_TYPE, 46] {
        for len in [46, 200, 1500, 3600, 8000, 9000] {
            let payload: Vec<u8> = (0..len).map(|_| random.u8(..)).collect();
            for dst in [known, never_heard, MacAddr::BROADCAST, MacAddr::new([1, 0, 0x5e, 1, 2, 3])]
            {
                let plain = ethernet(dst, src, ethertype, &payload);
                let inner = tagged(&plain[..plain.len().min(9000)], 0x8100, 0xa00a);
                for frame in [tagged(&inner, 0x88a8, 20), inner, plain] {
                    sender.send(&frame);
                    let arrived = receiver.expect(|frame| frame[6..12] == src.octets());
                    assert!(
                        arrived == frame,
                        "{len} bytes of type {ethertype:04x} to {dst}: {:02x?}",
                        &arrived[..24]
                    );
                }
            }
        }
    }
    fabric.sh("h1", "ping -c 1 -w 60 -M do -s 8972 10.0.0.3");
    assert_eq!(
        transfer(tcp_pair(&fabric.netns("h1"), &fabric.netns("h3"), fabric.ip("h3")), |sent| sent
            < 200),
        200
    );
}

fn bad_frames_are_dropped_and_counted(hook: Hook) {
    let fabric = Fabric::up(hook, "line:2");
    let (sender, receiver) = (fabric.tap("h1"), fabric.tap("h2"));
    let (all, src) = (MacAddr::BROADCAST, mac(1));
    let lldp = ethernet(MacAddr::new([1, 0x80, 0xc2, 0, 0, 0xe]), src, 0x88cc, &[0; 46]);
    for (frame, reason) in [
        (numbered(all, MacAddr::new([1, 0, 0x5e, 0, 0, 1]), 1), "bad_address"),
        (arp_request(src)[..30].to_vec(), "truncated"),
        (ethernet(all, src, 0x0800, &[0x45; 19]), "truncated"),
        (ethernet(all, src, 0x86dd, &[]), "truncated"),
        (lldp, "link_local"),
    ] {
        let before = fabric.drops("s1", reason);
        sender.send(&frame);
        eventually(reason, || fabric.drops("s1", reason) == before + 1);
    }
    sender.send(&numbered(all, src, 2));
    assert_eq!(
        receiver.expect(|frame| frame[6..12] == src.octets() || number_of(frame).is_some()),
        numbered(all, src, 2)
    );
    assert!(arppath("show counters --name s1").contains("truncated"));
}

fn lldp_passes_if_asked(hook: Hook) {
    let fabric = Fabric::up(hook, "ring:3 -- --link-local-mask 0x4000");
    let receiver = fabric.tap("h2");
    let lldp = ethernet(MacAddr::new([1, 0x80, 0xc2, 0, 0, 0xe]), mac(1), 0x88cc, &[0; 46]);
    fabric.tap("h1").send(&lldp);
    receiver.expect(|frame| frame == lldp);
}

on_both_hooks!(
    any_frame_arrives_unchanged,
    bad_frames_are_dropped_and_counted,
    lldp_passes_if_asked
);

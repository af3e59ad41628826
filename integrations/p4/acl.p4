// ARP-Path, behind an ACL. It forwards with empty tables, on any cabling.
//
//     table_add acl deny 10.0.0.1&&&0xffffffff 0&&&0 6&&&0xff 22->22 => 1

#include <core.p4>
#include <v1model.p4>
#include "arppath.p4"
#include "headers.p4"

header arp_t { bit<48> formats; bit<16> operation; }
header ipv6_t { bit<48> front; bit<8> next; bit<8> hops; bit<256> addresses; }
header options_t { varbit<320> bytes; }
// The ports of TCP and UDP, or the type of an ICMPv6 message and what follows it.
header transport_t { bit<16> src; bit<16> dst; }

struct headers_t {
    ethernet_t ethernet;
    arp_t arp;
    ipv4_t ipv4;
    options_t options;
    ipv6_t ipv6;
    transport_t transport;
}

struct metadata_t {}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { ARP: arp; IPV4: ipv4; IPV6: ipv6; default: accept; }
    }
    state arp {
        packet.extract(hdr.arp);
        transition accept;
    }
    state ipv4 {
        packet.extract(hdr.ipv4);
        packet.extract(hdr.options, (bit<32>)(hdr.ipv4.ihl - 5) * 32);
        transition select(hdr.ipv4.offset, hdr.ipv4.protocol) { (0, 6): transport; (0, 17): transport; default: accept; }
    }
    state ipv6 {
        packet.extract(hdr.ipv6);
        transition select(hdr.ipv6.next) { 58: transport; default: accept; }
    }
    state transport {
        packet.extract(hdr.transport);
        transition accept;
    }
}

control In(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    ArpPath(65536) paths;
    direct_counter(CounterType.packets_and_bytes) hits;

    action allow() {}

    action deny() {
        mark_to_drop(standard);
        exit;
    }

    table acl {
        key = {
            hdr.ipv4.src: ternary;
            hdr.ipv4.dst: ternary;
            hdr.ipv4.protocol: ternary;
            hdr.transport.dst: range;
        }
        actions = { allow; deny; }
        default_action = allow;
        counters = hits;
    }

    apply {
        if (hdr.ipv4.isValid()) {
            acl.apply();
        }
        if (hdr.ethernet.dst[40:40] == 1) {
            paths.flood(hdr.ethernet.src, standard.ingress_port, hdr.ethernet.type);
            return;
        }
        bool is_arp_reply = hdr.arp.isValid() && hdr.arp.operation == 2;
        bool is_advertisement = hdr.ipv6.isValid() && hdr.transport.isValid() && hdr.transport.src[15:8] == 136;
        if (is_arp_reply || is_advertisement) {
            paths.path_reply(hdr.ethernet.src, standard.ingress_port);
        }
        paths.forward(hdr.ethernet.dst);
    }
}

control Out(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) { apply {} }
control Checksums(inout headers_t hdr, inout metadata_t meta) { apply {} }
control Deparse(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }

V1Switch(Parse(), Checksums(), In(), Out(), Checksums(), Deparse()) main;

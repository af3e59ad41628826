// An IPv4 router, with tunnels between routers. It answers no ARP, so hosts need static neighbours.
//
//     table_add routes forward 10.0.0.1/32 => 02:00:00:00:00:01 1
//     table_add routes enter 10.0.0.2/32 => 7 2
//     table_add tunnels pass 7 => 2
//     table_add tunnels leave 8 => 02:00:00:00:00:01 1

#include <core.p4>
#include <v1model.p4>
#include "headers.p4"

// One that IEEE 802 keeps for experiments.
const bit<16> TUNNEL = 0x88b6;

header tunnel_t { bit<16> type; bit<16> id; }

struct headers_t {
    ethernet_t ethernet;
    tunnel_t tunnel;
    ipv4_t ipv4;
}

struct metadata_t {}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { TUNNEL: tunnel; IPV4: ipv4; default: accept; }
    }
    state tunnel {
        packet.extract(hdr.tunnel);
        transition select(hdr.tunnel.type) { IPV4: ipv4; default: accept; }
    }
    state ipv4 {
        packet.extract(hdr.ipv4);
        transition accept;
    }
}

control In(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    action drop() { mark_to_drop(standard); }

    action forward(bit<48> neighbour, bit<9> port) {
        hdr.ethernet.src = hdr.ethernet.dst;
        hdr.ethernet.dst = neighbour;
        standard.egress_spec = port;
    }

    action pass(bit<9> port) { standard.egress_spec = port; }

    action enter(bit<16> id, bit<9> port) {
        hdr.tunnel = { hdr.ethernet.type, id };
        hdr.ethernet.type = TUNNEL;
        pass(port);
    }

    action leave(bit<48> neighbour, bit<9> port) {
        hdr.ethernet.type = hdr.tunnel.type;
        hdr.tunnel.setInvalid();
        forward(neighbour, port);
    }

    table routes {
        key = { hdr.ipv4.dst: lpm; }
        actions = { forward; enter; drop; }
        default_action = drop;
    }

    table tunnels {
        key = { hdr.tunnel.id: exact; }
        actions = { pass; leave; drop; }
        default_action = drop;
    }

    apply {
        if (!hdr.ipv4.isValid() || hdr.ipv4.ihl != 5 || hdr.ipv4.ttl <= 1) {
            drop();
            return;
        }
        hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
        if (hdr.tunnel.isValid()) {
            tunnels.apply();
        } else {
            routes.apply();
        }
    }
}

control Out(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) { apply {} }
control Verify(inout headers_t hdr, inout metadata_t meta) { apply {} }

control Update(inout headers_t hdr, inout metadata_t meta) {
    apply { update_checksum(hdr.ipv4.isValid(), IPV4_FIELDS(hdr.ipv4), hdr.ipv4.checksum, HashAlgorithm.csum16); }
}

control Deparse(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }

V1Switch(Parse(), Verify(), In(), Out(), Update(), Deparse()) main;

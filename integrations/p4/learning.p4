// A learning switch, for cabling with no loops. It sends a digest for each new source, and its
// controller adds that to both tables. The multicast group 1 must have every port.

#include <core.p4>
#include <v1model.p4>
#include "headers.p4"

struct headers_t { ethernet_t ethernet; }
struct metadata_t {}
struct sighting_t { bit<48> address; bit<9> port; }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    state start {
        packet.extract(hdr.ethernet);
        transition accept;
    }
}

control In(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    action learn() { digest<sighting_t>(1, { hdr.ethernet.src, standard.ingress_port }); }
    action known() {}
    action forward(bit<9> port) { standard.egress_spec = port; }
    action flood() { standard.mcast_grp = 1; }

    table sources {
        key = { hdr.ethernet.src: exact; }
        actions = { learn; known; }
        default_action = learn;
        support_timeout = true;
    }

    table destinations {
        key = { hdr.ethernet.dst: exact; }
        actions = { forward; flood; }
        default_action = flood;
    }

    apply {
        sources.apply();
        destinations.apply();
    }
}

control Out(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    apply {
        if (standard.egress_port == standard.ingress_port) {
            mark_to_drop(standard);
        }
    }
}

control Checksums(inout headers_t hdr, inout metadata_t meta) { apply {} }
control Deparse(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }

V1Switch(Parse(), Checksums(), In(), Out(), Checksums(), Deparse()) main;

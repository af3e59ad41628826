// A program that uses all of v1model, for tests. A frame's `probe` header chooses what is done
// with it, and comes back with the results.

#include <core.p4>
#include <v1model.p4>

const bit<9> CPU = 255;

@controller_header("packet_in") header packet_in_t { bit<9> port; bit<7> reason; }
@controller_header("packet_out") header packet_out_t { bit<9> port; bit<7> unused; }

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header probe_t {
    bit<8> tables;
    bit<4> edit;
    bit<4> fate;
    bit<3> port;
    bit<13> a;
    bit<16> b;
    bit<72> wide;
    bit<32> result;
    bit<8> error_code;
    bit<16> checksum;
}
header label_t { bit<7> id; bit<1> is_last; }
header blob_t { bit<8> size; varbit<64> bytes; bit<8> trailer; }
header short_t { bit<8> kind; bit<8> value; }
header long_t { bit<8> kind; bit<24> value; }
header_union option_t { short_t brief; long_t full; }

struct headers_t {
    packet_in_t packet_in;
    packet_out_t packet_out;
    ethernet_t ethernet;
    probe_t probe;
    label_t[4] labels;
    blob_t blob;
    option_t option;
}

struct metadata_t {
    @field_list(1) bit<8> passes;
    @field_list(1) bit<13> kept;
    bit<16> lost;
    bit<2> colour;
}

struct report_t { bit<48> source; bit<13> a; }
struct kind_t { bit<16> type; }

error { BadLabel }

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    value_set<kind_t>(4) kinds;

    state start {
        transition select(standard.ingress_port) { CPU: from_controller; default: ethernet; }
    }
    state from_controller {
        packet.extract(hdr.packet_out);
        transition ethernet;
    }
    state ethernet {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { 0x88b6: probe; 0x9000 &&& 0xff00: padding; kinds: probe; default: accept; }
    }
    // Skips zeros, however many there are.
    state padding {
        transition select(packet.lookahead<bit<8>>()) { 0: skip; default: probe; }
    }
    state skip {
        packet.advance(8);
        transition padding;
    }
    state probe {
        packet.extract(hdr.probe);
        transition select(hdr.probe.b[1:0], hdr.probe.port) { (1, _): label; (2, 0 .. 5): blob; (3, _): option; default: accept; }
    }
    state label {
        packet.extract(hdr.labels.next);
        verify(hdr.labels.last.id != 0x7f, error.BadLabel);
        transition select(hdr.labels.last.is_last) { 0: label; 1: accept; }
    }
    state blob {
        packet.extract(hdr.blob, (bit<32>)(packet.lookahead<bit<8>>() & 0x1f) * 4);
        transition accept;
    }
    state option {
        transition select(packet.lookahead<bit<2>>()) { 0: brief; 1: full; 2: accept; }
    }
    state brief {
        packet.extract(hdr.option.brief);
        transition accept;
    }
    state full {
        packet.extract(hdr.option.full);
        transition accept;
    }
}

control Verify(inout headers_t hdr, inout metadata_t meta) {
    apply { verify_checksum(hdr.probe.isValid(), { hdr.probe.a, hdr.probe.port, hdr.probe.b }, hdr.probe.checksum, HashAlgorithm.csum16); }
}

control In(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    counter(8, CounterType.packets_and_bytes) arrivals;
    direct_counter(CounterType.packets_and_bytes) exact_hits;
    meter(8, MeterType.packets) policer;
    direct_meter<bit<2>>(MeterType.packets) exact_rates;
    register<bit<72>>(8) totals;
    action_profile(16) plain;
    action_selector(HashAlgorithm.crc16, 32, 14) spread;

    action mix(bit<32> value) { hdr.probe.result = hdr.probe.result * 31 + value; }

    action widen(bit<72> value, bit<5> places) {
        if (places < 16) {
            hdr.probe.wide = hdr.probe.wide + (value << places);
        } else {
            hdr.probe.wide = hdr.probe.wide ^ (value >> places);
        }
    }

    action police(bit<32> value) {
        exact_rates.read(meta.colour);
        mix(value + (bit<32>)meta.colour);
    }

    table by_exact {
        key = { hdr.probe.a: exact; hdr.blob.isValid(): exact; }
        actions = { police; NoAction; }
        counters = exact_hits;
        meters = exact_rates;
        support_timeout = true;
        size = 64;
    }

    table by_prefix {
        key = { hdr.probe.port: exact; hdr.probe.b: lpm; }
        actions = { mix; widen; @defaultonly NoAction; }
    }

    table by_long_prefix {
        key = { hdr.probe.wide: lpm; }
        actions = { mix; }
    }

    table by_mask {
        key = { hdr.probe.a: ternary; hdr.probe.b: range; hdr.probe.wide: range; hdr.probe.port: optional; }
        actions = { mix; widen; }
        default_action = mix(7);
    }

    table fixed {
        key = { hdr.probe.b & 0xf0: ternary @name("b"); }
        actions = { mix; }
        const entries = {
            0x10 &&& 0x30: mix(1);
            0x00 &&& 0x20: mix(2);
        }
        const default_action = mix(3);
    }

    table by_member {
        key = { hdr.probe.port: exact; }
        actions = { mix; widen; }
        implementation = plain;
    }

    table by_group {
        key = { hdr.probe.port: exact; hdr.probe.a: selector; hdr.ethernet.src: selector; }
        actions = { mix; }
        implementation = spread;
    }

    apply {
        if (hdr.packet_out.isValid()) {
            standard.egress_spec = hdr.packet_out.port;
            hdr.packet_out.setInvalid();
            exit;
        }
        arrivals.count((bit<32>)standard.ingress_port);
        if (!hdr.probe.isValid()) {
            standard.egress_spec = 1;
            exit;
        }
        if (standard.parser_error == error.PacketTooShort) { hdr.probe.error_code = 1; }
        else if (standard.parser_error == error.StackOutOfBounds) { hdr.probe.error_code = 2; }
        else if (standard.parser_error == error.HeaderTooShort) { hdr.probe.error_code = 3; }
        else if (standard.parser_error != error.NoError) { hdr.probe.error_code = 4; }
        hdr.probe.error_code[7:7] = standard.checksum_error;

        if (hdr.probe.tables[0:0] == 1 && by_exact.apply().miss) { mix(11); }
        if (hdr.probe.tables[1:1] == 1) {
            switch (by_prefix.apply().action_run) { widen: { mix(13); } }
        }
        if (hdr.probe.tables[2:2] == 1) { by_long_prefix.apply(); }
        if (hdr.probe.tables[3:3] == 1) { by_mask.apply(); }
        if (hdr.probe.tables[4:4] == 1) { fixed.apply(); }
        if (hdr.probe.tables[5:5] == 1) { by_member.apply(); }
        if (hdr.probe.tables[6:6] == 1) { by_group.apply(); }

        bit<72> total;
        switch (hdr.probe.edit) {
            1: {
                totals.read(total, (bit<32>)hdr.probe.port);
                hdr.probe.wide = total |+| (hdr.probe.wide >> 4);
                totals.write((bit<32>)hdr.probe.port, hdr.probe.wide);
            }
            2: { hash(hdr.probe.result, HashAlgorithm.crc32, 32w5, { hdr.probe.a, hdr.labels[0].id, hdr.probe.wide }, 32w1000003); }
            3: { hash(hdr.probe.result, HashAlgorithm.crc16_custom, 32w0, { hdr.ethernet.src, hdr.blob.bytes }, 32w65536); }
            4: { hdr.labels.push_front(2); hdr.labels[0] = { 5, 0 }; }
            5: { hdr.labels.pop_front(1); }
            6: { hdr.labels[hdr.probe.port & 3].id = hdr.labels[hdr.probe.a[1:0]].isValid() ? 7w1 : 7w2; }
            7: { hdr.option.full = { 0x40, 0xabcdef }; }
            8: { hdr.blob.setInvalid(); }
            9: {
                policer.execute_meter((bit<32>)hdr.probe.port, meta.colour);
                hdr.probe.result = (bit<32>)meta.colour;
            }
            10: { digest<report_t>(1, { hdr.ethernet.src, hdr.probe.a }); }
            11: { hdr.probe.result = (bit<32>)((int<32>)hdr.probe.result |-| (int<32>)hdr.probe.wide[31:0] >> 3); }
            12: { random(hdr.probe.result, 32w9, 32w9); }
            13: { assert(hdr.probe.port != 7); }
        }

        standard.egress_spec = (bit<9>)hdr.probe.port[1:0];
        meta.lost = hdr.probe.b;
        switch (hdr.probe.fate) {
            1: { standard.mcast_grp = (bit<16>)hdr.probe.port; }
            2: { meta.kept = hdr.probe.a; clone_preserving_field_list(CloneType.I2E, (bit<32>)hdr.probe.port, 1); }
            3: {
                if (meta.passes < (bit<8>)hdr.probe.port) {
                    meta.passes = meta.passes + 1;
                    resubmit_preserving_field_list(1);
                }
            }
            4: { mark_to_drop(standard); }
            5: { standard.egress_spec = CPU; }
            6: { resubmit_preserving_field_list(0); }
            7: { standard.mcast_grp = 1; clone(CloneType.I2E, 2); }
        }
    }
}

control Out(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    apply {
        if (standard.egress_port == CPU) {
            hdr.packet_in = { standard.ingress_port, 5 };
        }
        if (!hdr.probe.isValid()) {
            exit;
        }
        hdr.ethernet.dst[39:0] = standard.instance_type[3:0] ++ standard.egress_rid[3:0] ++ meta.passes
            ++ standard.packet_length[7:0] ++ (meta.lost ^ (bit<16>)meta.kept);
        if (hdr.probe.fate == 8 && meta.passes < 2) {
            meta.passes = meta.passes + 1;
            clone_preserving_field_list(CloneType.E2E, (bit<32>)hdr.probe.port, 1);
        } else if (hdr.probe.fate == 9 && standard.egress_port == 2) {
            mark_to_drop(standard);
        }
#ifdef WHOLE_FRAMES
        if (hdr.probe.fate == 10 && meta.passes < (bit<8>)hdr.probe.port) {
            meta.passes = meta.passes + 1;
            hdr.labels[0] = { 9, 1 };
            recirculate_preserving_field_list(1);
        } else if (hdr.probe.fate == 11 || standard.instance_type == 1) {
            truncate(14 + (bit<32>)hdr.probe.a[5:0]);
        }
#endif
    }
}

control Update(inout headers_t hdr, inout metadata_t meta) {
    apply {
#ifdef WHOLE_FRAMES
        update_checksum_with_payload(hdr.probe.isValid(), { hdr.probe.b, hdr.blob.bytes }, hdr.probe.checksum, HashAlgorithm.csum16);
#else
        update_checksum(hdr.probe.isValid(), { hdr.ethernet.src, hdr.probe.result }, hdr.probe.checksum, HashAlgorithm.csum16);
#endif
    }
}

control Deparse(packet_out packet, in headers_t hdr) { apply { packet.emit(hdr); } }

V1Switch(Parse(), Verify(), In(), Out(), Update(), Deparse()) main;

// The headers that the examples share.

const bit<16> IPV4 = 0x0800;
const bit<16> ARP = 0x0806;
const bit<16> IPV6 = 0x86dd;

header ethernet_t {
    bit<48> dst;
    bit<48> src;
    bit<16> type;
}

header ipv4_t {
    bit<4> version;
    bit<4> ihl;
    bit<8> tos;
    bit<16> total_len;
    bit<16> id;
    bit<3> flags;
    bit<13> offset;
    bit<8> ttl;
    bit<8> protocol;
    bit<16> checksum;
    bit<32> src;
    bit<32> dst;
}

// All that IPv4's checksum covers, in a header with no options.
#define IPV4_FIELDS(ip) { ip.version, ip.ihl, ip.tos, ip.total_len, ip.id, ip.flags, ip.offset, ip.ttl, ip.protocol, ip.src, ip.dst }

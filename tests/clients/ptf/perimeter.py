"""A perimeter policy, installed over P4Runtime, and ten frames that try it."""

import ipaddress

import p4runtime_sh.shell as sh
import ptf
import wire
from ptf import testutils
from ptf.base_tests import BaseTest

INSIDE, OUTSIDE, DMZ, BRANCH = 1, 2, 3, 4
NETWORKS = {
    INSIDE: "10.0.0.0/16",
    OUTSIDE: "203.0.113.0/24",
    DMZ: "192.0.2.0/24",
    BRANCH: "198.51.100.0/24",
}
TCP, UDP = "6", "17"


def rule(source, destination, action="_nop", priority=10, **fields):
    entry = sh.TableEntry("acl")(action=action, priority=priority)
    for name, zone in (("srcAddr", source), ("dstAddr", destination)):
        network = ipaddress.ip_network(NETWORKS[zone])
        entry.match[name] = f"{network.network_address}&&&{network.netmask}"
    for name, value in {"ingress_port": str(source), **fields}.items():
        entry.match[name] = value
    entry.insert()


def install_policy():
    sh.TableEntry("acl")(action="_drop", is_default=True).modify()
    rule(INSIDE, INSIDE)
    rule(INSIDE, OUTSIDE, protocol=TCP)
    rule(INSIDE, OUTSIDE, protocol=UDP)
    rule(OUTSIDE, DMZ, protocol=UDP, dstTpPort="53")
    rule(OUTSIDE, DMZ, protocol=TCP, dstTpPort="80")
    rule(INSIDE, BRANCH)
    rule(BRANCH, INSIDE)
    rule(INSIDE, OUTSIDE, "send_to_cpu", 20, protocol=TCP, ctrl="0x02&&&0x12")


def ends(source, destination):
    return {
        "eth_src": wire.mac(source).hex(":"),
        "eth_dst": wire.mac(destination).hex(":"),
        "ip_src": str(ipaddress.ip_network(NETWORKS[source])[7]),
        "ip_dst": str(ipaddress.ip_network(NETWORKS[destination])[7]),
    }


def tcp(source, destination, **fields):
    return testutils.simple_tcp_packet(**ends(source, destination), **fields)


def udp(source, destination, **fields):
    return testutils.simple_udp_packet(**ends(source, destination), **fields)


class Perimeter(BaseTest):
    def setUp(self):
        super().setUp()
        self.dataplane = ptf.dataplane_instance
        wire.hosts()
        config = sh.FwdPipeConfig(wire.p4info(), "/dev/null")
        sh.setup(grpc_addr=wire.ADDRESS, config=config, verbose=False)
        self.addCleanup(sh.teardown)
        install_policy()
        # The switch's Hellos are no part of the test.
        testutils.add_filter(lambda frame: frame[12:14] == b"\x08\x00")
        self.dataplane.flush()

    def forwarded(self, source, destination, packet):
        testutils.send_packet(self, source, packet)
        testutils.verify_packet(self, packet, destination, timeout=wire.PATIENCE)
        testutils.verify_no_other_packets(self)

    def dropped(self, source, packet):
        def drops():
            return wire.show("show", "counters")["drops"]["rule"]

        before = drops()
        testutils.send_packet(self, source, packet)
        wire.eventually(lambda: drops() == before + 1)
        testutils.verify_no_other_packets(self)

    def runTest(self):  # noqa: N802
        self.dropped(OUTSIDE, tcp(OUTSIDE, INSIDE))
        self.dropped(OUTSIDE, udp(OUTSIDE, INSIDE))
        self.forwarded(OUTSIDE, DMZ, udp(OUTSIDE, DMZ, udp_dport=53))
        self.forwarded(OUTSIDE, DMZ, tcp(OUTSIDE, DMZ, tcp_dport=80))

        syn = tcp(INSIDE, OUTSIDE, tcp_sport=4000, tcp_dport=443)
        answer = tcp(OUTSIDE, INSIDE, tcp_sport=443, tcp_dport=4000, tcp_flags="SA")
        testutils.send_packet(self, INSIDE, syn)
        assert sh.client.get_stream_packet("packet", wire.PATIENCE).packet.payload == bytes(syn)
        self.dropped(OUTSIDE, answer)
        rule(OUTSIDE, INSIDE, protocol=TCP, srcTpPort="443", dstTpPort="4000")
        self.forwarded(OUTSIDE, INSIDE, answer)

        for packet in (tcp, udp):
            self.forwarded(BRANCH, INSIDE, packet(BRANCH, INSIDE))
            self.forwarded(INSIDE, BRANCH, packet(INSIDE, BRANCH))

        forged = {**ends(OUTSIDE, INSIDE), "ip_src": "10.0.0.8"}
        self.dropped(OUTSIDE, testutils.simple_icmp_packet(**forged))

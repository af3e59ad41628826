"""Drives the switch with p4runtime-shell. The argument names a function here."""

import os
import sys

import p4runtime_sh.shell as sh
import wire
from p4runtime_sh.p4runtime import P4RuntimeWriteException
from wire import ADDRESS, PATIENCE, fails, show, udp


def shell():
    hosts = wire.hosts()
    sh.setup(grpc_addr=ADDRESS, config=sh.FwdPipeConfig(wire.p4info(), os.devnull), verbose=False)
    try:
        drive_shell(hosts)
    finally:
        sh.teardown()


def drive_shell(hosts):
    assert sh.APIVersion().startswith("1.")
    punt = sh.TableEntry("acl")(action="send_to_cpu", priority=5)
    punt.match["hdr.ipv4.srcAddr"] = "10.0.0.0&&&255.255.0.0"
    punt.match["dstTpPort"] = "23"
    punt.insert()
    fails(punt.insert, P4RuntimeWriteException, "ALREADY_EXISTS")
    (found,) = sh.TableEntry("acl").read()
    assert [it.ternary.value for it in found.msg().match] == [b"\x0a\0\0\0", b"\x17"]
    hosts[1].send(udp(1, 2, port=23))
    packet = sh.client.get_stream_packet("packet", timeout=PATIENCE).packet
    assert (packet.payload, packet.metadata[0].value) == (udp(1, 2, port=23), b"\x01")
    sh.PacketOut(packet.payload, egress_port="2").send()
    hosts[2].expect(packet.payload)
    assert [it.packet_count for it in sh.DirectCounterEntry("acl_counter").read()] == [1]

    member = sh.ActionProfileMember("ecmp_selector")(member_id=1, action="forward")
    member.action["port"] = "4"
    member.insert()
    sh.ActionProfileGroup("ecmp_selector")(group_id=1).add(1, weight=2).insert()
    choice = sh.TableEntry("ecmp")(group_id=1)
    choice.match["ecmp_group"] = "3"
    choice.insert()
    spread = sh.TableEntry("l2_fwd")(action="set_ecmp_group", priority=1)
    spread.match["ingress_port"] = "1"
    spread.action["group"] = "3"
    spread.insert()
    hosts[1].send(udp(1, 2))
    hosts[4].expect(udp(1, 2))
    counter = sh.CounterEntry("egress_port_counter")
    counter.index = 4
    assert next(counter.read()).byte_count > 60

    sh.MulticastGroupEntry(2).add(3).add(4).insert()
    (group,) = sh.MulticastGroupEntry(2).read()
    assert [replica.egress_port for replica in group.replicas] == [3, 4]
    sh.TableEntry("acl")(action="_drop", is_default=True).modify()
    punt.delete()
    assert [row["rule"] for row in show("rule", "list")] == ["default deny ipv4", "spread 3 in 1"]


globals()[sys.argv[1]]()

"""Pushes a program with p4runtime-shell, and drives it."""

import p4runtime_sh.shell as sh
from p4runtime_sh.p4runtime import P4RuntimeWriteException
from probes import files, plug_in, probe, result
from wire import ADDRESS, PATIENCE, fails


def drive(hosts):
    def through(frame, port=2):
        hosts[1].send(frame)
        return hosts[port].next()

    entry = sh.TableEntry("by_prefix")(action="mix")
    entry.match["port"], entry.match["b"], entry.action["value"] = "2", "0x1200/8", "77"
    entry.insert()
    fails(entry.insert, P4RuntimeWriteException, "ALREADY_EXISTS")
    assert result(through(probe(tables=2, b=0x1234))) == 77
    (found,) = sh.TableEntry("by_prefix").read()
    assert found.msg().match == entry.msg().match
    assert found.msg().action.action.params[0].value == bytes([77])
    entry.delete()
    assert result(through(probe(tables=2, b=0x1234))) == 0

    member = sh.ActionProfileMember("spread")(member_id=1, action="mix")
    member.action["value"] = "5"
    member.insert()
    sh.ActionProfileGroup("spread")(group_id=1).add(1).insert()
    spread = sh.TableEntry("by_group")(group_id=1)
    spread.match["port"] = "2"
    spread.insert()
    assert result(through(probe(tables=64))) == 5

    sh.MulticastGroupEntry(3).add(3).add(4).insert()
    assert through(probe(fate=1, port=3), port=3) == hosts[4].next()
    assert [it.packet_count for it in sh.CounterEntry("arrivals").read()][:3] == [0, 4, 0]

    hosts[1].send(probe(fate=5))
    packet = sh.client.get_stream_packet("packet", timeout=PATIENCE).packet
    assert [it.value for it in packet.metadata] == [b"\x01", b"\x05"]
    sh.PacketOut(probe(kind=0x1234), port="4").send()
    assert hosts[4].next() == probe(kind=0x1234)


config = sh.FwdPipeConfig(*map(str, files("everything")))
sh.setup(grpc_addr=ADDRESS, config=config, verbose=False)
try:
    drive(plug_in())
finally:
    sh.teardown()

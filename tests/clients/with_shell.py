"""Drives the switch with p4runtime-shell or pygnmi. The argument names a function here."""

import os
import sys

import p4runtime_sh.shell as sh
import wire
from p4runtime_sh.p4runtime import P4RuntimeWriteException
from pygnmi.client import gNMIclient, gNMIException
from wire import ADDRESS, PATIENCE, show, udp


def fails(call, kind, words):
    try:
        call()
    except kind as error:
        assert words in str(error), error
    else:
        raise AssertionError("it was accepted")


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


def gnmi():
    wire.hosts()
    with gNMIclient(target=ADDRESS.split(":"), insecure=True) as client:

        def get(path):
            (notification,) = client.get(path=[path])["notification"]
            return {it["path"]: it["val"] for it in notification.get("update", [])}

        state = "interfaces/interface[name=p2]/state"
        assert get(state)[f"{state}/ifindex"] == 2
        assert list(get("/interfaces/interface[name=*]/state/oper-status").values()) == ["UP"] * 4
        assert get("/arppath/neighbors") == {}
        assert sorted(get("/arppath/paths/path/port").values()) == [1, 2, 3, 4]
        fails(lambda: get("/system"), gNMIException, "nothing at /system")

        client.set(update=[("/arppath/timers", {"lock-time-ms": 200, "learn-time-ms": 900_000})])
        assert sorted(get("/arppath/timers").values()) == [100, 200, 900_000]
        assert show("show", "table")[0]["expires_ms"] > 800_000
        both = [("/arppath/timers", {"hello-interval-ms": 50, "learn-time-ms": 100})]
        fails(lambda: client.set(update=both), gNMIException, "shorter than the lock time")
        assert get("/arppath/timers")["arppath/timers/hello-interval-ms"] == 100
        client.set(delete=["/arppath/paths/path[mac=06:00:00:00:00:03]"])
        assert sorted(get("/arppath/paths/path/port").values()) == [1, 2, 4]

        def subscribe(kind, **each):
            paths = [{"path": f"{state}/oper-status", **each}]
            return client.subscribe2({"subscription": paths, "mode": kind, "encoding": "json"})

        def next_value(subscription):
            return subscription.get_update(PATIENCE)["update"]["update"][0]["val"]

        for mode in ("once", "poll"):
            subscription = subscribe(mode)
            assert next_value(subscription) == "UP"
        changes = subscribe("stream", mode="on_change")
        samples = subscribe("stream", mode="sample", sample_interval=100_000_000)
        assert [next_value(it) for it in (changes, samples, samples)] == ["UP"] * 3
        wire.set_link(2, "down")
        assert next_value(changes) == "DOWN"
        for each in (subscription, changes, samples):
            each.close()


globals()[sys.argv[1]]()

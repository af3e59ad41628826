"""The calls of ONOS's Stratum driver, in its order. A comment names each one's class."""

import sys
import time

import grpc
import wire
from finsy.proto import gnmi, gnmi_grpc, p4i, p4r
from google.protobuf import text_format, wrappers_pb2
from p4client import Client
from wire import ADDRESS, PATIENCE, arppath, udp

GNMI = gnmi_grpc.gNMIStub(grpc.insecure_channel(ADDRESS))


def state(name, *more):
    interface = [{"name": "interfaces"}, {"name": "interface", "key": {"name": name}}]
    return gnmi.Path(elem=[*interface, *({"name": it} for it in ("state", *more))])


def by_interface(notifications, depth):
    """ONOS ignores the prefix, and reads typed values."""
    found = {}
    for update in (it for notification in notifications for it in notification.update):
        if len(update.path.elem) == depth:
            leaves = found.setdefault(update.path.elem[1].key["name"], {})
            leaves[update.path.elem[-1].name] = update.val.string_val or update.val.uint_val
    return found


def connect(client):
    # GnoiClientImpl. The answer has one field, as this wrapper has.
    clock = client.channel.unary_unary("/gnoi.system.System/Time")
    assert abs(wrappers_pb2.UInt64Value.FromString(clock(b"")).value - time.time_ns()) < 60e9
    assert (
        wire.code(client.channel.unary_unary("/gnoi.system.System/Reboot"), b"") == "UNIMPLEMENTED"
    )
    # GnmiClientImpl
    ping = gnmi.GetRequest(path=[{"elem": [{"name": "onos-gnmi-ping"}]}])
    assert wire.code(GNMI.Get, ping) == "INVALID_ARGUMENT"
    # P4RuntimeHandshaker, whose first term has the id 20.
    assert client.arbitrate(20) == ("OK", 20)


def push_pipeline(client):
    # P4InfoParser, which has P4Runtime 1.2 and refuses any newer field.
    text = arppath("p4info", "--p4runtime", "1.2")
    assert b"sum_of_members" not in text
    info = text_format.Parse(text, p4i.P4Info())
    # PipelineConfigClientImpl
    answer = client.get_pipeline("COOKIE_ONLY")
    assert answer.HasField("config") and answer.config == p4r.ForwardingPipelineConfig()
    config = {"p4info": info, "p4_device_config": b"\0", "cookie": {"cookie": 2**63 + 5}}
    client.set_pipeline("VERIFY_AND_COMMIT", config)
    # AbstractP4RuntimePipelineProgrammable
    for table in (it for it in info.tables if not it.const_default_action_id):
        default = {"table_id": table.preamble.id, "is_default_action": True, "counter_data": {}}
        (found,) = client.read(table_entry=default)
        assert found.action.action.action_id in [it.id for it in table.action_refs]
    cookie = p4r.ForwardingPipelineConfig(cookie=config["cookie"])
    assert client.get_pipeline("COOKIE_ONLY").config == cookie
    # P4RuntimeFlowRuleProgrammable and P4RuntimeActionGroupProgrammable
    for table in info.tables:
        assert client.read(table_entry={"table_id": table.preamble.id, "counter_data": {}}) == []
    for profile in info.action_profiles:
        for kind in ("action_profile_group", "action_profile_member"):
            assert client.read(**{kind: {"action_profile_id": profile.preamble.id}}) == []


def counters(names):
    # OpenConfigGnmiPortStatisticsDiscovery
    request = gnmi.GetRequest(path=[state(it, "counters") for it in names], encoding="PROTO")
    return by_interface(GNMI.Get(request).notification, 5)


def bring_up():
    hosts, client = wire.hosts(), Client()
    try:
        connect(client)
        push_pipeline(client)
    finally:
        client.close()

    # OpenConfigGnmiDeviceDescriptionDiscovery
    request = gnmi.GetRequest(path=[state("...")], type="ALL", encoding="PROTO")
    ports = by_interface(GNMI.Get(request).notification, 4)
    found = {name: (it["ifindex"], it["id"], it["oper-status"]) for name, it in ports.items()}
    assert found == {f"p{n}": (n, n, "UP") for n in range(1, 5)}
    assert 0 < time.time_ns() - ports["p3"]["last-change"] < 600e9

    # GnmiDeviceStateSubscriber, which leaves the encoding out and reads typed values all the same.
    wishes = [{"path": state(name), "mode": "ON_CHANGE"} for name in ports]
    request = gnmi.SubscribeRequest(subscribe={"subscription": wishes, "updates_only": True})
    updates = GNMI.Subscribe(iter([request]), timeout=PATIENCE)
    assert next(updates).sync_response

    before = counters(ports)
    for destination, count in [(wire.mac(2), 3), (b"\x01\0\x5e\0\0\x09", 2), (b"\xff" * 6, 1)]:
        for number in range(count):
            frame = destination + udp(1, 2, source_port=number)[6:]
            hosts[1].send(frame)
            hosts[2].expect(frame)
    after = counters(ports)

    def growth(name, way):
        kinds = [f"{way}-{it}-pkts" for it in ("unicast", "multicast", "broadcast")]
        return [after[name][it] - before[name][it] for it in kinds]

    assert growth("p1", "in") == [3, 2, 1]
    unicast, multicast, broadcast = growth("p2", "out")
    # Hellos are multicast too.
    assert (unicast, broadcast) == (3, 1) and multicast >= 2
    assert after["p1"]["in-octets"] - before["p1"]["in-octets"] == 6 * 60
    assert {"in-errors", "out-errors", "in-discards", "out-discards"} < set(after["p1"])

    wire.set_link(3, "down")
    changes = (by_interface([it.update], 4) for it in updates)
    (name, leaves), *others = next(it for it in changes if it).items()
    assert (name, leaves["oper-status"], others) == ("p3", "DOWN", [])
    assert leaves["last-change"] > ports["p3"]["last-change"]


globals()[sys.argv[1]]()

"""Drives the switch with pygnmi, and with its stubs. The argument names a function here."""

import json
import queue
import sys
import time

import grpc
import wire
from pygnmi.client import gNMIclient, gNMIException
from pygnmi.create_gnmi_path import gnmi_path_degenerator, gnmi_path_generator
from pygnmi.spec.v080 import gnmi_pb2, gnmi_pb2_grpc
from wire import ADDRESS, PATIENCE, arppath, code, fails, show

STUB = gnmi_pb2_grpc.gNMIStub(grpc.insecure_channel(ADDRESS))
PORT = "/arppath/ports/port[port=1]"
STATE = "/interfaces/interface[name=p2]/state"
SECOND = 10**9


def path(text):
    return gnmi_path_generator(text) if isinstance(text, str) else text


def get(text, **fields):
    (notification,) = STUB.Get(gnmi_pb2.GetRequest(path=[path(text)], **fields)).notification
    return {gnmi_path_degenerator(it.path): it.val for it in notification.update}


def leaves(text, **fields):
    found = get(text, **fields).items()
    return {name.split("/")[-1]: json.loads(value.json_val) for name, value in found}


def change(delete=(), **operations):
    def message(text, value):
        if not isinstance(value, gnmi_pb2.TypedValue):
            value = {"json_ietf_val": json.dumps(value).encode()}
        return {"path": path(text), "val": value}

    updates = {kind: [message(*it) for it in pairs] for kind, pairs in operations.items()}
    return STUB.Set(gnmi_pb2.SetRequest(delete=map(path, delete), **updates))


def tour():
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


def reads():
    wire.hosts()
    arppath("port", "set", "1", "--vlan", "7")
    arppath("rule", "add", "deny udp port 9")
    for text, fields, expected in [
        ("/arppath/timers/lock-tim-ms", {}, "UNIMPLEMENTED"),
        (f"{STATE}/oper-statu", {}, "UNIMPLEMENTED"),
        ("/nowhere", {}, "INVALID_ARGUMENT"),
        ("/interfaces/interface[nme=p1]", {}, "INVALID_ARGUMENT"),
        ("/arppath/timers[port=1]", {}, "INVALID_ARGUMENT"),
        ("/interfaces/interface[name=p9]", {}, "NOT_FOUND"),
        (f"{PORT}/tenant", {}, "NOT_FOUND"),
        ("/arppath/switch/twin", {}, "NOT_FOUND"),
        (gnmi_pb2.Path(elem=[{"name": ""}]), {}, "INVALID_ARGUMENT"),
        (gnmi_pb2.Path(element=["arppath"]), {}, "UNIMPLEMENTED"),
        (gnmi_pb2.Path(origin="cli"), {}, "UNIMPLEMENTED"),
        (STATE, {"encoding": "ASCII"}, "UNIMPLEMENTED"),
        (STATE, {"encoding": 9}, "UNIMPLEMENTED"),
        (STATE, {"type": 9}, "INVALID_ARGUMENT"),
        (STATE, {"use_models": [{"name": "ietf-system"}]}, "UNIMPLEMENTED"),
        (STATE, {"extension": [{}]}, "UNIMPLEMENTED"),
    ]:
        assert code(get, text, **fields) == expected, (text, fields)

    assert leaves(PORT, type="CONFIG") == {"vlan": 7}
    assert set(leaves(PORT, type="STATE")) == set(leaves(PORT)) - {"vlan"}
    assert get("/interfaces", type="CONFIG") == get("/arppath/timers", type="OPERATIONAL") == {}
    assert {it.split("/")[0] for it in get("/", use_models=[{"name": "arppath"}])} == {"arppath"}

    def one(text, encoding):
        (value,) = get(text, encoding=encoding).values()
        return value.WhichOneof("value"), getattr(value, value.WhichOneof("value"))

    assert one(f"{STATE}/ifindex", "JSON") == ("json_val", b"2")
    assert one(f"{STATE}/ifindex", "JSON_IETF") == ("json_ietf_val", b"2")
    assert one(f"{STATE}/ifindex", "PROTO") == ("uint_val", 2)
    assert one(f"{STATE}/counters/in-pkts", "JSON_IETF") == ("json_ietf_val", b'"1"')
    _, tables = one("/arppath/rules/rule[index=0]/tables", "PROTO")
    assert [it.string_val for it in tables.element] == ["acl", "acl6"]

    # The schema lacks nothing that the shell shows.
    counters = show("show", "counters")
    for text, row in [
        (PORT, show("show", "ports")[0]),
        ("/arppath/hosts/host[mac=06:00:00:00:00:02]", show("show", "hosts")[-3]),
        (
            "/arppath/paths/path[mac=06:00:00:00:00:02]",
            next(it for it in show("show", "table") if it["port"] == 2),
        ),
        ("/arppath/rules/rule[index=0]", show("rule", "list")[0]),
        ("/arppath/counters/drops", counters["drops"]),
        ("/arppath/counters/repair", counters["repair"]),
    ]:
        shown = {name.replace("_", "-") for name, value in row.items() if value is not None}
        assert set(leaves(text)) == shown, text


def sets():
    wire.hosts()

    def settings():
        return {name: json.loads(it.json_val) for name, it in get("/", type="CONFIG").items()}

    defaults = settings()
    vlans = gnmi_pb2.TypedValue(leaflist_val={"element": [{"uint_val": 5}, {"string_val": "8-9"}]})
    change(update=[(f"{PORT}/trunk", vlans), (f"{PORT}/native", 5)])
    assert leaves(PORT, type="CONFIG") == {"trunk": "5,8-9", "native": 5}
    change(update=[(PORT, {"trunk": [5, 6]})])
    assert leaves(PORT, type="CONFIG") == {"trunk": "5-6", "native": 5}
    change(replace=[(PORT, {"trunk": [5, 6]})])
    assert leaves(PORT, type="CONFIG") == {"trunk": "5-6"}

    ports = {"port": [{"port": 2, "vlan": 7}, {"port": 3, "tenant": 9}]}
    nested = {"arppath:arppath": {"ports": ports, "timers": {"lock-time-ms": 500}}}
    change(update=[("/", nested)])
    wanted = settings()
    assert sorted(map(str, wanted.values())) == ["100", "300000", "5-6", "500", "7", "9"]

    good = ("/arppath/timers/hello-interval-ms", 50)
    for text, value, expected in [
        ("/", {}, "INVALID_ARGUMENT"),
        ("/", 5, "INVALID_ARGUMENT"),
        ("/nowhere", {}, "NOT_FOUND"),
        ("/arppath/timers/lock-tim-ms", 5, "NOT_FOUND"),
        ("/arppath/timers", {"lock-tim-ms": 5}, "NOT_FOUND"),
        ("/arppath/timers", {"lock-time-ms": None}, "INVALID_ARGUMENT"),
        ("/arppath/timers/lock-time-ms", [200], "INVALID_ARGUMENT"),
        ("/arppath/timers/lock-time-ms", gnmi_pb2.TypedValue(ascii_val="5"), "UNIMPLEMENTED"),
        (PORT, {}, "INVALID_ARGUMENT"),
        (PORT, {"port": 2, "vlan": 3}, "INVALID_ARGUMENT"),
        (PORT, {"trunk": []}, "INVALID_ARGUMENT"),
        (PORT, {"vlan": 5000}, "INVALID_ARGUMENT"),
        (PORT, {"state": "edge"}, "INVALID_ARGUMENT"),
        ("/arppath/ports/port", {"vlan": 3}, "INVALID_ARGUMENT"),
        ("/arppath/ports/port/vlan", 3, "INVALID_ARGUMENT"),
        ("/arppath/ports/port[port=*]/vlan", 3, "INVALID_ARGUMENT"),
        ("/arppath/ports/port[port=9]/vlan", 3, "NOT_FOUND"),
        ("/interfaces/interface[name=p1]/config/enabled", False, "UNIMPLEMENTED"),
    ]:
        for kind in ("update", "replace"):
            assert code(change, **{kind: [good, (text, value)]}) == expected, (kind, text, value)
    for text, expected in [
        ("/", "INVALID_ARGUMENT"),
        (STATE, "INVALID_ARGUMENT"),
        ("/arppath/port", "NOT_FOUND"),
        ("/arppath/ports/port[port=9]", "OK"),
    ]:
        assert code(change, [text]) == expected, text
    assert not change().response and settings() == wanted

    change(replace=[("/arppath/ports", {"port": [{"port": 2, "vlan": 7}]})])
    assert sorted(settings().values()) == [7, 100, 500, 300_000]
    answer = change(
        ["/arppath"], update=[good], replace=[("/arppath/timers", {"lock-time-ms": 891})]
    )
    assert [it.op for it in answer.response] == [1, 2, 3]
    assert sorted(settings().values()) == [50, 891, 300_000]
    change(["/arppath/timers/*"])
    assert settings() == defaults and show("show", "table") != []
    change(["/arppath/paths/path[mac=*]"])
    assert get("/arppath/paths/path/port") == {}


class Subscription:
    def __init__(self, text, mode="STREAM", updates_only=False, trigger="ON_CHANGE", **each):
        self.requests = queue.Queue()
        self.answers = STUB.Subscribe(iter(self.requests.get, None), timeout=PATIENCE)
        wishes = [{"path": path(text), "mode": trigger, **each}] if text else []
        self.list = {"subscription": wishes, "mode": mode, "updates_only": updates_only}
        self.send(subscribe=self.list)

    def send(self, **request):
        self.requests.put(gnmi_pb2.SubscribeRequest(**request))

    def next(self):
        answer = next(self.answers)
        values = [it.val.string_val or it.val.uint_val for it in answer.update.update]
        return "sync" if answer.sync_response else values or len(answer.update.delete)


def subscriptions():
    status = f"{STATE}/oper-status"
    for subscription, expected in [
        (Subscription(None), "INVALID_ARGUMENT"),
        (Subscription(status, mode=7), "INVALID_ARGUMENT"),
        (Subscription(f"{STATE}/oper-statu"), "UNIMPLEMENTED"),
    ]:
        assert code(subscription.next) == expected
    for mode, is_poll in [("STREAM", False), ("STREAM", True), ("POLL", False)]:
        subscription = Subscription(status, mode, updates_only=True)
        assert subscription.next() == "sync"
        subscription.send(**{"poll": {}} if is_poll else {"subscribe": subscription.list})
        assert code(subscription.next) == "INVALID_ARGUMENT"

    polled = Subscription(status, "POLL", updates_only=True)
    polled.send(poll={})
    assert [polled.next() for _ in range(3)] == ["sync", ["UP"], "sync"]

    def beating(**each):
        subscription = Subscription(status, heartbeat_interval=SECOND // 5, **each)
        started = time.monotonic()
        assert [subscription.next() for _ in range(5)] == [["UP"], "sync", ["UP"], ["UP"], ["UP"]]
        assert time.monotonic() - started > 0.55
        subscription.answers.cancel()

    beating()
    beating(sample_interval=3600 * SECOND, suppress_redundant=True, trigger="SAMPLE")

    # A path may come later, and the client may stop talking.
    later = Subscription(f"{PORT}/vlan")
    later.requests.put(None)
    assert later.next() == "sync"
    change(update=[(PORT, {"vlan": 4})])
    assert later.next() == [4]
    change([PORT])
    assert later.next() == 1


globals()[sys.argv[1]]()

"""What P4Runtime 1.4 says of each entity. The argument names a function here."""

import sys

import finsy as fy
import wire
from finsy.proto import p4r
from p4client import SCHEMA, Client, entry, outcome
from wire import mac, udp

client = Client()
assert client.arbitrate(1) == ("OK", 1)
TEN = {"packet_count": 10, "byte_count": 600}


def copy(message, **fields):
    other = type(message)(**fields)
    other.MergeFrom(message)
    return other


def refusal(**entity):
    return outcome(lambda: client.read(**entity))


def modifications():
    key, missing = entry("acl", dstTpPort=22), entry("acl", dstTpPort=23)
    band = {"cir": 1, "cburst": 2, "pir": 3, "pburst": 4}
    whole = copy(entry("acl", "apply_meter", dstTpPort=22), metadata=b"mine", meter_config=band)
    assert client.write("INSERT", table_entry=copy(whole, counter_data=TEN)) == "OK"
    port = {"counter_id": SCHEMA.counters["drop_port_counter"].id, "index": {"index": 1}}
    assert client.write("MODIFY", counter_entry={**port, "data": TEN}) == "OK"

    # None of these changes anything.
    constant = {"table_id": SCHEMA.tables["tag_packet"].id, "is_default_action": True}
    for kind, entity, expected in [
        ("MODIFY", {"table_entry": key}, "OK"),
        ("MODIFY", {"direct_counter_entry": {"table_entry": key}}, "OK"),
        ("MODIFY", {"counter_entry": port}, "OK"),
        ("MODIFY", {"direct_counter_entry": {"table_entry": missing}}, "NOT_FOUND"),
        ("MODIFY", {"direct_meter_entry": {"table_entry": missing}}, "NOT_FOUND"),
        ("MODIFY", {"direct_meter_entry": {"table_entry": entry("l2_fwd")}}, "INVALID_ARGUMENT"),
        ("MODIFY", {"table_entry": constant}, "PERMISSION_DENIED"),
        ("DELETE", {"table_entry": copy(key, is_const=True)}, "INVALID_ARGUMENT"),
        ("INSERT", {"packet_replication_engine_entry": {}}, "INVALID_ARGUMENT"),
        *((it, {"counter_entry": port}, "INVALID_ARGUMENT") for it in ("INSERT", "DELETE")),
        *(
            (kind, {name: {"table_entry": key}}, "INVALID_ARGUMENT")
            for kind in ("INSERT", "DELETE")
            for name in ("direct_counter_entry", "direct_meter_entry")
        ),
        *(
            ("MODIFY", {f"{name}_entry": {}}, "UNIMPLEMENTED")
            for name in ("extern", "meter", "value_set", "register", "digest")
        ),
    ]:
        assert client.write(kind, **entity) == expected, (kind, entity)
    found = client.read(table_entry=copy(key, counter_data={}, meter_config={}))
    assert found == [copy(whole, counter_data=TEN)], found
    assert client.read(counter_entry=port)[0].data == p4r.CounterData(**TEN)

    for name in ("direct_counter_entry", "direct_meter_entry"):
        assert refusal(**{name: {"table_entry": missing}}) == "NOT_FOUND"
    assert client.read(table_entry=missing) == []
    assert refusal(table_entry=copy(key, is_default_action=True)) == "INVALID_ARGUMENT"
    assert refusal(table_entry=copy(key, time_since_last_hit={})) == "INVALID_ARGUMENT"
    assert refusal(table_entry={"action": {"action_profile_group_id": 1}}) == "UNIMPLEMENTED"
    assert client.read(table_entry=constant)[0].is_const
    assert wire.code(client.get_pipeline, 9) == "INVALID_ARGUMENT"

    assert client.write("MODIFY", table_entry=entry("acl", "apply_meter", dstTpPort=22)) == "OK"
    (found,) = client.read(table_entry=copy(key, meter_config={}))
    assert not found.metadata and not found.HasField("meter_config")
    nonsense = {"action": {"action_id": 1, "params": [{"value": b"\xff" * 9}]}}
    assert client.write("DELETE", table_entry=copy(key, action=nonsense)) == "OK"


def default_counters():
    hosts = wire.hosts()

    def counts():
        defaults = [{"table_id": SCHEMA.tables[it].id, "is_default_action": True} for it in tables]
        found = [client.read(direct_counter_entry={"table_entry": it}) for it in defaults]
        return [it.data.packet_count for (it,) in found]

    def passes(frame):
        hosts[1].send(frame)
        hosts[2].expect(frame)

    tables = ("acl", "acl6", "l2_fwd")
    assert counts() == [0, 0, 0]
    for _ in range(5):
        passes(udp(1, 2))
    assert counts() == [5, 0, 5]
    # Counting drops nothing that a rule could not read.
    passes(udp(1, 2)[:14] + bytes(46))
    tags = mac(2) + mac(1) + b"\x81\0\0\0" * 40 + wire.TEST_TYPE
    hosts[1].send(tags)
    # The receiver's kernel takes the first off.
    hosts[2].expect(tags[:12] + tags[16:])
    before = counts()[0]
    assert client.write("INSERT", table_entry=entry("acl", "_nop", dstTpPort=22)) == "OK"
    passes(udp(1, 2, port=22))
    passes(udp(1, 2))
    assert counts()[0] == before + 1


def selectors():
    profile = SCHEMA.action_profiles["ecmp_selector"].pbuf
    assert profile.sum_of_members.max_member_weight == 65_535
    forward = fy.Action("forward", port=2).encode_action(SCHEMA)
    member = {"action_profile_id": profile.preamble.id, "member_id": 1, "action": forward}
    key = entry("ecmp", priority=0, ecmp_group=1)

    def group(watch_port):
        members = [{"member_id": 1, "weight": 1, "watch_port": watch_port}]
        return {"action_profile_id": profile.preamble.id, "group_id": 1, "members": members}

    def one_shot(watch_port=b"", count=1):
        actions = [{"action": forward, "weight": 1, "watch_port": watch_port}] * count
        action = {"action_profile_action_set": {"action_profile_actions": actions}}
        return copy(key, action=action, metadata=b"mine")

    for kind, entity, expected in [
        ("INSERT", {"table_entry": one_shot(b"\x09")}, "INVALID_ARGUMENT"),
        ("INSERT", {"table_entry": one_shot(count=profile.max_group_size + 1)}, "INVALID_ARGUMENT"),
        ("INSERT", {"table_entry": one_shot(b"\x02")}, "OK"),
        ("INSERT", {"action_profile_member": member}, "INVALID_ARGUMENT"),
        ("MODIFY", {"table_entry": key}, "OK"),
    ]:
        assert client.write(kind, **entity) == expected, (kind, entity)
    assert client.read(table_entry=key) == [one_shot(b"\x02")]
    for kind, entity, expected in [
        ("DELETE", {"table_entry": key}, "OK"),
        ("INSERT", {"action_profile_member": member}, "OK"),
        ("INSERT", {"table_entry": one_shot()}, "INVALID_ARGUMENT"),
        ("INSERT", {"action_profile_group": group(b"\x09")}, "INVALID_ARGUMENT"),
        ("INSERT", {"action_profile_group": group(b"\x02")}, "OK"),
        ("MODIFY", {"action_profile_group": group(b"\x09")}, "INVALID_ARGUMENT"),
    ]:
        assert client.write(kind, **entity) == expected, (kind, entity)


def streams():
    def packet(*values):
        metadata = [{"metadata_id": 1, "value": value} for value in values]
        return {"packet": {"payload": udp(1, 2), "metadata": metadata}}

    for request, expected, details in [
        (packet(b"\x01", b"\x02"), "INVALID_ARGUMENT", "packet_out"),
        (packet(b"\xff\xff"), "INVALID_ARGUMENT", "packet_out"),
        ({"digest_ack": {"digest_id": 1}}, "INVALID_ARGUMENT", "digest_list_ack"),
        ({"other": {}}, "UNIMPLEMENTED", "other"),
        ({}, "INVALID_ARGUMENT", "other"),
    ]:
        client.send(**request)
        error = client.next("error")
        found = fy.GRPCStatusCode(error.canonical_code).name, error.WhichOneof("details")
        assert found == (expected, details), request


try:
    globals()[sys.argv[1]]()
finally:
    client.close()

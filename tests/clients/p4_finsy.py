"""Pushes programs with finsy, and drives them. The argument names a function here."""

import asyncio
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import finsy as fy
import wire
from finsy.p4entity import P4Replica, P4ValueSetMember
from finsy.p4schema import P4ConfigResponseType
from finsy.proto import p4r
from probes import files, plug_in, probe, result
from wire import ADDRESS, PATIENCE, udp

CODE = fy.GRPCStatusCode
Set = p4r.SetForwardingPipelineConfigRequest


def switch(name):
    info, json = files(name)
    return fy.Switch("s", ADDRESS, fy.SwitchOptions(p4info=info, p4blob=json))


def entry(table, match, action=None, **rest):
    return fy.P4TableEntry(table, match=fy.P4TableMatch(match), action=action, **rest)


def mix(value):
    return fy.P4TableAction("mix", value=value)


async def read(sw, wanted):
    return [entity async for entity in sw.read(wanted)]


async def first(stream):
    return await asyncio.wait_for(anext(stream), PATIENCE)


async def refused(call):
    try:
        await call
    except fy.P4ClientError as error:
        return [it.canonical_code for it in error.details.values()] or error.code
    raise AssertionError("it was accepted")


async def tour():
    async with switch("everything") as sw:
        hosts = plug_in()

        def through(frame, port=2):
            hosts[1].send(frame)
            return hosts[port].next()

        for part in (tables, profiles, cells, copies, notices):
            await part(sw, hosts, through)
        request = p4r.GetForwardingPipelineConfigRequest(
            device_id=1, response_type=P4ConfigResponseType.ALL.vt()
        )
        config = (await sw._p4client.request(request)).config
        assert config.p4info == sw.p4info.p4info
        assert config.p4_device_config == files("everything")[1].read_bytes()


async def tables(sw, hosts, through):
    low = entry("by_mask", {"b": (16, 31)}, mix(1), priority=1, metadata=b"mine")
    high = entry("by_mask", {"a": (4, 6), "port": 2}, mix(2), priority=2)
    await sw.insert([low, high])
    assert await read(sw, fy.P4TableEntry("by_mask")) == [low, high]
    cases = [(0, 16), (5, 16), (0, 32)]
    assert [result(through(probe(tables=8, a=a, b=b))) for a, b in cases] == [1, 2, 7]
    await sw.modify([fy.P4TableEntry("by_mask", action=mix(9), is_default_action=True)])
    assert result(through(probe(tables=8))) == 9

    constant = fy.P4TableEntry("fixed", action=mix(9), is_default_action=True)
    updates = [+low, ~replace(low, priority=3), +replace(low, priority=0), ~constant]
    codes = [CODE.ALREADY_EXISTS, CODE.NOT_FOUND, CODE.INVALID_ARGUMENT, CODE.PERMISSION_DENIED]
    assert await refused(sw.write(updates)) == codes
    batch = [it.encode_update(sw.p4info) for it in (-high, low)]
    request = p4r.WriteRequest(device_id=1, updates=batch, atomicity="ROLLBACK_ON_ERROR")
    assert await refused(sw._p4client.request(request)) == [CODE.ABORTED, CODE.ALREADY_EXISTS]
    assert result(through(probe(tables=8, a=5))) == 2
    assert len(await read(sw, fy.P4TableEntry("fixed"))) == 2

    await sw.modify([fy.P4ValueSetEntry("kinds", members=[P4ValueSetMember(type=0x1234)])])
    assert result(through(probe(tables=16, b=0x20, kind=0x1234))) == 3
    assert len((await read(sw, fy.P4ValueSetEntry("kinds", members=[])))[0].members) == 1


async def profiles(sw, hosts, through):
    members = [fy.P4ActionProfileMember("spread", member_id=it, action=mix(it)) for it in (1, 2)]
    weighted = [fy.P4Member(1, weight=1), fy.P4Member(2, weight=3)]
    group = fy.P4ActionProfileGroup("spread", group_id=1, members=weighted)
    one_shot = fy.P4IndirectAction([(1, mix(8)), (1, mix(9))])
    by_id = entry("by_group", {"port": 2}, fy.P4IndirectAction(group_id=1))
    await sw.insert([*members, group, by_id, entry("by_group", {"port": 3}, one_shot)])
    chosen = [result(through(probe(tables=64, a=37 * a))) for a in range(200)]
    assert chosen.count(1) + chosen.count(2) == 200 and 30 < chosen.count(1) < 70
    assert {result(through(probe(tables=64, port=3, a=37 * a), 3)) for a in range(40)} == {8, 9}
    assert await refused(sw.delete([members[0], group])) == [CODE.FAILED_PRECONDITION] * 2
    assert await read(sw, fy.P4ActionProfileGroup("spread")) == [group]


async def cells(sw, hosts, through):
    rates = fy.P4MeterConfig(cir=0, cburst=1, pir=0, pburst=2)
    police = fy.P4TableAction("police", value=10)
    exact = entry("by_exact", {"a": 1, "hdr.blob.$valid$": 0}, police, meter_config=rates)
    await sw.insert([exact])
    assert [result(through(probe(tables=1, a=1))) for _ in range(3)] == [10, 11, 12]
    (counted,) = await read(sw, fy.P4DirectCounterEntry(table_entry=fy.P4TableEntry("by_exact")))
    assert (counted.packet_count, counted.byte_count) == (3, 3 * len(probe()))

    # A batch that fails gives back the counts and the meter of an entry that it has deleted.
    other = entry("by_exact", {"a": 3, "hdr.blob.$valid$": 0}, police)
    batch = [
        it.encode_update(sw.p4info) for it in (-replace(exact), +replace(other), +replace(other))
    ]
    await refused(
        sw._p4client.request(
            p4r.WriteRequest(device_id=1, updates=batch, atomicity="ROLLBACK_ON_ERROR")
        )
    )
    assert await read(sw, fy.P4DirectCounterEntry(table_entry=fy.P4TableEntry("by_exact"))) == [
        counted
    ]
    assert (await read(sw, fy.P4DirectMeterEntry(table_entry=fy.P4TableEntry("by_exact"))))[
        0
    ].config == rates

    meter = fy.P4MeterEntry("policer", index=2, config=rates)
    await sw.modify([meter, fy.P4RegisterEntry("totals", index=2, data=1 << 70)])
    assert [result(through(probe(edit=9))) for _ in range(3)] == [0, 1, 2]
    assert await read(sw, fy.P4MeterEntry("policer", index=2)) == [meter]
    assert through(probe(edit=1))[20:29] == (1 << 70).to_bytes(9, "big")
    assert (await read(sw, fy.P4RegisterEntry("totals", index=2)))[0].data == 1 << 70
    assert await refused(sw.modify([replace(meter, index=8)])) == [CODE.OUT_OF_RANGE]


async def copies(sw, hosts, through):
    group = fy.P4MulticastGroupEntry(
        1, replicas=(P4Replica(3, instance=1), P4Replica(3, instance=2))
    )
    session = fy.P4CloneSessionEntry(2, replicas=(4,), packet_length_bytes=40)
    await sw.insert([group, session])
    assert [
        len(through(probe(fate=7) + bytes(900), 4)),
        hosts[3].next()[1],
        hosts[3].next()[1],
    ] == [40, 0x51, 0x52]
    assert await read(sw, fy.P4MulticastGroupEntry()) == [group]
    assert await read(sw, fy.P4CloneSessionEntry()) == [session]

    hosts[1].send(probe(fate=5))
    packet = await first(sw.read_packets())
    assert (packet["port"], packet["reason"], packet.payload[6:20]) == (1, 5, probe(fate=5)[6:20])
    await sw.write([fy.P4PacketOut(probe(kind=0x4321), port=3, unused=0)])
    assert await asyncio.to_thread(hosts[3].next) == probe(kind=0x4321)


async def notices(sw, hosts, through):
    await sw.insert(
        [
            fy.P4DigestEntry(
                "report_t", max_list_size=2, max_timeout_ns=10**12, ack_timeout_ns=10**12
            )
        ]
    )
    digests, started = sw.read_digests("report_t"), time.time_ns()
    for a in (1, 1, 2):
        through(probe(edit=10, a=a))
    listed = await first(digests)
    assert listed.timestamp >= started
    assert [it["a"] for it in listed] == [1, 2] and listed[0]["source"] == 0x020000000001

    idle = entry(
        "by_exact",
        {"a": 2, "hdr.blob.$valid$": 0},
        fy.P4TableAction("NoAction"),
        idle_timeout_ns=10**7,
    )
    await sw.insert([idle])
    assert [it.match for it in await first(sw.read_idle_timeouts())] == [
        (await read(sw, idle))[0].match
    ]


async def swaps():
    """Frames flow all the while, and each program that is put in force has its entry already."""
    route = entry("destinations", {"dst": "02:00:00:00:00:02"}, fy.P4TableAction("forward", port=2))
    async with switch("learning") as sw:
        await sw.insert([route])
        hosts, done, frame = plug_in(), threading.Event(), probe()

        def stream():
            count = 0
            while not done.is_set():
                hosts[1].send(frame)
                assert hosts[2].next() == frame
                count += 1
            return count

        streaming = asyncio.create_task(asyncio.to_thread(stream))
        config = sw.p4info.get_pipeline_config()

        async def push(action, config=None):
            await sw._p4client.request(Set(device_id=1, action=action, config=config))

        for _ in range(3):
            await push(Set.RECONCILE_AND_COMMIT, config)
            await push(Set.VERIFY_AND_SAVE, config)
            await sw.insert([route])
            await push(Set.COMMIT)
        bad = p4r.ForwardingPipelineConfig(p4info=config.p4info, p4_device_config=b"{")
        other = p4r.ForwardingPipelineConfig(
            p4info=config.p4info, p4_device_config=files("router")[1].read_bytes()
        )
        for wrong in (bad, other):
            assert await refused(push(Set.VERIFY_AND_COMMIT, wrong)) == CODE.INVALID_ARGUMENT
        done.set()
        assert await streaming > 0

    # The built-in tables come back with their own P4Info.
    built_in = fy.SwitchOptions(p4info=Path(wire.p4info()), p4blob=b"")
    async with fy.Switch("s", ADDRESS, built_in):
        wire.eventually(lambda: all(it["state"] == "edge" for it in wire.show("show", "ports")))
        hosts[3].send(udp(3, 4))
        hosts[4].expect(udp(3, 4))


asyncio.run(globals()[sys.argv[1]]())

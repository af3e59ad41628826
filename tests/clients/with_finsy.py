"""Drives the switch with finsy. The argument names a function here."""

import asyncio
import os
import socket
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import finsy as fy
import grpc
import wire
from finsy.p4schema import P4ConfigResponseType
from finsy.proto import gnmi, p4r, p4r_grpc
from google.protobuf import descriptor_pb2, descriptor_pool
from wire import ADDRESS, PATIENCE, arppath, show, udp

CODE = fy.GRPCStatusCode


def switch(**options):
    return fy.Switch("s", ADDRESS, fy.SwitchOptions(**options))


def entry(table, action, priority=10, params=None, match=None, **rest):
    call = fy.P4TableAction(action, **(params or {}))
    return fy.P4TableEntry(
        table, match=fy.P4TableMatch(match or {}), action=call, priority=priority, **rest
    )


async def read(sw, wanted):
    return [entity async for entity in sw.read(wanted)]


async def until(condition):
    await asyncio.to_thread(wire.eventually, condition)


async def codes(call):
    """The code of each update of a failed write, or else of the call."""
    try:
        await call
    except fy.P4ClientError as error:
        return {at: it.canonical_code for at, it in error.details.items()} or error.code
    raise AssertionError("it was accepted")


async def descriptors():
    ours = descriptor_pb2.FileDescriptorSet.FromString(Path(sys.argv[2]).read_bytes())
    pool, compared = descriptor_pool.Default(), []
    assert gnmi.DESCRIPTOR.pool is pool

    def compare_enum(enum, scope):
        theirs = pool.FindEnumTypeByName(f"{scope}.{enum.name}").values_by_name
        assert all(theirs[it.name].number == it.number for it in enum.value), enum.name

    def compare(message, scope):
        name = f"{scope}.{message.name}"
        theirs = pool.FindMessageTypeByName(name)
        for field in message.field:
            it = theirs.fields_by_name[field.name]
            kind = it.message_type or it.enum_type
            oneof = field.HasField("oneof_index") and message.oneof_decl[field.oneof_index].name
            assert (field.number, field.type, field.label == 3, field.type_name, oneof) == (
                it.number,
                it.type,
                it.is_repeated,
                f".{kind.full_name}" if kind else "",
                it.containing_oneof.name if it.containing_oneof else False,
            ), f"{name}.{field.name}"
            compared.append(field.name)
        for nested in message.nested_type:
            compare(nested, name)
        for enum in message.enum_type:
            compare_enum(enum, name)

    # finsy has no gNOI.
    for file in (it for it in ours.file if it.package != "gnoi.system"):
        for message in file.message_type:
            compare(message, file.package)
        for enum in file.enum_type:
            compare_enum(enum, file.package)
        for service in file.service:
            theirs = pool.FindServiceByName(f"{file.package}.{service.name}").methods
            assert {
                (it.name, it.input_type, it.output_type, it.client_streaming, it.server_streaming)
                for it in service.method
            } == {
                (
                    it.name,
                    f".{it.input_type.full_name}",
                    f".{it.output_type.full_name}",
                    it.client_streaming,
                    it.server_streaming,
                )
                for it in theirs
            }
    assert len(compared) > 250


async def tour():
    hosts = wire.hosts()
    async with switch(p4info=Path(wire.p4info())) as sw:
        assert {port.name: (port.id, port.up) for port in sw.ports} == {
            f"p{n}": (n, True) for n in range(1, 5)
        }
        wire.set_link(4, "down")
        await until(lambda: not sw.ports["p4"].up)

        band = fy.P4MeterConfig(cir=0, cburst=60, pir=0, pburst=120)
        written = [
            entry("acl", "_drop", match={"protocol": 17, "dstTpPort": 22}, metadata=b"mine"),
            entry("acl", "send_to_cpu", match={"dstTpPort": 23}),
            entry("acl", "apply_meter", match={"dstTpPort": 24}, meter_config=band),
            entry("acl6", "_drop", match={"srcAddr": "2001:db8::/32"}),
            entry("l2_fwd", "forward", params={"port": 3}, match={"dstAddr": "06:00:00:00:00:09"}),
        ]
        group = fy.P4MulticastGroupEntry(7, replicas=[(2, 1), (3, 2)])
        await sw.insert([written, group])
        tables = sw.p4info.tables
        found = await read(sw, [fy.P4TableEntry(it.alias, meter_config=band) for it in tables])
        encoded = [[str(it.encode(sw.p4info)) for it in side] for side in (found, written)]
        assert sorted(encoded[0]) == sorted(encoded[1]), encoded
        (found,) = await read(sw, fy.P4MulticastGroupEntry())
        assert found.encode(sw.p4info) == group.encode(sw.p4info)

        packets = sw.read_packets()
        waiting = asyncio.ensure_future(anext(packets))
        await asyncio.sleep(0)
        for port in (22, 24, 24, 24, 23):
            hosts[1].send(udp(1, 2, port=port))
        packet = await asyncio.wait_for(waiting, PATIENCE)
        assert (packet.payload, packet["ingress_port"]) == (udp(1, 2, port=23), 1)
        hosts[1].send(udp(1, 9))
        hosts[3].expect(udp(1, 9))
        assert hosts[2].drain_ipv4() == [udp(1, 2, port=24)] * 2

        (counter,) = await read(sw, fy.P4DirectCounterEntry(table_entry=written[0]))
        assert (counter.packet_count, counter.byte_count) == (1, 60)
        (meter,) = await read(sw, fy.P4DirectMeterEntry(table_entry=written[2]))
        marked = meter.counter_data
        assert [it.packet_count for it in (marked.green, marked.yellow, marked.red)] == [1, 1, 1]
        drops = fy.P4CounterEntry("drop_port_counter", index=1)
        assert (await read(sw, drops))[0].packet_count == 2
        await sw.modify([replace(drops, data=fy.P4CounterData())])
        assert (await read(sw, drops))[0].packet_count == 0

        for number, (port, mcast, ports) in enumerate(
            [(2, 0, [2]), (0, 7, [2, 3]), (0, 1, [1, 3])]
        ):
            frame = udp(8, 8, port=number)
            await sw.write([fy.P4PacketOut(frame, egress_port=port, mcast_grp=mcast)])
            for each in ports:
                await asyncio.to_thread(hosts[each].expect, frame)

        # The shell and gRPC see one state.
        listed = {row["rule"]: row["frames"] for row in show("rule", "list")}
        assert listed["deny ipv4 udp from any to any port 22"] == 1, listed
        arppath("rule", "add", "deny tcp to 10.0.0.0/8 port 1000-1007")
        arppath("rule", "add", "default deny")
        assert len(await read(sw, fy.P4TableEntry("acl"))) == 4
        (default,) = await read(sw, fy.P4TableEntry("acl6", is_default_action=True))
        assert default.action.name == "_drop"

        await sw.delete_all()
        assert show("rule", "list") == []
        assert await read(sw, [fy.P4TableEntry(), fy.P4MulticastGroupEntry()]) == []
        assert len(show("show", "table")) == 4


async def refusals():
    async with switch() as sw:
        good = entry("acl", "_drop", match={"dstTpPort": 22})
        await sw.insert([good])

        def raw(kind=p4r.Update.INSERT, value=b"\x17", mask=b"\xff\xff", **fields):
            update = p4r.Update(type=kind, entity=good.encode(sw.p4info))
            message = update.entity.table_entry
            message.match[0].ternary.value, message.match[0].ternary.mask = value, mask
            for name, it in fields.items():
                setattr(message, name, it)
            return update

        member = fy.P4ActionProfileMember("ecmp_selector", member_id=1, action=fy.Action("_nop"))
        group = fy.P4ActionProfileGroup(
            "ecmp_selector", group_id=1, members=[fy.P4Member(1, weight=1)]
        )
        backwards = fy.P4MeterConfig(cir=2, cburst=1, pir=1, pburst=1)
        for update, code in [
            (+good, CODE.ALREADY_EXISTS),
            (raw(value=b"\0\0\0\x16", mask=b"\0\0\xff\xff"), CODE.ALREADY_EXISTS),
            (raw(p4r.Update.DELETE), CODE.NOT_FOUND),
            (raw(p4r.Update.MODIFY), CODE.NOT_FOUND),
            (raw(p4r.Update.UNSPECIFIED), CODE.INVALID_ARGUMENT),
            (raw(priority=0), CODE.INVALID_ARGUMENT),
            (raw(priority=-1), CODE.INVALID_ARGUMENT),
            (raw(table_id=5), CODE.INVALID_ARGUMENT),
            (raw(idle_timeout_ns=5), CODE.INVALID_ARGUMENT),
            (raw(is_default_action=True), CODE.INVALID_ARGUMENT),
            (raw(value=b"\0", mask=b"\0"), CODE.INVALID_ARGUMENT),
            (raw(mask=b"\xff\0"), CODE.INVALID_ARGUMENT),
            (raw(mask=b"\x01\xff\xff"), CODE.OUT_OF_RANGE),
            (raw(value=b""), CODE.OUT_OF_RANGE),
            (+entry("l2_fwd", "forward", params={"port": 0}), CODE.INVALID_ARGUMENT),
            (+entry("acl", "apply_meter", meter_config=backwards), CODE.INVALID_ARGUMENT),
            (~fy.P4TableEntry("ecmp", is_default_action=True), CODE.PERMISSION_DENIED),
            (~fy.P4CounterEntry("drop_port_counter", index=256), CODE.OUT_OF_RANGE),
            (+group, CODE.NOT_FOUND),
            (+fy.P4CloneSessionEntry(1), CODE.UNIMPLEMENTED),
        ]:
            assert await codes(sw.write([update])) == {0: code}, update
        assert len(show("rule", "list")) == 1

        assert await codes(sw.write([+replace(member), good, group, -member])) == {
            1: CODE.ALREADY_EXISTS,
            3: CODE.FAILED_PRECONDITION,
        }
        request = p4r.WriteRequest(
            device_id=1, updates=[raw(), raw(priority=0)], atomicity="DATAPLANE_ATOMIC"
        )
        assert await codes(sw._p4client.request(request)) == {
            0: CODE.ABORTED,
            1: CODE.INVALID_ARGUMENT,
        }
        assert len(show("rule", "list")) == 1

        size = sw.p4info.tables["acl"].size
        await sw.write([raw(value=(100 + n).to_bytes(2, "big")) for n in range(size - 1)])
        assert await codes(sw.write([raw()])) == {0: CODE.RESOURCE_EXHAUSTED}
        assert len(await read(sw, fy.P4TableEntry())) == size
        too_many = p4r.WriteRequest(device_id=1, updates=[p4r.Update()] * 65537)
        assert await codes(sw._p4client.request(too_many)) == CODE.RESOURCE_EXHAUSTED

        other = sw.p4info.get_pipeline_config()
        other.p4info.tables[0].match_fields[3].bitwidth = 8
        try:
            await sw._set_pipeline_config_request(config=other)
            raise AssertionError("it was accepted")
        except fy.P4ClientError as error:
            assert error.code == CODE.INVALID_ARGUMENT and "srcTpPort" in error.message
        assert len(await read(sw, fy.P4TableEntry())) == size


async def arbitration():
    async with grpc.aio.insecure_channel(ADDRESS) as channel:
        stub = p4r_grpc.P4RuntimeStub(channel)

        async def join(high, low, device_id=1):
            stream, election_id = stub.StreamChannel(), {"high": high, "low": low}
            update = {"device_id": device_id, "election_id": election_id}
            await stream.write(p4r.StreamMessageRequest(arbitration=update))
            return stream

        async def standing(call):
            try:
                update = (await asyncio.wait_for(call, PATIENCE)).arbitration
            except grpc.RpcError as error:
                return error.code().name
            return CODE(update.status.code).name, update.election_id.high, update.election_id.low

        first = await join(0, 9)
        assert await standing(first.read()) == ("OK", 0, 9)
        second = await join(1, 0)
        assert await standing(second.read()) == ("OK", 1, 0)
        assert await standing(first.read()) == ("ALREADY_EXISTS", 1, 0)
        assert await standing((await join(0, 9)).read()) == "INVALID_ARGUMENT"
        assert await standing((await join(0, 8, device_id=2)).read()) == "NOT_FOUND"
        write = p4r.WriteRequest(device_id=1, election_id={"low": 9})
        assert await standing(stub.Write(write)) == "PERMISSION_DENIED"
        await first.write(p4r.StreamMessageRequest(packet={"payload": udp(1, 2)}))
        assert (await first.read()).error.canonical_code == CODE.PERMISSION_DENIED
        second.cancel()
        assert await standing(first.read()) == ("NOT_FOUND", 1, 0)

    async with switch() as primary, switch() as backup:
        assert (primary.is_primary, backup.is_primary) == (True, False)


async def ecmp():
    hosts, flows = wire.hosts(), range(10_000)

    def ports_taken():
        taken = {}
        for start in flows[::100]:
            for flow in flows[start : start + 100]:
                hosts[1].send(udp(1, 9, source_port=flow))

            def have_all_come(count=start + 100):
                for port in (2, 3, 4):
                    for frame in hosts[port].drain_ipv4():
                        assert taken.setdefault(frame[34:36], port) == port
                return len(taken) == count

            wire.eventually(have_all_come)
        return taken

    async with switch() as sw:
        members = [
            fy.P4ActionProfileMember(
                "ecmp_selector", member_id=port, action=fy.Action("forward", port=port)
            )
            for port in (2, 3, 4)
        ]

        def group(weights):
            chosen = [fy.P4Member(port, weight=weight) for port, weight in weights.items()]
            return fy.P4ActionProfileGroup("ecmp_selector", group_id=1, members=chosen)

        choice = fy.P4TableEntry(
            "ecmp", match=fy.Match(ecmp_group=5), action=fy.P4IndirectAction(group_id=1)
        )
        spread = entry("l2_fwd", "set_ecmp_group", params={"group": 5}, match={"ingress_port": 1})
        await sw.insert([members, group({2: 3, 3: 1}), choice, spread])
        assert await read(sw, fy.P4ActionProfileGroup()) == [group({2: 3, 3: 1})]
        taken = await asyncio.to_thread(ports_taken)
        shares = Counter(taken.values())
        print(f"weights 3:1 split the flows {shares[2]}:{shares[3]}")
        assert 7200 <= shares[2] <= 7800 and shares[2] + shares[3] == len(flows)
        await sw.insert([entry("acl", "_drop", match={"dstTpPort": 22})])
        assert await asyncio.to_thread(ports_taken) == taken

        in_place = [(1, fy.Action("forward", port=port)) for port in (2, 3, 4)]
        choice.action = fy.P4IndirectAction(in_place)
        await sw.delete([choice, group({})])
        await sw.delete(members)
        await sw.insert([choice])
        before = await asyncio.to_thread(ports_taken)
        wire.set_link(3, "down")
        await until(lambda: not sw.ports["p3"].up)
        after = await asyncio.to_thread(ports_taken)
        assert all(after[flow] == port for flow, port in before.items() if port != 3)
        assert 4700 <= Counter(after.values())[2] <= 5300
        await sw.delete_all()
        assert await read(sw, [fy.P4ActionProfileGroup(), fy.P4ActionProfileMember()]) == []


async def swaps():
    schemas = [fy.P4Schema(Path(wire.p4info(it))) for it in ("hybrid", "acl_hybrid")]
    reconcile = fy.P4ConfigAction.RECONCILE_AND_COMMIT
    async with switch() as sw:
        kept = entry("l2_fwd", "_drop", match={"l2_next_hdr": 0x1234})
        await sw.insert([kept])
        for swap in range(100):
            config = schemas[swap % 2].get_pipeline_config()
            await sw._set_pipeline_config_request(action=reconcile, config=config)
            reply = await sw._get_pipeline_config_request(response_type=P4ConfigResponseType.ALL)
            assert (reply.config.p4info, reply.config.cookie) == (config.p4info, config.cookie)
            assert len(await read(sw, fy.P4TableEntry())) == 1
            lost = entry("acl", "_drop", match={"dstTpPort": 22})
            if swap % 2:
                await sw.insert([lost])
            else:
                assert await codes(sw.insert([lost])) == {0: CODE.INVALID_ARGUMENT}
        await sw._set_pipeline_config_request(config=config)
        assert await read(sw, fy.P4TableEntry()) == []


async def tls():
    def credentials(name):
        folder = Path(os.environ["CERTIFICATES"])
        return fy.GRPCCredentialsTLS(
            cacert=folder / "ca.pem",
            cert=name and folder / f"{name}.pem",
            private_key=name and folder / f"{name}.key",
        )

    async with switch(channel_credentials=credentials("client")) as sw:
        assert sw.is_primary and len(sw.ports) == 4
    for refused in (None, credentials(None), credentials("stranger")):
        assert await codes(switch(channel_credentials=refused).__aenter__()) == CODE.UNAVAILABLE


async def slow_clients():
    hosts = wire.hosts()
    arppath("rule", "add", "controller udp port 23")

    def floods_until(reason):
        for _ in range(200):
            hosts[1].send(udp(1, 2, port=23, payload=bytes(1400)))
        return show("show", "counters")["drops"][reason] > 0

    wire.eventually(lambda: floods_until("no_controller"))
    async with grpc.aio.insecure_channel(ADDRESS) as channel:
        deaf = p4r_grpc.P4RuntimeStub(channel).StreamChannel()
        update = {"device_id": 1, "election_id": {"low": 99}}
        await deaf.write(p4r.StreamMessageRequest(arbitration=update))
        await deaf.read()
        await until(lambda: floods_until("controller_slow"))
        hosts[1].send(udp(1, 2))
        hosts[2].expect(udp(1, 2))
        async with switch() as other:
            assert len(await read(other, fy.P4TableEntry())) == 2

    # Connections that never speak lose their seats.
    silent = [socket.create_connection(("127.0.0.1", 9559), PATIENCE) for _ in range(70)]
    for connection in silent:
        while connection.recv(4096):
            pass
    async with switch() as sw:
        assert sw.is_primary


asyncio.run(globals()[sys.argv[1]]())

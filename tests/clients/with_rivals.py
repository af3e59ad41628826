"""The controller, two switches, and what gets in its way. The argument names a function here."""

import contextlib
import json
import os
import random
import subprocess
import sys
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import wire
from p4client import Client, config, entry
from wire import PATIENCE, arppath, eventually, udp

PORTS = range(1, 5)
EXITS = contextlib.ExitStack()


class Process:
    def __init__(self, arguments):
        self.command = ["setpriv", "--pdeathsig", "KILL", os.environ["ARPPATH"], *arguments.split()]
        self.process = None
        EXITS.callback(self.kill)
        self.start()

    def start(self):
        if self.process is None:
            self.process = subprocess.Popen(self.command, stdout=subprocess.PIPE)
            assert b"ready" in self.process.stdout.readline()

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.communicate()
        self.process = None


class Switch(Process):
    def __init__(self, name, first, flags=""):
        self.name, self.address, self.rival = name, f"127.0.0.1:{9559 + first}", None
        self.sender, self.receiver, self.probes = wire.Host(first), wire.Host(first + 1), 0
        ports = f"-i 1@p{first}:role=edge -i 2@p{first + 1}:role=edge"
        super().__init__(f"run --name {name} {ports} --grpc-server-addr {self.address} {flags}")
        EXITS.callback(self.dismiss)

    def passes(self, port):
        """Floods a datagram, and behind it a frame that no rule here matches."""
        self.probes += 1
        probe = b"\xff" * 6 + udp(1, 2, source_port=self.probes, port=port)[6:]
        last = probe[:12] + wire.TEST_TYPE + probe[14:]
        self.receiver.drain_ipv4()
        self.receiver.socket.settimeout(PATIENCE)
        self.sender.send(probe)
        self.sender.send(last)
        return probe in list(iter(lambda: self.receiver.socket.recv(2048), last))

    def usurp(self):
        """Gives another client, which is the primary."""
        self.dismiss()
        self.rival = Client(self.address)
        _, highest = self.rival.arbitrate()
        self.rival.identity["election_id"] = {"low": highest + 10}
        self.rival.send(arbitration=self.rival.identity)
        while self.rival.next("arbitration").status.code != 0:
            pass
        return self.rival

    def dismiss(self):
        if self.rival is not None:
            self.rival.close()
        self.rival = None


def call(method, route, body=None):
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(f"http://127.0.0.1:8181{route}", data, method=method)
    with urllib.request.urlopen(request, timeout=PATIENCE) as answer:
        return answer.status, json.load(answer)


def rules():
    return call("GET", "/p4fw/rules")[1]


def await_connection(*switches):
    def is_connected():
        errors = {it["name"]: it["error"] for it in call("GET", "/api/topology")[1]["switches"]}
        return not any(errors[it.name] for it in switches)

    eventually(is_connected)


def await_convergence():
    eventually(lambda: all(it["complete"] for it in rules()))


def start():
    """The second switch is pinned."""
    switches = [Switch("a", 1), Switch("b", 3, "--pin --pin-dir /run/bpf/arppath")]
    names = " ".join(f"{it.name}={it.address}" for it in switches)
    controller = Process(f"controller {names} --state /run/controller.json")
    await_connection(*switches)
    return controller, *switches


def refusals():
    _, a, b = start()
    assert call("DELETE", "/p4fw/deploy", "a")[0] == 200
    filters = [{"ipProto": 17, "dstTpPort": f"{8 * n + 1}-{8 * n + 7}"} for n in range(600)]
    with ThreadPoolExecutor(8) as pool:
        assert {it[0] for it in pool.map(lambda it: call("POST", "/p4fw/rules", it), filters)} == {
            202
        }
    assert a.passes(1) and not b.passes(1)
    # A switch that restarts is offered all of them in one write.
    a.kill()
    a.start()
    eventually(lambda: "has no such table" in rules()[0]["failures"]["a"])
    assert call("POST", "/p4fw/rules", {"ethType": "ipv4"})[0] == 201
    assert not a.passes(8) and not b.passes(8)
    *refused, last = rules()
    assert len(refused) == 600 and last["complete"]
    assert all(list(it["failures"]) == ["a"] and "hybrid" in it["failures"]["a"] for it in refused)


def crowding():
    _, a, _ = start()
    lines = "".join(f"deny udp from 172.16.{n // 256}.{n % 256}\n" for n in range(16_384 - 5))
    Path("/run/rules").write_text(lines)
    arppath("rule", "apply", "--name", "a", "/run/rules")
    wide = {"srcIp": "10.0.0.1", "ipProto": 17, "dstTpPort": "101-60000"}
    assert "full" in call("POST", "/p4fw/rules", wide)[1]["failures"]["a"]
    assert call("POST", "/p4fw/rules", {"ipProto": 17, "dstTpPort": 1})[0] == 201
    assert not a.passes(1) and a.passes(101)
    # This one loses its only entry to the denial.
    _, loser = call("POST", "/p4fw/rules", {"action": "allow", "dstTpPort": 1})
    assert "denial" in loser["failures"]["b"]
    call("DELETE", f"/p4fw/rules/{loser['id']}")
    arppath("rule", "apply", "--name", "a", "/dev/null")
    await_convergence()
    assert not a.passes(101)


def nameless():
    Process("controller 127.0.0.1:9560 --state /run/controller.json")
    assert call("DELETE", "/p4fw/deploy", "127.0.0.1:9560")[0] == 202
    Switch("a", 1)
    eventually(lambda: call("GET", "/api/topology")[1]["switches"][0]["pipeline"] == "hybrid")


def saved():
    _, a, b = start()
    rival = a.usurp()
    rival.set_pipeline("VERIFY_AND_COMMIT", config())
    cookie = rival.get_pipeline("COOKIE_ONLY")
    rival.set_pipeline("VERIFY_AND_SAVE", config())
    assert list(call("POST", "/p4fw/rules", {"dstTpPort": 1})[1]["failures"]) == ["a"]
    a.dismiss()
    await_convergence()
    assert call("POST", "/p4fw/rules", {"dstTpPort": 2})[0] == 201
    assert [it.passes(port) for it in (a, b) for port in (1, 2, 3)] == [False, False, True] * 2
    assert a.usurp().get_pipeline("COOKIE_ONLY") == cookie


def elections():
    controller, _, b = start()
    theirs = b.usurp().identity["election_id"]["low"]
    call("POST", "/p4fw/rules", {"dstTpPort": 1})
    b.dismiss()
    await_convergence()

    def standing(election_id):
        with contextlib.closing(Client(b.address)) as client:
            return client.arbitrate(election_id)

    assert standing(theirs) == ("ALREADY_EXISTS", theirs + 1)
    for it in (controller, b):
        it.kill()
    b.start()
    assert standing(theirs) == ("NOT_FOUND", theirs + 1)
    b.kill()
    arppath("clean", "--name", "b")
    b.start()
    assert standing(theirs) == ("OK", theirs)


def meddle(rng, switch):
    rival, port = switch.usurp(), rng.choice(PORTS)
    match rng.randrange(4):
        case 0:
            action = rng.choice(["VERIFY_AND_COMMIT", "RECONCILE_AND_COMMIT", "VERIFY_AND_SAVE"])
            rival.set_pipeline(action, config(rng.choice(["acl_hybrid"] * 3 + ["hybrid"])))
        case 1:
            rival.set_pipeline("VERIFY_AND_SAVE", config())
        case 2:
            for found in rival.read(table_entry={}):
                if rng.random() < 0.5:
                    rival.write("DELETE", table_entry=found)
        case 3:
            action, priority = rng.choice(["_nop", "_drop"]), rng.choice([10, 1000, 1500, 5000])
            fields = {"protocol": 17, "dstTpPort": port}
            rival.write("INSERT", table_entry=entry("acl", action, priority, **fields))
    if rng.random() < 0.8:
        switch.dismiss()


def disturb(rng, controller, switch):
    fields = {"ipProto": 17, "dstTpPort": rng.choice(PORTS), "prio": rng.choice([1000, 2000])}
    weights = {
        "post": 8,
        "remove": 3,
        "deploy": 2,
        "meddle": 5,
        "wipe": 2,
        "kill": 1,
        "restart": 1,
        "mend": 5,
    }
    match rng.choices(list(weights), list(weights.values()))[0]:
        case "post":
            return call("POST", "/p4fw/rules", {**fields, "action": rng.choice(["deny", "allow"])})[
                1
            ]
        case "remove":
            with contextlib.suppress(urllib.error.HTTPError):
                call("DELETE", "/p4fw/rules", fields)
        case "deploy":
            call(rng.choice(["POST", "POST", "DELETE"]), "/p4fw/deploy", switch.name)
        case "meddle" if switch.process:
            meddle(rng, switch)
        case "wipe" if switch.process:
            arppath("rule", "apply", "--name", switch.name, "/dev/null")
        case "kill":
            switch.dismiss()
            switch.kill()
            if rng.random() < 0.7:
                switch.start()
        case "restart":
            controller.kill()
            controller.start()
        case _:
            mend(switch)
    return None


def mend(switch):
    switch.dismiss()
    switch.start()
    arppath("rule", "apply", "--name", switch.name, "/dev/null")
    call("POST", "/p4fw/deploy", switch.name)


def check(switches, reported):
    """Tries each port's best rule where that is reported in force, and says how many that was."""
    best, checked = {}, 0
    for rule in sorted(reported, key=lambda it: it["priority"]):
        best[rule["fields"]["dstTpPort"]] = rule
    for switch, (port, rule) in ((a, b) for a in switches for b in best.items()):
        if switch.name not in rule["failures"]:
            assert switch.passes(port) == (rule["fields"]["action"] == "allow"), (switch.name, rule)
            checked += 1
    return checked


def faults():
    controller, *switches = start()
    for seed in map(int, os.environ.get("SEEDS", "1 2 3").split()):
        rng, checked = random.Random(seed), 0
        print(f"seed {seed}", flush=True)
        for _ in range(80):
            posted = disturb(rng, controller, rng.choice(switches))
            if posted and posted["priority"] == 2000:
                checked += check(switches, [posted])
            checked += check(switches, rules())
            if rng.random() < 0.8:
                await_connection(*(it for it in switches if it.process and not it.rival))
                checked += check(switches, rules())
        print(f"{checked} reports were tried")
        assert checked > 50, "too little was ever in force"

        for switch in switches:
            mend(switch)
        await_convergence()
        wanted = rules()
        check(switches, wanted)
        for switch in switches:
            listed = wire.show("rule", "list", "--name", switch.name)
            assert len([it for it in listed if "udp" in it["rule"]]) == 2 * len(wanted), listed


with EXITS:
    globals()[sys.argv[1]]()

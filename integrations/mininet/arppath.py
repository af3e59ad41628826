"""An arppath switch for Mininet.

From the shell:

    mn --custom arppath.py --switch arppath --topo torus,3,3
    mn --custom arppath.py --switch arppath,hook=xdp
    mn --custom arppath.py --switch arppath-of --controller remote
    mn --custom arppath.py --switch arppath-p4,json=prog.json

From Python:

    net = Mininet(topo, switch=ArpPathSwitch, controller=None)
    net.addSwitch("s9", hook="xdp", hello_interval="10ms")
    net.addHost("h1", vlan=10)  # or trunk=[10, 20], native=10, or tenant=70000
    net.addLink("h2", "s9", params2={"tenant": 7})
"""

import ctypes
import inspect
import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import mininet.net
import mininet.node
from mininet.clean import addCleanupCallback
from mininet.link import Intf
from mininet.node import Switch

# Keyword arguments that become flags of `arppath run`, with no value and with one.
_PLAIN_FLAGS = ("multipath", "no_snooping")
_SETTINGS = (
    "config",
    "cpu_port",
    "flood_rate",
    "grpc_server_addr",
    "hello_interval",
    "key_file",
    "learn_time",
    "link_local_mask",
    "lock_time",
    "max_hosts",
    "metrics_addr",
    "multicast_rate",
    "repair",
    "rules_file",
    "table_size",
    "tls_ca",
    "tls_cert",
    "tls_key",
)
# Parameters of a port, or of the host on it.
_NETWORKS = ("vlan", "trunk", "native", "tenant")
_HOOKS = ("auto", "xdp", "tc")
_MAX_PORTS = 254
# The highest port number, which no script is likely to want.
_LOCAL_PORT = 65279
_CPU_PORTS = (255, *range(511, 255, -1))
_STOP_SECONDS = 30
_PR_SET_PDEATHSIG = 1


class ArpPathError(RuntimeError):
    """A switch could not do what was asked."""


def _stop_with_parent() -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def _spell(params: Mapping[str, Any]) -> list[str]:
    """The network settings among `params`, each as KEY=VALUE."""

    def word(value: Any) -> str:
        return str(value) if isinstance(value, int | str) else ",".join(map(str, value))

    return [f"{key}={word(params[key])}" for key in _NETWORKS if params.get(key) is not None]


class ArpPathSwitch(Switch):  # type: ignore[misc]  # Mininet has no type annotations.
    """A switch that needs no controller and no spanning tree.

    `hook` is "auto", which is tc on Mininet's veths, "tc" or "xdp". With "xdp" the
    hosts' offloads are changed to suit it, and link shaping has no effect. The other
    settings of `arppath run` are keyword arguments, such as `lock_time="500ms"`.

    Like a Linux bridge, the switch has an interface of its own name, through which it
    is a host once it has an address. `local=False` leaves that out.
    """

    # Mininet sets none on a switch with a namespace and no controller.
    controlIntf: Intf | None = None  # noqa: N815

    def __init__(
        self, name: str, hook: str = "auto", proxy: bool = False, local: bool = True, **params: Any
    ) -> None:
        if hook not in _HOOKS:
            raise ArpPathError(f"hook must be one of {', '.join(_HOOKS)}, not {hook!r}")
        program = shutil.which("arppath")
        if program is None:
            raise ArpPathError("arppath is not on PATH; under sudo, try: sudo env PATH=$PATH mn")
        self.program = program
        self.hook = hook
        self.proxy = proxy
        self.local = local
        self.plain_flags = [key for key in _PLAIN_FLAGS if params.pop(key, False)]
        self.settings = {key: params.pop(key) for key in _SETTINGS if key in params}
        # Unique on the machine. `arppath show --name s1` finds it by the part after the dot.
        self.instance = f"mn{os.getpid()}.{re.sub('[^A-Za-z0-9_-]', '_', name)}"
        # The number of each interface that is a port of the running switch.
        self.attached: dict[Intf, int] = {}
        self.agent: subprocess.Popen[bytes] | None = None
        self.log: IO[bytes] | None = None
        self.started = False
        self.controllers: Sequence[Any] = ()
        super().__init__(name, **params)

    def defaultDpid(self, dpid: str | None = None) -> str:  # noqa: N802
        """Mininet takes the id from digits in the name. We can do without."""
        has_number = dpid or any(character.isdigit() for character in self.name)
        return str(super().defaultDpid(dpid if has_number else "1"))

    def start(self, controllers: Sequence[Any]) -> None:
        """Starts the switch, and returns once it forwards. Only `arppath-of` uses controllers.

        `Mininet.start` starts all its switches side by side, and waits in `batchStartup`.
        """
        self.controllers = controllers
        self._launch()
        # Mininet's `batch` parameter is also there when a script starts a switch by hand.
        caller = inspect.currentframe()
        caller = caller and caller.f_back
        if caller is None or caller.f_code is not mininet.net.Mininet.start.__code__:
            self._await_ready()

    @classmethod
    def batchStartup(cls, switches: Sequence["ArpPathSwitch"]) -> Sequence["ArpPathSwitch"]:  # noqa: N802
        """Returns once every switch forwards."""
        for switch in switches:
            switch._await_ready()
        return switches

    def _launch(self) -> None:
        self.started = True
        ports = {it: self.ports[it] for it in self.intfList() if it is not self.controlIntf}
        has_local = self.local and len(ports) < _MAX_PORTS and _LOCAL_PORT not in ports.values()
        if self.agent is not None or not (ports or has_local):
            return
        cpu_port = next(number for number in _CPU_PORTS if number not in ports.values())
        settings = {"cpu_port": cpu_port, **self.settings}
        command = [self.program, "run", f"--name={self.instance}", f"--hook={self.hook}"]
        command.append(f"--device-id={self._device_id()}")
        command += [f"--{key.replace('_', '-')}={value}" for key, value in settings.items()]
        command += [f"--interface={self._port(intf)}" for intf in ports]
        if has_local:
            # It stays silent until it has an address.
            command.append(f"--local={_LOCAL_PORT}@{self.name}:ipv6=manual")
        command += self._more_flags()
        command += [f"--{key.replace('_', '-')}" for key in self.plain_flags]
        if self.proxy:
            command.append("--proxy")
        if self.hook == "xdp":
            # This comes after the links are configured, which in TCLink resets the offloads.
            command.append("--prepare-peers")

        self.log = self._open_log()
        # The kernel signals when the starting thread ends, so only the main one may ask.
        is_main = threading.current_thread() is threading.main_thread()
        self.attached = ports
        self.agent = self.popen(
            command,
            stdin=subprocess.DEVNULL,
            stderr=self.log,
            preexec_fn=_stop_with_parent if is_main else None,
        )

    def _more_flags(self) -> list[str]:
        return []

    def _device_id(self) -> int:
        return int(self.dpid, 16)

    def _open_log(self) -> IO[bytes]:
        return tempfile.TemporaryFile()

    def _await_ready(self) -> None:
        agent = self.agent
        if agent is None or agent.stdout is None or agent.stdout.closed:
            return
        with agent.stdout:
            is_ready = b"ready" in agent.stdout.readline()
        if not is_ready:
            agent.wait()
            self.agent, self.attached = None, {}
            raise ArpPathError(f"{self.name} did not start: {self.logs().strip()}")

    def stop(self, deleteIntfs: bool = True) -> None:  # noqa: N803
        """Stops the switch, which restores its interfaces."""
        self.started, self.attached = False, {}
        if self.agent is not None:
            self.agent.terminate()
            try:
                self.agent.wait(_STOP_SECONDS)
            except subprocess.TimeoutExpired:
                self.agent.kill()
                self.agent.wait()
            self.agent = None
        super().stop(deleteIntfs)

    def connected(self) -> bool:
        """Whether the switch is running. `waitConnected` asks."""
        return self.started and (self.agent is None or self.agent.poll() is None)

    def attach(self, intf: Intf | str) -> None:
        """Adds a port to the running switch."""
        intf = self.intf(intf)
        if self.agent is None and self.started:
            self.start(self.controllers)
        elif self.agent is not None and intf not in self.attached:
            self._run(["port", "add", self._port(intf)])
            self.attached[intf] = self.ports[intf]

    def detach(self, intf: Intf | str) -> None:
        """Removes a port from the running switch."""
        for known in [it for it in self.attached if str(intf) in (it.name, str(self.attached[it]))]:
            self._run(["port", "remove", str(self.attached.pop(known))])

    def delIntf(self, intf: Intf) -> None:  # noqa: N802
        """Mininet calls this when a link is deleted. Its number is then free for another."""
        if self.connected():
            self.detach(intf)
        super().delIntf(intf)

    def assign(self, intf: Intf | str, **networks: int | Iterable[int]) -> None:
        """Moves a running port, as in `assign("s1-eth1", vlan=10)`. With no settings, back."""
        self._run(["port", "set", str(intf), *(f"--{it}" for it in _spell(networks))])

    def show(self, what: str) -> Any:
        """The switch's "table", "ports", "hosts", "neighbors" or "counters", as parsed JSON.

        The ports are those of Mininet's links, without the switch's own interface.
        """
        shown = json.loads(self._run(["show", what, "--json"]))
        if what in ("ports", "counters"):
            rows = shown if what == "ports" else shown["ports"]
            rows[:] = [row for row in rows if row["interface"] != self.name]
        return shown

    def rule(self, *words: str) -> str:
        """Runs `arppath rule`, as in `rule("add", "deny tcp port 22")`."""
        return self._run(["rule", *words])

    def dpctl(self, *args: str) -> str:
        """Serves the Mininet prompt's `dpctl`, as in `dpctl show table` or brctl's `showmacs`."""
        try:
            return self._run(("show", "table") if args[:1] == ("showmacs",) else args)
        except ArpPathError as error:
            return f"{error}\n"

    def logs(self) -> str:
        """What the switch has logged."""
        if self.log is None:
            return ""
        size = os.fstat(self.log.fileno()).st_size
        return os.pread(self.log.fileno(), size, 0).decode(errors="replace")

    def _port(self, intf: Intf) -> str:
        networks = _spell(intf.params)
        if intf.link is not None and not networks:
            far = intf.link.intf2 if intf.link.intf1 is intf else intf.link.intf1
            networks = _spell(far.node.params)
        return ":".join([f"{self.ports[intf]}@{intf.name}", *networks])

    def _run(self, args: Iterable[str], given: str = "") -> str:
        command = [self.program, *args, f"--name={self.instance}"]
        result = subprocess.run(command, input=given, capture_output=True, text=True, check=False)
        if result.returncode != 0:
            raise ArpPathError(result.stderr.strip())
        return result.stdout


class ArpPathOpenFlowSwitch(ArpPathSwitch):
    """An OpenFlow 1.3 switch that connects to Mininet's controllers.

    A frame that matches no flow goes to ARP-Path. With `table_miss="drop"`, or Open
    vSwitch's `failMode="secure"`, it is dropped. `openflow` gives more targets.
    """

    def __init__(
        self,
        name: str,
        table_miss: str | None = None,
        openflow: str | Iterable[str] = (),
        **params: Any,
    ) -> None:
        is_secure = params.get("failMode") == "secure"
        self.table_miss = table_miss or ("drop" if is_secure else "arppath")
        self.targets = [openflow] if isinstance(openflow, str) else list(openflow)
        super().__init__(name, **params)
        self.socket = _run_dir() / f"{self.instance}.mgmt"

    def _more_flags(self) -> list[str]:
        targets = [f"{it.protocol}:{it.IP()}:{it.port}" for it in self.controllers]
        targets += [*self.targets, f"punix:{self.socket}"]
        if self.listenPort:
            targets.append(f"ptcp:{self.listenPort}")
        # Where `ovs-ofctl dump-flows s1` looks.
        usual = Path(os.environ.get("OVS_RUNDIR", "/var/run/openvswitch"), f"{self.name}.mgmt")
        if usual.parent.is_dir() and not _is_in_use(usual):
            targets.append(f"punix:{usual}")
        # The script has chosen its controllers, and Mininet's switches connect to any.
        flags = ["--insecure"] if self.controllers else []
        return [*flags, f"--table-miss={self.table_miss}", *(f"--openflow={it}" for it in targets)]

    def connected(self) -> bool:
        """Whether a controller is connected, or the switch has found none and needs none."""
        if self.agent is None or not super().connected():
            return super().connected()
        dialled = [it for it in self.show("controllers") if not it["target"].startswith("p")]
        has_given_up = self.table_miss != "drop" and all(it["error"] for it in dialled)
        return not dialled or has_given_up or any(it["state"] == "connected" for it in dialled)

    def dpctl(self, *args: str) -> str:
        """Runs `ovs-ofctl`, as in `dpctl("dump-flows")`, or `arppath` for its own commands."""
        words = shlex.split(" ".join(map(str, args)))
        is_own = words[:1] in (["showmacs"], ["rule"], ["port"], ["flow"]) or (
            words[:1] == ["show"] and any(word.islower() and word.isalpha() for word in words[1:])
        )
        if is_own:
            return super().dpctl(*words)
        program = shutil.which("ovs-ofctl")
        if program is None:
            return "ovs-ofctl is not installed; `dpctl show flows` needs no other program\n"
        command = [program, "-O", "OpenFlow13", *words[:1], f"unix:{self.socket}", *words[1:]]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        return result.stdout + result.stderr


class ArpPathP4Switch(ArpPathSwitch):
    """A switch that runs a P4 program, given as the JSON that p4c writes for BMv2.

    It takes the arguments of the P4 tutorials' `P4Switch` and `P4RuntimeSwitch`. As with those,
    device ids count up from 0, and P4Runtime's ports from 50051. `commands` names a file for
    `simple_switch_CLI`. With no program, the switch runs ARP-Path until a controller pushes one.
    """

    next_device_id = 0
    next_grpc_port = 50051

    def __init__(self, name: str, **params: Any) -> None:
        cls = ArpPathP4Switch
        self.json_path = params.pop("json", None) or params.pop("json_path", None)
        self.p4info = params.pop("p4info", None)
        self.commands = params.pop("commands", None)
        self.log_file = params.pop("log_file", None)
        self.thrift_port = params.pop("thrift_port", None)
        device_id, grpc_port = params.pop("device_id", None), params.pop("grpc_port", None)
        self.device_id = cls.next_device_id if device_id is None else int(device_id)
        self.grpc_port = cls.next_grpc_port if grpc_port is None else int(grpc_port)
        cls.next_device_id = max(cls.next_device_id, self.device_id + 1)
        cls.next_grpc_port += grpc_port is None
        params.setdefault("grpc_server_addr", f"127.0.0.1:{self.grpc_port}")
        if params.get("cpu_port") is None:
            params.pop("cpu_port", None)
        # A program's ports have nine bits, and it has no use for one that it does not know of.
        params.setdefault("local", False)
        super().__init__(name, **params)

    def _more_flags(self) -> list[str]:
        files = {"p4": self.json_path, "p4info": self.p4info}
        return [f"--{flag}={path}" for flag, path in files.items() if path is not None]

    def _device_id(self) -> int:
        return self.device_id

    def _open_log(self) -> IO[bytes]:
        return super()._open_log() if self.log_file is None else Path(self.log_file).open("w+b")

    def _await_ready(self) -> None:
        is_starting = self.agent is not None and self.agent.stdout and not self.agent.stdout.closed
        super()._await_ready()
        if is_starting and self.commands is not None:
            with Path(self.commands).open("rb") as file:
                command = [self.program, "p4", "cli", f"--name={self.instance}"]
                result = subprocess.run(command, stdin=file, capture_output=True, check=False)
            if result.returncode != 0:
                raise ArpPathError(f"{self.commands}: {result.stderr.decode().strip()}")

    def cli(self, commands: str) -> str:
        """Runs commands of `simple_switch_CLI`, one on each line."""
        return self._run(["p4", "cli"], commands)

    def dpctl(self, *args: str) -> str:
        """Runs one such command, as in `dpctl table_dump routes`, or one of `arppath`."""
        try:
            return self.cli(" ".join(args)) if "_" in "".join(args[:1]) else super().dpctl(*args)
        except ArpPathError as error:
            return f"{error}\n"


def _run_dir() -> Path:
    return Path(os.environ.get("ARPPATH_RUN_DIR", "/run/arppath"))


def _is_in_use(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        return path.exists() and (not path.is_socket() or probe.connect_ex(str(path)) == 0)


def _clean_up() -> None:
    """For `mn -c`: removes what the switches of a Mininet that was killed have left."""
    program = shutil.which("arppath")
    for journal in _run_dir().glob("mn*.journal"):
        if program is not None and re.match(r"mn\d+\.", journal.name):
            subprocess.run([program, "clean", f"--name={journal.stem}"], check=False)


addCleanupCallback(_clean_up)

# `mn --custom` takes the names below in place of its own.

switches = {
    "arppath": ArpPathSwitch,
    "arppath-of": ArpPathOpenFlowSwitch,
    "arppath-p4": ArpPathP4Switch,
}


def findController() -> Any:  # noqa: N802
    """Lets `mn` start on a machine with no controller, as it does for its own bridges."""
    is_ours = re.search(r"--sw\w*[ =]arppath(-of|-p4)?(,| |$)", " ".join(sys.argv))
    return mininet.node.findController() or (mininet.node.NullController if is_ours else None)


class MininetWithControlNet(mininet.net.MininetWithControlNet):  # type: ignore[misc]
    """Lets `mn --innamespace` do without a controller."""

    def configureControlNetwork(self) -> None:  # noqa: N802
        if self.controllers:
            super().configureControlNetwork()

"""The programs for P4Runtime clients, and frames for tests/p4/everything.p4."""

import struct
from pathlib import Path

from wire import Host

ROOT = Path(__file__).parents[2]


def files(name):
    """A program's P4Info and its JSON."""
    folder = ROOT / ("tests" if name == "everything" else "integrations") / "p4"
    return folder / f"{name}.p4info.txt", folder / f"{name}.json"


def plug_in():
    return {port: Host(port) for port in range(1, 5)}


def probe(tables=0, edit=0, fate=0, port=2, a=0, b=0, kind=0x88B6):
    head = bytes.fromhex("020000000002020000000001")
    return (
        head + struct.pack("!HBBHH", kind, tables, edit << 4 | fate, port << 13 | a, b) + bytes(40)
    )


def result(frame):
    return int.from_bytes(frame[29:33], "big")

"""What the client tests share: a switch on ports 1 to 4, and its cables' far ends q1 to q4."""

import ipaddress
import json
import os
import socket
import struct
import subprocess
import tempfile
import time

ADDRESS = "127.0.0.1:9559"
PATIENCE = 60
TEST_TYPE = b"\x88\xb6"
FOLDER = tempfile.TemporaryDirectory()


def arppath(*args):
    return subprocess.run([os.environ["ARPPATH"], *args], check=True, capture_output=True).stdout


def show(*args):
    return json.loads(arppath(*args, "--json"))


def p4info(pipeline="acl_hybrid"):
    path = f"{FOLDER.name}/{pipeline}.p4info.txtpb"
    with open(path, "wb") as file:
        file.write(arppath("p4info", pipeline))
    return path


def set_link(port, state):
    subprocess.run(["ip", "link", "set", f"q{port}", state], check=True)


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def fails(call, kind, words):
    try:
        call()
    except kind as error:
        assert words in str(error), error
    else:
        raise AssertionError("it was accepted")


def code(call, *args, **fields):
    """The name of a gRPC call's status."""
    try:
        call(*args, **fields)
    except Exception as error:
        if not hasattr(error, "code"):
            raise
        return error.code().name
    return "OK"


def mac(number):
    return bytes([6, 0, 0, 0, 0, number])


def udp(source, destination, source_port=1, port=2, payload=b"\0" * 18):
    """From the host on one port to the host on another."""
    addresses = b"".join(ipaddress.ip_address(f"10.0.0.{n}").packed for n in (source, destination))
    header = struct.pack("!BBHHHBBH", 0x45, 0, 28 + len(payload), 0, 0, 64, 17, 0) + addresses
    transport = struct.pack("!4H", source_port, port, 8 + len(payload), 0)
    return mac(destination) + mac(source) + b"\x08\x00" + header + transport + payload


class Host:
    def __init__(self, port):
        self.port = port
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self.socket.setsockopt(socket.SOL_SOCKET, 33, 64 << 20)  # SO_RCVBUFFORCE
        self.socket.bind((f"q{port}", 3))
        self.send = self.socket.send

    def introduce(self):
        self.send(b"\xff" * 6 + mac(self.port) + TEST_TYPE + bytes(46))
        text = mac(self.port).hex(":")
        eventually(lambda: any(row["mac"] == text for row in show("show", "table")))

    def expect(self, frame):
        self.socket.settimeout(PATIENCE)
        deadline = time.monotonic() + PATIENCE
        while self.socket.recv(65536) != frame:
            assert time.monotonic() < deadline, "the frame did not arrive"

    def next(self):
        self.socket.settimeout(PATIENCE)
        while True:
            frame, (_, _, kind, *_) = self.socket.recvfrom(65536)
            if kind != socket.PACKET_OUTGOING:
                return frame

    def drain_ipv4(self):
        self.socket.setblocking(False)
        frames = []
        while True:
            try:
                frames.append(self.socket.recv(65536))
            except BlockingIOError:
                return [frame for frame in frames if frame[12:14] == b"\x08\x00"]
            except OSError:  # Reported once after the link was down.
                continue


def hosts():
    everyone = {port: Host(port) for port in range(1, 5)}
    for host in everyone.values():
        host.introduce()
    return everyone

"""Builds a network the way that the P4 tutorials do, with our class in the place of theirs."""

import socket
from pathlib import Path

from arppath import ArpPathP4Switch
from mininet.net import Mininet

PROGRAM = Path(__file__).parents[2] / "integrations/p4/learning.json"

net = Mininet(switch=ArpPathP4Switch, controller=None, autoSetMacs=True)
theirs = {"sw_path": "simple_switch_grpc", "json_path": str(PROGRAM), "pcap_dump": False}
switches = [net.addSwitch(f"s{n}", log_file=f"/tmp/s{n}.log", **theirs) for n in (1, 2)]
for number, switch in enumerate(switches, 1):
    net.addLink(net.addHost(f"h{number}"), switch, port2=1)
net.addLink(*switches, port1=2, port2=2)
net.start()
try:
    assert [(it.device_id, it.grpc_port) for it in switches] == [(0, 50051), (1, 50052)]
    for switch in switches:
        socket.create_connection(("127.0.0.1", switch.grpc_port), 60).close()
        switch.cli("mc_mgrp_create 1\nmc_node_create 0 1 2\nmc_node_associate 1 0")
    assert net.pingAll() == 0
    assert "runs in the kernel" in Path("/tmp/s1.log").read_text()
finally:
    net.stop()
print("all is well")

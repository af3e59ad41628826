"""Steers one TCP flow the long way round a ring. ARP-Path carries everything else.

    osken-manager --ofp-listen-host 127.0.0.1 integrations/openflow/hybrid.py &
    arppath lab up ring:4 --openflow tcp:127.0.0.1:6653
    arppath lab iperf h1 h2

The flows last only seconds, and are renewed. So when this controller dies, the TCP
flow goes back to ARP-Path.
"""

from typing import Any

from fabric import Fabric
from os_ken.ofproto import ofproto_v1_3_parser as parser

# The two hosts, each with its switch, and iperf3's port.
CLIENT = "10.0.0.1", 1
SERVER = "10.0.0.2", 2
TCP_PORT = 5201
LEASE_SECONDS = 3


class Hybrid(Fabric):
    def program(self) -> None:
        self.steer(CLIENT, SERVER, {"tcp_dst": TCP_PORT})
        self.steer(SERVER, CLIENT, {"tcp_src": TCP_PORT})

    def steer(self, source: tuple[str, int], target: tuple[str, int], port: dict[str, Any]) -> None:
        match = {"eth_type": 0x0800, "ip_proto": 6, "ipv4_src": source[0], "ipv4_dst": target[0]}
        parents = self.tree(target[1], without=[{source[1], target[1]}])
        way = [source[1]]
        while way[-1] in parents:
            way.append(parents[way[-1]])
        # The last switch needs no flow, since ARP-Path knows its host. The others get theirs from
        # the end and lose them from the start, so that no frame is steered into a switch with none.
        for hop in reversed(range(len(way) - 1)):
            onward = parser.OFPActionOutput(self.neighbours(way[hop])[way[hop + 1]])
            self.add_flow(way[hop], match | port, [onward], hard_timeout=LEASE_SECONDS + hop)

"""Builds tenants' networks by rewriting MAC addresses, with no tag and no tunnel.

    osken-manager --ofp-listen-host 127.0.0.1 integrations/openflow/tenants.py &
    arppath lab up ring:4 --openflow tcp:127.0.0.1:6653 -- --table-miss drop
    arppath lab exec h1 ping h3

Table 0 gives each host the virtual address 06:TENANT:TENANT:SWITCH:SWITCH:PORT. Table 1
forwards on its first five bytes, so the core has one flow for each switch and tenant, and
the last switch puts the real address back. It serves IPv4, with one host on each port.
"""

from typing import Any

from fabric import Fabric
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

# The tenant on each switch and port. A lab has a host on port 1 of each switch.
TENANTS = {(switch, 1): 2 - switch % 2 for switch in range(1, 255)}

ARP = 0x0806
NAMING, FORWARDING = 0, 1
OF_TENANT = "ff:ff:ff:00:00:00"
OF_SWITCH = "ff:ff:ff:ff:ff:00"
ANY_GROUP = "01:00:00:00:00:00", "01:00:00:00:00:00"


def virtual(tenant: int, switch: int = 0, port: int = 0) -> str:
    return (b"\x06" + tenant.to_bytes(2) + switch.to_bytes(2) + port.to_bytes(1)).hex(":")


class Tenants(Fabric):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # The real address on each switch and port.
        self.hosts: dict[tuple[int, int], str] = {}

    def program(self) -> None:
        places = {place: tenant for place, tenant in TENANTS.items() if place[0] in self.switches}
        for switch in list(self.switches):
            # On a hybrid switch, ARP-Path would join the tenants.
            for table in NAMING, FORWARDING:
                self.add_flow(switch, {}, table_id=table, priority=0)
            for port in self.neighbours(switch).values():
                self.add_flow(switch, {"in_port": port}, goto=FORWARDING, priority=1)
        for (switch, port), tenant in places.items():
            to_us = parser.OFPActionOutput(ofp.OFPP_CONTROLLER)
            self.add_flow(switch, {"in_port": port}, [to_us], priority=1)
            self.route(tenant, switch)
            if (switch, port) in self.hosts:
                self.name_host(switch, port)
        for tenant in set(places.values()):
            self.spread(tenant, [place for place in places if places[place] == tenant])

    def on_frame(self, switch: int, port: int, frame: bytes) -> None:
        if (switch, port) in TENANTS:
            is_new = self.hosts.get((switch, port)) != frame[6:12].hex(":")
            self.hosts[switch, port] = frame[6:12].hex(":")
            self.name_host(switch, port)
            if is_new:
                self.switches[switch].send_barrier()
                self.send(switch, port, ofp.OFPP_TABLE, frame)

    def name_host(self, switch: int, port: int) -> None:
        """Swaps its addresses on the way in and on the way out, in ARP's header too."""
        tenant, real = TENANTS[switch, port], self.hosts[switch, port]
        alias, change = virtual(tenant, switch, port), parser.OFPActionSetField
        sent = {"in_port": port, "eth_src": real}
        naming = [change(eth_src=alias)]
        self.add_flow(switch, sent, naming, FORWARDING, priority=2)
        naming.append(change(arp_sha=alias))
        self.add_flow(switch, sent | {"eth_type": ARP}, naming, FORWARDING, priority=3)

        meant = {"eth_src": (virtual(tenant), OF_TENANT), "eth_dst": alias}
        restoring = [change(eth_dst=real), parser.OFPActionOutput(port)]
        self.add_flow(switch, meant, restoring, table_id=FORWARDING, priority=2)
        restoring.insert(0, change(arp_tha=real))
        self.add_flow(switch, meant | {"eth_type": ARP}, restoring, table_id=FORWARDING, priority=3)

    def route(self, tenant: int, target: int) -> None:
        """Leads a tenant's frames to one switch."""
        match = {
            "eth_src": (virtual(tenant), OF_TENANT),
            "eth_dst": (virtual(tenant, target), OF_SWITCH),
        }
        for switch, parent in self.tree(target).items():
            onward = parser.OFPActionOutput(self.neighbours(switch)[parent])
            self.add_flow(switch, match, [onward], table_id=FORWARDING, priority=1)

    def spread(self, tenant: int, places: list[tuple[int, int]]) -> None:
        """Sends a tenant's broadcasts along a tree, to its own ports alone."""
        root = places[0][0]
        parents = self.tree(root)
        match = {"eth_src": (virtual(tenant), OF_TENANT), "eth_dst": ANY_GROUP}
        for switch in [root, *parents]:
            ports = [port for home, port in places if home == switch]
            for far, port in self.neighbours(switch).items():
                if parents.get(far) == switch or parents.get(switch) == far:
                    ports.append(port)
            outputs = [parser.OFPActionOutput(port) for port in ports]
            self.add_flow(switch, match, outputs, table_id=FORWARDING, priority=1)

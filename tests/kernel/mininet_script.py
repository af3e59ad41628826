"""Drives the Mininet class as a user's script would. mininet.rs runs it."""

import os
import sys

from arppath import ArpPathSwitch
from mininet.link import TCLink
from mininet.net import Mininet

hook = sys.argv[1]
net = Mininet(switch=ArpPathSwitch, controller=None, link=TCLink, waitConnected=True)
ring = [
    net.addSwitch(name, hook=hook, proxy=True, lock_time="500ms") for name in ("s1", "s2", "core")
]
h1, h2 = net.addHost("h1"), net.addHost("h2")
for a, b in [(h1, ring[0]), (h2, ring[1]), *zip(ring, ring[1:] + ring[:1], strict=True)]:
    net.addLink(a, b, bw=1000)
net.start()

assert net.pingAll() == 0
assert {port["hook"] for port in ring[0].show("ports")} == {hook}
assert {neighbor["name"].split(".")[1] for neighbor in ring[0].show("neighbors")} == {"s2", "core"}
assert h2.MAC() in ring[0].dpctl("show", "table")

server = h2.popen(["iperf3", "--server", "--one-off", "--forceflush"])
assert any(b"listening" in line for line in server.stdout)
assert h1.popen(["iperf3", "--client", h2.IP(), "--bytes", "20M"]).wait() == 0

net.configLinkStatus("s1", "s2", "down")
assert net.pingAll() == 0

h3 = net.addHost("h3")
link = net.addLink(h3, ring[2])
h3.setIP("10.0.0.3/8")
ring[2].attach(link.intf2)
assert h3.popen(["ping", "-c", "1", "-w", "60", h1.IP()]).wait() == 0
ring[2].detach(link.intf2)
assert len(ring[2].show("ports")) == 2

ring[0].assign("s1-eth1", trunk=[10, 20], native=10)
for number, (host, port) in enumerate([({"vlan": 10}, {}), ({}, {"vlan": 20})], start=4):
    guest = net.addHost(f"h{number}", **host)
    link = net.addLink(guest, ring[2], params2=port)
    guest.setIP(f"10.0.0.{number}/8")
    ring[2].attach(link.intf2)
assert sorted(port["vlan"] or 0 for port in ring[2].show("ports")) == [0, 0, 10, 20]
assert h1.popen(["ping", "-c", "1", "-w", "60", "10.0.0.4"]).wait() == 0

net.stop()
assert os.listdir("/run/arppath") == []
print("all is well")

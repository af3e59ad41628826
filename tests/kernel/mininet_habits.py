"""What people do with Mininet's Linux bridge, done with the class. mininet.rs runs it."""

import os

from arppath import ArpPathSwitch
from mininet.clean import Cleanup
from mininet.net import Mininet


def reaches(host, address):
    return host.popen(["ping", "-c", "1", "-w", "60", address]).wait() == 0


net = Mininet(switch=ArpPathSwitch, controller=None, waitConnected=True)
s1, s2, spare = (net.addSwitch(name, stp=True) for name in ("s1", "s2", "s3"))
h1, h2 = net.addHost("h1"), net.addHost("h2")
net.addLink(h1, s1, port2=321)
net.addLink(h2, s2, port2=0)
trunk = net.addLink(s1, s2, port1=255)
net.start()
assert net.pingAll() == 0
assert [port["port"] for port in s1.show("ports")] == [255, 321]
# Until s2 has started, its end of the trunk is the machine's, and may speak IPv6.
assert {row["mac"] for row in s1.show("table")} - {trunk.intf2.MAC()} == {h1.MAC(), h2.MAC()}

s1.cmd("ifconfig s1 10.0.0.100/8")
assert reaches(h2, "10.0.0.100")
assert h2.MAC() in s1.dpctl("showmacs", "s1")

for _ in range(2):
    net.delLinkBetween(s1, s2)
    assert len(s1.show("ports")) == 1
    link = net.addLink(s1, s2)
    s1.attach(link.intf1)
    s2.attach(link.intf2)
    assert reaches(h1, h2.IP())

s2.stop(deleteIntfs=False)
s2.start([])
assert reaches(h1, h2.IP())

spare.agent.kill()
spare.agent.wait()
for callback in Cleanup.callbacks:
    callback()
assert "does not exist" in spare.cmd("ip link show s3")
assert s1.connected()
net.stop()
assert os.listdir("/run/arppath") == []
print("all is well")

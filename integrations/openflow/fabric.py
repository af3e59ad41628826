"""What both example controllers need: the switches, the links between them, and adding flows."""

import time
from collections.abc import Container, Sequence
from typing import Any

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import DEAD_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.topology.switches import LLDPPacket

LLDP = 0x88CC
ROUND_SECONDS = 0.5
# A link is forgotten when no probe has crossed it for so long.
LINK_SECONDS = 3


class Fabric(OSKenApp):  # type: ignore[misc]  # os-ken has no type annotations.
    """Finds the links with LLDP, and calls `program` after each round of it."""

    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.switches: dict[int, Any] = {}
        # For a switch and its neighbour: the port, and when a probe last crossed.
        self.links: dict[tuple[int, int], tuple[int, float]] = {}
        self.threads.append(hub.spawn(self._run))

    def program(self) -> None:
        """Brings the flows up to date."""
        raise NotImplementedError

    def on_frame(self, switch: int, port: int, frame: bytes) -> None:
        """Takes a packet-in that is no probe."""

    def neighbours(self, switch: int) -> dict[int, int]:
        """The port toward each neighbour."""
        return {far: port for (near, far), (port, _) in self.links.items() if near == switch}

    def tree(self, root: int, without: Container[set[int]] = ()) -> dict[int, int]:
        """Each switch's next one on a shortest way to `root`, which has none of those links."""
        parents, queue = {root: root}, [root]
        for near in queue:
            for far in sorted(self.neighbours(near)):
                if far not in parents and (far, near) in self.links and {near, far} not in without:
                    parents[far] = near
                    queue.append(far)
        del parents[root]
        return parents

    def add_flow(
        self,
        switch: int,
        match: dict[str, Any],
        actions: Sequence[Any] = (),
        goto: int | None = None,
        **settings: int,
    ) -> None:
        """Adds or renews a flow. `settings` are those of a flow-mod, such as `priority`."""
        steps = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, list(actions))]
        steps += [] if goto is None else [parser.OFPInstructionGotoTable(goto)]
        datapath, matching = self.switches[switch], parser.OFPMatch(**match)
        datapath.send_msg(
            parser.OFPFlowMod(datapath, match=matching, instructions=steps, **settings)
        )

    def send(self, switch: int, in_port: int, out_port: int, frame: bytes) -> None:
        """Sends a packet-out."""
        datapath, actions = self.switches[switch], [parser.OFPActionOutput(out_port)]
        datapath.send_msg(parser.OFPPacketOut(datapath, ofp.OFP_NO_BUFFER, in_port, actions, frame))

    def _run(self) -> None:
        while True:
            for switch in list(self.switches):
                self._probe(switch)
            hub.sleep(ROUND_SECONDS)
            oldest = time.monotonic() - LINK_SECONDS
            self.links = {
                ends: link
                for ends, link in self.links.items()
                if link[1] > oldest and all(end in self.switches for end in ends)
            }
            self.program()

    def _probe(self, switch: int) -> None:
        to_us = [parser.OFPActionOutput(ofp.OFPP_CONTROLLER)]
        self.add_flow(switch, {"eth_type": LLDP}, to_us, priority=0xFFFF, hard_timeout=LINK_SECONDS)
        for number, port in list(self.switches[switch].ports.items()):
            if number <= ofp.OFPP_MAX:
                probe = LLDPPacket.lldp_packet(switch, number, port.hw_addr, LINK_SECONDS)
                self.send(switch, ofp.OFPP_CONTROLLER, number, probe)

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])  # type: ignore[misc]
    def _on_state(self, event: Any) -> None:
        datapath = event.datapath
        if event.state == MAIN_DISPATCHER:
            self.switches[datapath.id] = datapath
        elif self.switches.get(datapath.id) is datapath:
            del self.switches[datapath.id]

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)  # type: ignore[misc]
    def _on_packet_in(self, event: Any) -> None:
        switch, frame = event.msg.datapath.id, event.msg.data
        if int.from_bytes(frame[12:14]) != LLDP:
            self.on_frame(switch, event.msg.match["in_port"], frame)
            return
        try:
            sender, port = LLDPPacket.lldp_parse(frame)
        except LLDPPacket.LLDPUnknownFormat:
            return
        self.links[sender, switch] = port, time.monotonic()

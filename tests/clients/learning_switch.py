"""The plainest learning switch, which knows nothing of loops."""

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser


def add_flow(switch, priority, port, **match):
    steps = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [parser.OFPActionOutput(port)])]
    match = parser.OFPMatch(**match)
    switch.send_msg(parser.OFPFlowMod(switch, priority=priority, match=match, instructions=steps))


class LearningSwitch(OSKenApp):
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.ports = {}

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def on_switch(self, event):
        add_flow(event.msg.datapath, 0, ofp.OFPP_CONTROLLER)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_frame(self, event):
        switch, frame, in_port = event.msg.datapath, event.msg.data, event.msg.match["in_port"]
        destination, source = frame[:6].hex(":"), frame[6:12].hex(":")
        self.ports[switch.id, source] = in_port
        port = self.ports.get((switch.id, destination), ofp.OFPP_FLOOD)
        if port != ofp.OFPP_FLOOD:
            add_flow(switch, 1, port, in_port=in_port, eth_dst=destination, eth_src=source)
        actions = [parser.OFPActionOutput(port)]
        switch.send_msg(parser.OFPPacketOut(switch, ofp.OFP_NO_BUFFER, in_port, actions, frame))

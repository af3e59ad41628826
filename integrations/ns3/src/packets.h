// The switch sees only bytes, but FlowMonitor and others go by a packet's tags. These functions
// give each frame that comes out the tags that it went in with.

#ifndef ARPPATH_PACKETS_H
#define ARPPATH_PACKETS_H

#include "ns3/packet.h"

#include <span>
#include <vector>

namespace ns3::arppath
{

std::vector<uint8_t> BytesOf(Ptr<const Packet> frame);

/** Notes a frame that a switch holds. Any switch may be the one to send it on. */
void Remember(Ptr<const Packet> frame, std::span<const uint8_t> bytes);

/** The packet for a frame from the switch, which may be `cause`, an edit of it, or a held one. */
Ptr<const Packet> PacketOf(std::span<const uint8_t> frame,
                           Ptr<const Packet> cause,
                           std::span<const uint8_t> causeBytes);

} // namespace ns3::arppath

#endif

#ifndef ARPPATH_HELPER_H
#define ARPPATH_HELPER_H

#include "ns3/arppath-net-device.h"
#include "ns3/net-device-container.h"
#include "ns3/node-container.h"
#include "ns3/object-factory.h"

namespace ns3
{

/** Makes arppath switches. It is used like BridgeHelper. */
class ArpPathHelper
{
  public:
    void SetDeviceAttribute(const std::string& name, const AttributeValue& value);

    /** Makes a switch of some of a node's devices, which become its ports 1, 2 and so on. */
    NetDeviceContainer Install(Ptr<Node> node, const NetDeviceContainer& ports) const;
    NetDeviceContainer Install(const std::string& nodeName, const NetDeviceContainer& ports) const;

    /**
     * Has hosts that have IPv4 note the sender of an ARP Request for them, as RFC 826 says and ns-3
     * does not. Otherwise they ask back, and that race picks the path by its idle direction.
     */
    static void LearnFromRequests(const NodeContainer& hosts);

    /** Fixes the random streams of these switches, and gives how many it has used. */
    static int64_t AssignStreams(const NetDeviceContainer& switches, int64_t stream);

  private:
    ObjectFactory m_device{ArpPathNetDevice::GetTypeId().GetName()};
};

} // namespace ns3

#endif

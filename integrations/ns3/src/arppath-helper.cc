#include "ns3/arppath-helper.h"

#include "ns3/names.h"

#include <algorithm>

namespace ns3
{

void
ArpPathHelper::SetDeviceAttribute(const std::string& name, const AttributeValue& value)
{
    m_device.Set(name, value);
}

NetDeviceContainer
ArpPathHelper::Install(Ptr<Node> node, const NetDeviceContainer& ports) const
{
    NS_ABORT_MSG_UNLESS(node, "an arppath switch needs a node");
    const auto device = m_device.Create<ArpPathNetDevice>();
    device->SetAddress(Mac48Address::Allocate());
    node->AddDevice(device);
    std::for_each(ports.Begin(), ports.End(), [&](const auto& port) { device->AddPort(port); });
    return {device};
}

NetDeviceContainer
ArpPathHelper::Install(const std::string& nodeName, const NetDeviceContainer& ports) const
{
    const auto node = Names::Find<Node>(nodeName);
    NS_ABORT_MSG_UNLESS(node, "no node has the name " << nodeName);
    return Install(node, ports);
}

int64_t
ArpPathHelper::AssignStreams(const NetDeviceContainer& switches, int64_t stream)
{
    int64_t used = 0;
    for (uint32_t index = 0; index < switches.GetN(); index++)
    {
        if (const auto device = DynamicCast<ArpPathNetDevice>(switches.Get(index)))
        {
            used += device->AssignStreams(stream + used);
        }
    }
    return used;
}

} // namespace ns3

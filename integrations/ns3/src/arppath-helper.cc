#include "ns3/arppath-helper.h"

#include "ns3/arp-cache.h"
#include "ns3/arp-header.h"
#include "ns3/arp-l3-protocol.h"
#include "ns3/ipv4-interface.h"
#include "ns3/ipv4-l3-protocol.h"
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

static void
NoteAsker(Ptr<NetDevice> device,
          Ptr<const Packet> packet,
          uint16_t protocol,
          const Address& source,
          const Address& destination,
          NetDevice::PacketType type)
{
    ArpHeader arp;
    const auto ip = device->GetNode()->GetObject<Ipv4L3Protocol>();
    const int32_t interface = ip ? ip->GetInterfaceForDevice(device) : -1;
    if (interface < 0 || packet->PeekHeader(arp) == 0 || !arp.IsRequest() ||
        ip->GetInterfaceForAddress(arp.GetDestinationIpv4Address()) != interface)
    {
        return;
    }
    const auto cache = ip->GetInterface(interface)->GetArpCache();
    ArpCache::Entry* entry = cache->Lookup(arp.GetSourceIpv4Address());
    entry = entry != nullptr ? entry : cache->Add(arp.GetSourceIpv4Address());
    if (entry->IsAlive())
    {
        entry->SetMacAddress(arp.GetSourceHardwareAddress());
        entry->UpdateSeen();
    }
}

void
ArpPathHelper::LearnFromRequests(const NodeContainer& hosts)
{
    std::for_each(hosts.Begin(), hosts.End(), [](const auto& host) {
        host->RegisterProtocolHandler(
            MakeCallback(&NoteAsker), ArpL3Protocol::PROT_NUMBER, nullptr);
    });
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

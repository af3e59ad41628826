#include "ns3/full-duplex-helper.h"

namespace ns3
{

void
FullDuplexHelper::SetDeviceAttribute(const std::string& name, const AttributeValue& value)
{
    m_device.Set(name, value);
}

void
FullDuplexHelper::SetChannelAttribute(const std::string& name, const AttributeValue& value)
{
    m_channel.Set(name, value);
}

void
FullDuplexHelper::SetQueueAttribute(const std::string& name, const AttributeValue& value)
{
    m_queue.Set(name, value);
}

NetDeviceContainer
FullDuplexHelper::Install(Ptr<Node> a, Ptr<Node> b) const
{
    const auto channel = m_channel.Create<FullDuplexChannel>();
    NetDeviceContainer devices;
    for (const auto& node : {a, b})
    {
        NS_ABORT_MSG_UNLESS(node, "a link needs a node at each end");
        const auto device = m_device.Create<FullDuplexNetDevice>();
        device->SetAddress(Mac48Address::Allocate());
        device->Attach(channel, m_queue.Create<Queue<Packet>>());
        node->AddDevice(device);
        devices.Add(device);
    }
    return devices;
}

void
FullDuplexHelper::SetUp(Ptr<NetDevice> device, bool isUp)
{
    const auto channel = DynamicCast<FullDuplexChannel>(device->GetChannel());
    NS_ABORT_MSG_UNLESS(channel, "only a FullDuplexNetDevice's link can be cut");
    channel->SetUp(isUp);
}

void
FullDuplexHelper::EnablePcapInternal(std::string prefix,
                                     Ptr<NetDevice> device,
                                     bool promiscuous,
                                     bool isFilename)
{
    if (const auto ours = DynamicCast<FullDuplexNetDevice>(device))
    {
        PcapHelper pcap;
        const std::string name = isFilename ? prefix : pcap.GetFilenameFromDevice(prefix, device);
        pcap.HookDefaultSink<FullDuplexNetDevice>(
            ours, "Sniffer", pcap.CreateFile(name, std::ios::out, PcapHelper::DLT_EN10MB));
    }
}

} // namespace ns3

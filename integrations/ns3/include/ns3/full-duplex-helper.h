#ifndef FULL_DUPLEX_HELPER_H
#define FULL_DUPLEX_HELPER_H

#include "ns3/full-duplex-net-device.h"
#include "ns3/object-factory.h"
#include "ns3/trace-helper.h"

namespace ns3
{

/** Makes full-duplex Ethernet links. It is used like PointToPointHelper. */
class FullDuplexHelper : public PcapHelperForDevice
{
  public:
    void SetDeviceAttribute(const std::string& name, const AttributeValue& value);
    void SetChannelAttribute(const std::string& name, const AttributeValue& value);
    /** For the drop-tail queue at each end, whose MaxSize is 100 frames by default. */
    void SetQueueAttribute(const std::string& name, const AttributeValue& value);

    /** Gives the device on each node. */
    NetDeviceContainer Install(Ptr<Node> a, Ptr<Node> b) const;

    /** Cuts or restores the link that a device is on. Pass it to Simulator::Schedule. */
    static void SetUp(Ptr<NetDevice> device, bool isUp);

  private:
    void EnablePcapInternal(std::string prefix,
                            Ptr<NetDevice> device,
                            bool promiscuous,
                            bool isFilename) override;

    ObjectFactory m_device{FullDuplexNetDevice::GetTypeId().GetName()};
    ObjectFactory m_channel{FullDuplexChannel::GetTypeId().GetName()};
    ObjectFactory m_queue{"ns3::DropTailQueue<Packet>"};
};

} // namespace ns3

#endif

#ifndef FULL_DUPLEX_NET_DEVICE_H
#define FULL_DUPLEX_NET_DEVICE_H

#include "ns3/channel.h"
#include "ns3/data-rate.h"
#include "ns3/ethernet-device-base.h"
#include "ns3/nstime.h"
#include "ns3/queue.h"

#include <vector>

namespace ns3
{

class FullDuplexNetDevice;

/** A cable between two devices. */
class FullDuplexChannel : public Channel
{
  public:
    static TypeId GetTypeId();

    /** Cuts or restores it. Both ends notice at once, and the frames on it are lost. */
    void SetUp(bool isUp);

    std::size_t GetNDevices() const override;
    Ptr<NetDevice> GetDevice(std::size_t index) const override;

  protected:
    void DoDispose() override;

  private:
    friend class FullDuplexNetDevice;

    std::vector<Ptr<FullDuplexNetDevice>> m_ends;
    Time m_delay;
    uint64_t m_changes{0};
};

/**
 * A full-duplex Ethernet port. ns-3's CSMA device is half duplex, and its point-to-point device
 * has no addresses in its frames.
 */
class FullDuplexNetDevice : public EthernetDeviceBase
{
  public:
    static TypeId GetTypeId();

    void Attach(Ptr<FullDuplexChannel> channel, Ptr<Queue<Packet>> queue);

    Ptr<Channel> GetChannel() const override;
    bool SendFrom(Ptr<Packet> packet,
                  const Address& source,
                  const Address& destination,
                  uint16_t protocol) override;

  protected:
    void DoDispose() override;

  private:
    friend class FullDuplexChannel;

    void TransmitNext();
    void Receive(Ptr<const Packet> frame, uint64_t changes);

    Ptr<FullDuplexChannel> m_channel;
    Ptr<Queue<Packet>> m_queue;
    DataRate m_rate;
    bool m_isBusy{false};
    TracedCallback<Ptr<const Packet>> m_transmitTrace;
    TracedCallback<Ptr<const Packet>> m_snifferTrace;
};

} // namespace ns3

#endif

#ifndef ETHERNET_DEVICE_BASE_H
#define ETHERNET_DEVICE_BASE_H

#include "ns3/mac48-address.h"
#include "ns3/net-device.h"
#include "ns3/node.h"
#include "ns3/traced-callback.h"

namespace ns3
{

/** What any device with Ethernet addresses and frames has to say to ns-3. */
class EthernetDeviceBase : public NetDevice
{
  public:
    static TypeId GetTypeId();

    /** A copy of a payload, with an Ethernet header. */
    static Ptr<Packet> Encapsulate(Ptr<const Packet> payload,
                                   const Address& source,
                                   const Address& destination,
                                   uint16_t protocol);

    void SetIfIndex(uint32_t index) override;
    uint32_t GetIfIndex() const override;
    void SetAddress(Address address) override;
    Address GetAddress() const override;
    bool SetMtu(uint16_t mtu) override;
    uint16_t GetMtu() const override;
    void SetNode(Ptr<Node> node) override;
    Ptr<Node> GetNode() const override;
    bool IsLinkUp() const override;
    void AddLinkChangeCallback(Callback<void> callback) override;
    bool IsBroadcast() const override;
    Address GetBroadcast() const override;
    bool IsMulticast() const override;
    Address GetMulticast(Ipv4Address group) const override;
    Address GetMulticast(Ipv6Address group) const override;
    bool IsBridge() const override;
    bool IsPointToPoint() const override;
    bool NeedsArp() const override;
    bool SupportsSendFrom() const override;
    bool Send(Ptr<Packet> packet, const Address& destination, uint16_t protocol) override;
    void SetReceiveCallback(ReceiveCallback callback) override;
    void SetPromiscReceiveCallback(PromiscReceiveCallback callback) override;

  protected:
    void DoDispose() override;
    /** Hands a frame to the node's protocols. */
    void PassUp(Ptr<const Packet> frame);
    void SetCarrier(bool isUp);

  private:
    Ptr<Node> m_node;
    uint32_t m_ifIndex{0};
    uint16_t m_mtu{1500};
    bool m_isUp{true};
    Mac48Address m_address;
    ReceiveCallback m_receive;
    PromiscReceiveCallback m_promiscReceive;
    TracedCallback<> m_linkChange;
};

} // namespace ns3

#endif

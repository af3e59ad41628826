#include "ns3/ethernet-device-base.h"

#include "ns3/ethernet-header.h"
#include "ns3/uinteger.h"

namespace ns3
{

NS_OBJECT_ENSURE_REGISTERED(EthernetDeviceBase);

TypeId
EthernetDeviceBase::GetTypeId()
{
    static TypeId tid = TypeId("ns3::EthernetDeviceBase")
                            .SetParent<NetDevice>()
                            .SetGroupName("ArpPath")
                            .AddAttribute("Mtu",
                                          "The longest payload that the node's own protocols send",
                                          UintegerValue(1500),
                                          MakeUintegerAccessor(&EthernetDeviceBase::m_mtu),
                                          MakeUintegerChecker<uint16_t>(1280, 65000));
    return tid;
}

Ptr<Packet>
EthernetDeviceBase::Encapsulate(Ptr<const Packet> payload,
                                const Address& source,
                                const Address& destination,
                                uint16_t protocol)
{
    EthernetHeader header(false);
    header.SetSource(Mac48Address::ConvertFrom(source));
    header.SetDestination(Mac48Address::ConvertFrom(destination));
    header.SetLengthType(protocol);
    Ptr<Packet> frame = payload->Copy();
    frame->AddHeader(header);
    return frame;
}

void
EthernetDeviceBase::PassUp(Ptr<const Packet> frame)
{
    EthernetHeader header(false);
    Ptr<Packet> payload = frame->Copy();
    payload->RemoveHeader(header);
    const Mac48Address to = header.GetDestination();
    PacketType type = to == m_address ? PACKET_HOST : PACKET_OTHERHOST;
    if (to.IsGroup())
    {
        type = to.IsBroadcast() ? PACKET_BROADCAST : PACKET_MULTICAST;
    }
    if (!m_promiscReceive.IsNull())
    {
        m_promiscReceive(this, payload, header.GetLengthType(), header.GetSource(), to, type);
    }
    if (type != PACKET_OTHERHOST)
    {
        m_receive(this, payload, header.GetLengthType(), header.GetSource());
    }
}

void
EthernetDeviceBase::SetCarrier(bool isUp)
{
    if (isUp != m_isUp)
    {
        m_isUp = isUp;
        m_linkChange();
    }
}

void
EthernetDeviceBase::DoDispose()
{
    m_node = nullptr;
    m_receive.Nullify();
    m_promiscReceive.Nullify();
    NetDevice::DoDispose();
}

void
EthernetDeviceBase::SetIfIndex(uint32_t index)
{
    m_ifIndex = index;
}

uint32_t
EthernetDeviceBase::GetIfIndex() const
{
    return m_ifIndex;
}

void
EthernetDeviceBase::SetAddress(Address address)
{
    m_address = Mac48Address::ConvertFrom(address);
}

Address
EthernetDeviceBase::GetAddress() const
{
    return m_address;
}

bool
EthernetDeviceBase::SetMtu(uint16_t mtu)
{
    m_mtu = mtu;
    return true;
}

uint16_t
EthernetDeviceBase::GetMtu() const
{
    return m_mtu;
}

void
EthernetDeviceBase::SetNode(Ptr<Node> node)
{
    m_node = node;
}

Ptr<Node>
EthernetDeviceBase::GetNode() const
{
    return m_node;
}

bool
EthernetDeviceBase::IsLinkUp() const
{
    return m_isUp;
}

void
EthernetDeviceBase::AddLinkChangeCallback(Callback<void> callback)
{
    m_linkChange.ConnectWithoutContext(callback);
}

bool
EthernetDeviceBase::IsBroadcast() const
{
    return true;
}

Address
EthernetDeviceBase::GetBroadcast() const
{
    return Mac48Address::GetBroadcast();
}

bool
EthernetDeviceBase::IsMulticast() const
{
    return true;
}

Address
EthernetDeviceBase::GetMulticast(Ipv4Address group) const
{
    return Mac48Address::GetMulticast(group);
}

Address
EthernetDeviceBase::GetMulticast(Ipv6Address group) const
{
    return Mac48Address::GetMulticast(group);
}

bool
EthernetDeviceBase::IsBridge() const
{
    // ns-3 takes whatever says yes for a BridgeNetDevice.
    return false;
}

bool
EthernetDeviceBase::IsPointToPoint() const
{
    return false;
}

bool
EthernetDeviceBase::NeedsArp() const
{
    return true;
}

bool
EthernetDeviceBase::SupportsSendFrom() const
{
    return true;
}

bool
EthernetDeviceBase::Send(Ptr<Packet> packet, const Address& destination, uint16_t protocol)
{
    return SendFrom(packet, m_address, destination, protocol);
}

void
EthernetDeviceBase::SetReceiveCallback(ReceiveCallback callback)
{
    m_receive = callback;
}

void
EthernetDeviceBase::SetPromiscReceiveCallback(PromiscReceiveCallback callback)
{
    m_promiscReceive = callback;
}

} // namespace ns3

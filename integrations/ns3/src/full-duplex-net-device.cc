#include "ns3/full-duplex-net-device.h"

#include "ns3/pointer.h"
#include "ns3/simulator.h"

namespace ns3
{

NS_OBJECT_ENSURE_REGISTERED(FullDuplexChannel);
NS_OBJECT_ENSURE_REGISTERED(FullDuplexNetDevice);

static constexpr uint32_t SHORTEST_FRAME = 60;
/** The preamble, the FCS and the gap. */
static constexpr uint32_t OVERHEAD = 24;

TypeId
FullDuplexChannel::GetTypeId()
{
    static TypeId tid = TypeId("ns3::FullDuplexChannel")
                            .SetParent<Channel>()
                            .SetGroupName("ArpPath")
                            .AddConstructor<FullDuplexChannel>()
                            .AddAttribute("Delay",
                                          "The propagation delay",
                                          TimeValue(Seconds(0)),
                                          MakeTimeAccessor(&FullDuplexChannel::m_delay),
                                          MakeTimeChecker(Seconds(0)));
    return tid;
}

void
FullDuplexChannel::SetUp(bool isUp)
{
    m_changes += isUp != m_ends.at(0)->IsLinkUp() ? 1 : 0;
    for (const auto& end : m_ends)
    {
        if (!isUp)
        {
            end->m_queue->Flush();
        }
        end->SetCarrier(isUp);
    }
}

std::size_t
FullDuplexChannel::GetNDevices() const
{
    return m_ends.size();
}

Ptr<NetDevice>
FullDuplexChannel::GetDevice(std::size_t index) const
{
    return m_ends.at(index);
}

void
FullDuplexChannel::DoDispose()
{
    m_ends.clear();
    Channel::DoDispose();
}

TypeId
FullDuplexNetDevice::GetTypeId()
{
    using Self = FullDuplexNetDevice;
    static TypeId tid = TypeId("ns3::FullDuplexNetDevice")
                            .SetParent<EthernetDeviceBase>()
                            .SetGroupName("ArpPath")
                            .AddConstructor<Self>()
                            .AddAttribute("DataRate",
                                          "How fast it sends",
                                          DataRateValue(DataRate("1Gbps")),
                                          MakeDataRateAccessor(&Self::m_rate),
                                          MakeDataRateChecker())
                            .AddAttribute("TxQueue",
                                          "The frames that wait to be sent",
                                          PointerValue(),
                                          MakePointerAccessor(&Self::m_queue),
                                          MakePointerChecker<Queue<Packet>>())
                            .AddTraceSource("PhyTxBegin",
                                            "A frame enters the cable",
                                            MakeTraceSourceAccessor(&Self::m_transmitTrace),
                                            "ns3::Packet::TracedCallback")
                            .AddTraceSource("Sniffer",
                                            "A frame enters or leaves the cable",
                                            MakeTraceSourceAccessor(&Self::m_snifferTrace),
                                            "ns3::Packet::TracedCallback");
    return tid;
}

void
FullDuplexNetDevice::Attach(Ptr<FullDuplexChannel> channel, Ptr<Queue<Packet>> queue)
{
    NS_ABORT_MSG_IF(m_rate.GetBitRate() == 0, "the DataRate of a link must be above 0");
    NS_ABORT_MSG_IF(channel->m_ends.size() == 2, "a FullDuplexChannel has two ends");
    m_channel = channel;
    m_queue = queue;
    channel->m_ends.emplace_back(this);
}

Ptr<Channel>
FullDuplexNetDevice::GetChannel() const
{
    return m_channel;
}

bool
FullDuplexNetDevice::SendFrom(Ptr<Packet> packet,
                              const Address& source,
                              const Address& destination,
                              uint16_t protocol)
{
    Ptr<Packet> frame = Encapsulate(packet, source, destination, protocol);
    if (const uint32_t size = frame->GetSize(); size < SHORTEST_FRAME)
    {
        // AddPaddingAtEnd would leave the bytes unset, and runs would differ.
        const uint8_t zeros[SHORTEST_FRAME] = {};
        frame->AddAtEnd(Create<Packet>(zeros, SHORTEST_FRAME - size));
    }
    const bool isQueued = IsLinkUp() && m_queue->Enqueue(frame);
    if (isQueued && !m_isBusy)
    {
        TransmitNext();
    }
    return isQueued;
}

void
FullDuplexNetDevice::TransmitNext()
{
    m_isBusy = !m_queue->IsEmpty();
    if (!m_isBusy)
    {
        return;
    }
    const Ptr<const Packet> frame = m_queue->Dequeue();
    m_transmitTrace(frame);
    m_snifferTrace(frame);
    const Time time = m_rate.CalculateBytesTxTime(frame->GetSize() + OVERHEAD);
    const auto& far = m_channel->m_ends.at(m_channel->m_ends[0] == this ? 1 : 0);
    Simulator::Schedule(time, &FullDuplexNetDevice::TransmitNext, this);
    Simulator::ScheduleWithContext(far->GetNode()->GetId(),
                                   time + m_channel->m_delay,
                                   &FullDuplexNetDevice::Receive,
                                   far,
                                   frame,
                                   m_channel->m_changes);
}

void
FullDuplexNetDevice::Receive(Ptr<const Packet> frame, uint64_t changes)
{
    if (changes == m_channel->m_changes)
    {
        m_snifferTrace(frame);
        PassUp(frame);
    }
}

void
FullDuplexNetDevice::DoDispose()
{
    m_channel = nullptr;
    m_queue = nullptr;
    EthernetDeviceBase::DoDispose();
}

} // namespace ns3

#include "ns3/arppath-net-device.h"

#include "arppath.h"
#include "packets.h"

#include "ns3/boolean.h"
#include "ns3/channel.h"
#include "ns3/data-rate.h"
#include "ns3/pointer.h"
#include "ns3/simulator.h"
#include "ns3/string.h"
#include "ns3/uinteger.h"

#include <algorithm>
#include <fstream>
#include <iterator>
#include <memory>
#include <sstream>
#include <utility>

namespace ns3
{

NS_OBJECT_ENSURE_REGISTERED(ArpPathNetDevice);

static constexpr uint32_t HEADER_LEN = 14;

static uint64_t
Nanos(const Time& time = Simulator::Now())
{
    return std::max<int64_t>(time.GetNanoSeconds(), 0);
}

static Mac48Address
MacAt(const uint8_t* bytes)
{
    Mac48Address address;
    address.CopyFrom(bytes);
    return address;
}

static std::string
ReadFile(const std::string& path)
{
    std::ifstream file(path, std::ios::binary);
    NS_ABORT_MSG_UNLESS(file, "cannot read " << path);
    std::ostringstream bytes;
    bytes << file.rdbuf();
    return bytes.str();
}

static std::vector<std::string>
WordsOf(const uint8_t* text, size_t len)
{
    std::istringstream words(std::string(text, text + len));
    return {std::istream_iterator<std::string>(words), {}};
}

TypeId
ArpPathNetDevice::GetTypeId()
{
    using Self = ArpPathNetDevice;
    static TypeId tid =
        TypeId("ns3::ArpPathNetDevice")
            .SetParent<EthernetDeviceBase>()
            .SetGroupName("ArpPath")
            .AddConstructor<Self>()
            .AddAttribute("LockTime",
                          "How long a flood holds its source on one port",
                          TimeValue(Seconds(1)),
                          MakeTimeAccessor(&Self::m_lockTime),
                          MakeTimeChecker())
            .AddAttribute("LearnTime",
                          "How long a confirmed path lasts unused",
                          TimeValue(Seconds(300)),
                          MakeTimeAccessor(&Self::m_learnTime),
                          MakeTimeChecker())
            .AddAttribute("HelloInterval",
                          "The time between Hellos",
                          TimeValue(MilliSeconds(100)),
                          MakeTimeAccessor(&Self::m_helloInterval),
                          MakeTimeChecker())
            .AddAttribute("TableSize",
                          "How many addresses the table holds",
                          UintegerValue(8192),
                          MakeUintegerAccessor(&Self::m_tableSize),
                          MakeUintegerChecker<uint32_t>())
            .AddAttribute("DeviceId",
                          "The switch's number, or 0 for one more than its node's id",
                          UintegerValue(0),
                          MakeUintegerAccessor(&Self::m_deviceId),
                          MakeUintegerChecker<uint64_t>())
            .AddAttribute("Proxy",
                          "Whether it answers ARP and Neighbour Solicitations",
                          BooleanValue(false),
                          MakeBooleanAccessor(&Self::m_isProxy),
                          MakeBooleanChecker())
            .AddAttribute("Multipath",
                          "Whether it spreads flows over all the paths with the fewest links",
                          BooleanValue(false),
                          MakeBooleanAccessor(&Self::m_hasMultipath),
                          MakeBooleanChecker())
            .AddAttribute("P4Program",
                          "The file of a P4 program to run, as p4c writes it for BMv2",
                          StringValue(""),
                          MakeStringAccessor(&Self::m_p4Program),
                          MakeStringChecker())
            .AddAttribute("P4Commands",
                          "A file of commands for simple_switch_CLI, which fill its tables",
                          StringValue(""),
                          MakeStringAccessor(&Self::m_p4Commands),
                          MakeStringChecker())
            .AddTraceSource("Drop",
                            "A frame is dropped, with its port and the reason",
                            MakeTraceSourceAccessor(&Self::m_dropTrace),
                            "ns3::ArpPathNetDevice::DropTracedCallback");
    return tid;
}

int64_t
ArpPathNetDevice::Check(int64_t result) const
{
    NS_ABORT_MSG_IF(result < 0,
                    "arppath on node " << GetNode()->GetId() << ": " << arppath_error());
    return result;
}

// Attributes and streams may be set until the simulation starts, but a bad port or rule should stop
// the scenario where it is given. So changes go to a trial switch first, and are repeated on the
// real one.

int64_t
ArpPathNetDevice::Handle()
{
    NS_ABORT_MSG_UNLESS(GetNode(), "add an ArpPathNetDevice to its node before using it");
    if (m_handle == 0)
    {
        Start(0);
    }
    return m_handle;
}

int64_t
ArpPathNetDevice::Configure(const std::function<int64_t()>& change)
{
    const int64_t result = Check(change());
    if (m_isRunning)
    {
        TakeEvents();
    }
    else
    {
        m_setup.push_back(change);
    }
    return result;
}

void
ArpPathNetDevice::Start(uint64_t seed)
{
    const arppath_config config{ARPPATH_VERSION,
                                m_tableSize,
                                m_deviceId != 0 ? m_deviceId : GetNode()->GetId() + 1,
                                seed,
                                Nanos(m_lockTime),
                                Nanos(m_learnTime),
                                Nanos(m_helloInterval),
                                m_isProxy};
    arppath_free(m_handle);
    m_handle = Check(arppath_new(&config, Nanos()));
    Check(arppath_set_multipath(m_handle, Nanos(), m_hasMultipath));
    if (!m_p4Program.empty() || !m_p4Commands.empty())
    {
        LoadP4();
    }
}

void
ArpPathNetDevice::LoadP4() const
{
    NS_ABORT_MSG_IF(m_p4Program.empty(), "P4Commands needs P4Program");
    const std::string json = ReadFile(m_p4Program);
    const std::string commands = m_p4Commands.empty() ? "" : ReadFile(m_p4Commands);
    Check(arppath_load_p4(
        m_handle, Nanos(), json.data(), json.size(), commands.data(), commands.size()));
}

void
ArpPathNetDevice::DoInitialize()
{
    const uint64_t high = m_random->GetInteger(0, UINT32_MAX - 1);
    Start(high << 32 | m_random->GetInteger(0, UINT32_MAX - 1));
    m_isRunning = true;
    Check(OpenPort(LOCAL_PORT, GetAddress(), ""));
    for (const auto& change : std::exchange(m_setup, {}))
    {
        Check(change());
    }
    // The ports may not have started yet.
    m_tick = Simulator::ScheduleNow(&ArpPathNetDevice::Tick, this);
    EthernetDeviceBase::DoInitialize();
}

void
ArpPathNetDevice::DoDispose()
{
    arppath_free(m_handle);
    m_isRunning = false;
    m_tick.Cancel();
    m_ports.clear();
    m_packetIn = nullptr;
    m_digest = nullptr;
    EthernetDeviceBase::DoDispose();
}

int64_t
ArpPathNetDevice::OpenPort(uint32_t port, const Address& address, const std::string& networks)
{
    uint8_t mac[6];
    Mac48Address::ConvertFrom(address).CopyTo(mac);
    return arppath_add_port(Handle(), Nanos(), port, mac, networks.c_str());
}

uint32_t
ArpPathNetDevice::AddPort(Ptr<NetDevice> device, const std::string& networks)
{
    const uint32_t port = m_ports.size() + 1;
    NS_ABORT_MSG_IF(port == LOCAL_PORT, "an arppath switch has at most 253 ports");
    NS_ABORT_MSG_UNLESS(device && device->GetNode() == GetNode(),
                        "port " << port << " is not a device of the switch's node");
    NS_ABORT_MSG_UNLESS(
        device->SupportsSendFrom() && Mac48Address::IsMatchingType(device->GetAddress()),
        "port " << port << " is a " << device->GetInstanceTypeId() << ", which cannot be bridged");
    NS_ABORT_MSG_IF(std::ranges::count(m_ports, device) > 0,
                    "port " << port << " is a port already");
    m_ports.push_back(device);
    GetNode()->RegisterProtocolHandler(
        MakeCallback(&ArpPathNetDevice::OnPortFrame, this).Bind(port), 0, device, true);
    device->AddLinkChangeCallback(MakeCallback(&ArpPathNetDevice::OnCarrier, this).Bind(port));
    if (PointerValue queue; device->GetAttributeFailSafe("TxQueue", queue) && queue.GetObject())
    {
        queue.GetObject()->TraceConnectWithoutContext(
            "PacketsInQueue", MakeCallback(&ArpPathNetDevice::OnQueue, this).Bind(port));
    }
    DataRateValue rate(DataRate(0));
    device->GetAttributeFailSafe("DataRate", rate);
    Configure([=, this] {
        Check(OpenPort(port, device->GetAddress(), networks));
        Check(arppath_set_speed(m_handle, Nanos(), port, rate.Get().GetBitRate()));
        return arppath_set_carrier(m_handle, Nanos(), port, device->IsLinkUp());
    });
    return port;
}

uint32_t
ArpPathNetDevice::GetNPorts() const
{
    return m_ports.size();
}

Ptr<NetDevice>
ArpPathNetDevice::GetPort(uint32_t port) const
{
    NS_ABORT_MSG_IF(port == 0 || port > m_ports.size(), "the switch has no port " << port);
    return m_ports[port - 1];
}

uint32_t
ArpPathNetDevice::AddRule(const std::string& words)
{
    return Configure([=, this] { return arppath_add_rule(Handle(), words.c_str()); });
}

void
ArpPathNetDevice::RemoveRule(uint32_t id)
{
    RemoveRule(std::to_string(id));
}

void
ArpPathNetDevice::RemoveRule(const std::string& words)
{
    Configure([=, this] { return arppath_remove_rule(Handle(), words.c_str()); });
}

void
ArpPathNetDevice::SetGroup(uint32_t group, const std::vector<uint32_t>& ports)
{
    Configure([=, this] { return arppath_set_group(Handle(), group, ports.data(), ports.size()); });
}

std::vector<ArpPathNetDevice::Rule>
ArpPathNetDevice::GetRules()
{
    std::vector<arppath_rule> rows(Check(arppath_rules(Handle(), nullptr, 0)));
    std::vector<Rule> rules(Check(arppath_rules(m_handle, rows.data(), rows.size())));
    std::ranges::transform(rows, rules.begin(), [](const arppath_rule& row) {
        return Rule{row.id, row.priority, row.words, row.frames, row.bytes};
    });
    return rules;
}

std::vector<ArpPathNetDevice::Path>
ArpPathNetDevice::GetPaths()
{
    std::vector<arppath_path> rows(Check(arppath_paths(Handle(), Nanos(), nullptr, 0)));
    std::vector<Path> paths(Check(arppath_paths(m_handle, Nanos(), rows.data(), rows.size())));
    std::ranges::transform(rows, paths.begin(), [](const arppath_path& row) {
        return Path{MacAt(row.mac), row.vlan, row.port, row.is_confirmed != 0};
    });
    return paths;
}

std::string
ArpPathNetDevice::P4Command(const std::string& line)
{
    const auto answer = std::make_shared<std::string>();
    Configure([=, this] {
        const char* text = "";
        const int64_t result = arppath_p4_command(Handle(), Nanos(), line.c_str(), &text);
        *answer = text;
        return result;
    });
    return *answer;
}

void
ArpPathNetDevice::SetDigestCallback(DigestCallback callback)
{
    m_digest = std::move(callback);
}

void
ArpPathNetDevice::SetPacketInCallback(PacketInCallback callback)
{
    m_packetIn = std::move(callback);
}

void
ArpPathNetDevice::PacketOut(Ptr<const Packet> frame, uint32_t port)
{
    const auto bytes = arppath::BytesOf(frame);
    Initialize();
    Check(port == CPU_PORT
              ? arppath_p4_packet_out(m_handle, Nanos(), bytes.data(), bytes.size())
              : arppath_packet_out(m_handle, Nanos(), port, bytes.data(), bytes.size()));
    TakeEvents(frame, bytes);
}

int64_t
ArpPathNetDevice::AssignStreams(int64_t stream)
{
    m_random->SetStream(stream);
    return 1;
}

Ptr<Channel>
ArpPathNetDevice::GetChannel() const
{
    return nullptr;
}

bool
ArpPathNetDevice::SendFrom(Ptr<Packet> packet,
                           const Address& source,
                           const Address& destination,
                           uint16_t protocol)
{
    Simulator::ScheduleNow(&ArpPathNetDevice::Receive,
                           this,
                           LOCAL_PORT,
                           Encapsulate(packet, source, destination, protocol));
    return true;
}

void
ArpPathNetDevice::OnQueue(uint32_t port, uint32_t before, uint32_t frames) const
{
    if (m_isRunning && !m_p4Program.empty())
    {
        Check(arppath_p4_set_queue_depth(m_handle, port, frames));
    }
}

void
ArpPathNetDevice::OnCarrier(uint32_t port)
{
    if (m_isRunning)
    {
        Check(arppath_set_carrier(m_handle, Nanos(), port, GetPort(port)->IsLinkUp()));
        TakeEvents();
    }
}

void
ArpPathNetDevice::OnPortFrame(uint32_t port,
                              Ptr<NetDevice> device,
                              Ptr<const Packet> payload,
                              uint16_t protocol,
                              const Address& source,
                              const Address& destination,
                              PacketType type)
{
    Receive(port, Encapsulate(payload, source, destination, protocol));
}

void
ArpPathNetDevice::Receive(uint32_t port, Ptr<const Packet> frame)
{
    const auto bytes = arppath::BytesOf(frame);
    if (Check(arppath_receive(m_handle, Nanos(), port, bytes.data(), bytes.size())) != 0)
    {
        arppath::Remember(frame, bytes);
    }
    TakeEvents(frame, bytes);
}

void
ArpPathNetDevice::Tick()
{
    Check(arppath_tick(m_handle, Nanos()));
    TakeEvents();
}

void
ArpPathNetDevice::TakeEvents(Ptr<const Packet> cause, const std::vector<uint8_t>& bytes)
{
    for (arppath_event event{}; Check(arppath_next_event(m_handle, &event)) != 0;)
    {
        if (event.kind == ARPPATH_DIGEST)
        {
            if (m_digest)
            {
                m_digest(event.reason, WordsOf(event.frame, event.len));
            }
            continue;
        }
        const auto frame = arppath::PacketOf({event.frame, event.len}, cause, bytes);
        if (event.kind == ARPPATH_SEND)
        {
            Transmit(event.port, frame);
        }
        else if (event.kind == ARPPATH_PACKET_IN && m_packetIn)
        {
            m_packetIn(frame, event.port);
        }
        else
        {
            m_dropTrace(
                frame, event.port, event.kind == ARPPATH_DROP ? event.reason : "no_controller");
        }
    }
    const Time wait =
        std::max(NanoSeconds(Check(arppath_deadline(m_handle))) - Simulator::Now(), TimeStep(1));
    if (m_tick.IsExpired() || wait < Simulator::GetDelayLeft(m_tick))
    {
        m_tick.Cancel();
        m_tick = Simulator::Schedule(wait, &ArpPathNetDevice::Tick, this);
    }
}

void
ArpPathNetDevice::Transmit(uint32_t port, Ptr<const Packet> frame)
{
    if (port == LOCAL_PORT)
    {
        // The cause may be an event of no node's, such as a scenario's cut.
        Simulator::ScheduleWithContext(
            GetNode()->GetId(), Time(), &ArpPathNetDevice::PassUp, this, frame);
        return;
    }
    uint8_t header[HEADER_LEN];
    frame->CopyData(header, HEADER_LEN);
    const Ptr<Packet> payload = frame->Copy();
    payload->RemoveAtStart(HEADER_LEN);
    if (!GetPort(port)->SendFrom(
            payload, MacAt(header + 6), MacAt(header), header[12] << 8 | header[13]))
    {
        m_dropTrace(frame, port, "send_failed");
    }
}

} // namespace ns3

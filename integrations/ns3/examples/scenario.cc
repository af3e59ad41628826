// Runs a network that a file describes, a statement on each line. Times are nanoseconds,
// and rates bits a second. Switches, hosts, links and flows are each numbered from 0.
//
//   switch arppath|multipath|bridge
//   host SWITCH MAC RATE DELAY
//   link SWITCH SWITCH RATE DELAY       a switch's ports are numbered from 1, in this order
//   group SWITCH GROUP PORT...
//   rule SWITCH WORDS...
//   tcp HOST HOST START BYTES
//   udp HOST HOST START BYTES COUNT INTERVAL
//   warm                                each pair of the hosts so far talks once, in the first 10 s
//   run END
//
// It then prints "flow BYTES LAST_ARRIVAL LEAST_DELAY" for each flow, and "link BYTES BYTES" for
// each link.

#include "ns3/arppath-module.h"
#include "ns3/boolean.h"
#include "ns3/bridge-helper.h"
#include "ns3/bulk-send-helper.h"
#include "ns3/command-line.h"
#include "ns3/config.h"
#include "ns3/inet-socket-address.h"
#include "ns3/internet-stack-helper.h"
#include "ns3/ipv4-address-helper.h"
#include "ns3/packet-sink-helper.h"
#include "ns3/seq-ts-header.h"
#include "ns3/string.h"
#include "ns3/udp-client-server-helper.h"
#include "ns3/uinteger.h"

#include <deque>
#include <fstream>
#include <iostream>
#include <map>
#include <regex>
#include <sstream>

using namespace ns3;

namespace
{

/** The words of one statement. */
class Statement
{
  public:
    Statement(const std::string& text, uint32_t number)
        : m_words(text),
          m_number(number)
    {
    }

    template <typename T = int64_t>
    T Next(const char* name)
    {
        T value{};
        Require(m_words >> value && (m_words.eof() || std::isspace(m_words.peek()) != 0), name);
        if constexpr (std::is_integral_v<T>)
        {
            Require(value >= 0, name);
        }
        return value;
    }

    template <typename List>
    auto& Pick(List& list, const char* name)
    {
        const auto index = static_cast<std::size_t>(Next(name));
        Require(index < list.size(), name);
        return list[index];
    }

    bool HasMore()
    {
        return !(m_words >> std::ws).eof();
    }

    std::string Rest()
    {
        return {std::istreambuf_iterator<char>(m_words), {}};
    }

    void Require(bool holds, const char* name) const
    {
        NS_ABORT_MSG_UNLESS(holds, "line " << m_number << ": " << name << " is missing or wrong");
    }

  private:
    std::istringstream m_words;
    uint32_t m_number;
};

class Scenario
{
  public:
    explicit Scenario(bool learnsFromRequests)
        : m_learnsFromRequests(learnsFromRequests)
    {
    }

    void Read(Statement& line)
    {
        static const std::map<std::string, void (Scenario::*)(Statement&)> verbs{
            {"switch", &Scenario::AddSwitch},
            {"host", &Scenario::AddHost},
            {"link", &Scenario::AddLink},
            {"group", &Scenario::AddGroup},
            {"rule", &Scenario::AddRule},
            {"tcp", &Scenario::AddTcp},
            {"udp", &Scenario::AddUdp},
            {"warm", &Scenario::Warm},
            {"run", &Scenario::Run}};
        const auto verb = verbs.find(line.Next<std::string>("the statement"));
        line.Require(verb != verbs.end() && !m_hasRun, "the statement");
        (this->*verb->second)(line);
    }

    bool HasRun() const
    {
        return m_hasRun;
    }

  private:
    struct Switch
    {
        Ptr<Node> node;
        /** Null for a bridge. */
        Ptr<ArpPathNetDevice> device;
        NetDeviceContainer ports;
    };

    struct Host
    {
        Ptr<Node> node;
        Ipv4Address address;
        uint16_t lastPort;
    };

    struct Flow
    {
        uint64_t bytes{0};
        Time lastArrival;
        Time leastDelay{Time::Max()};
    };

    void AddSwitch(Statement& line)
    {
        const auto kind = line.Next<std::string>("the kind");
        line.Require(kind == "arppath" || kind == "multipath" || kind == "bridge", "the kind");
        const auto node = CreateObject<Node>();
        const auto device = kind == "bridge" ? nullptr : ArpPathHelper().Install(node, {}).Get(0);
        if (kind == "multipath")
        {
            device->SetAttribute("Multipath", BooleanValue(true));
        }
        m_switches.push_back({node, DynamicCast<ArpPathNetDevice>(device), {}});
    }

    static NetDeviceContainer Connect(Statement& line, Switch& near, Ptr<Node> far)
    {
        FullDuplexHelper link;
        link.SetDeviceAttribute("DataRate", DataRateValue(line.Next("RATE")));
        link.SetChannelAttribute("Delay", TimeValue(NanoSeconds(line.Next("DELAY"))));
        auto ends = link.Install(near.node, far);
        Plug(near, ends.Get(0));
        return ends;
    }

    static void Plug(Switch& into, Ptr<NetDevice> port)
    {
        into.ports.Add(port);
        if (into.device)
        {
            into.device->AddPort(port);
        }
    }

    void AddHost(Statement& line)
    {
        auto& home = line.Pick(m_switches, "SWITCH");
        const auto mac = line.Next<std::string>("MAC");
        static const std::regex shape("([[:xdigit:]]{2}:){5}[[:xdigit:]]{2}");
        line.Require(std::regex_match(mac, shape), "MAC");
        const auto node = CreateObject<Node>();
        const auto card = Connect(line, home, node).Get(1);
        card->SetAddress(Mac48Address(mac.c_str()));
        InternetStackHelper stack;
        stack.SetIpv6StackInstall(false);
        stack.Install(node);
        if (m_learnsFromRequests)
        {
            ArpPathHelper::LearnFromRequests(node);
        }
        m_hosts.push_back({node, m_addresses.Assign(card).GetAddress(0), 0});
    }

    void AddLink(Statement& line)
    {
        auto& near = line.Pick(m_switches, "SWITCH");
        auto& far = line.Pick(m_switches, "SWITCH");
        const auto ends = Connect(line, near, far.node);
        Plug(far, ends.Get(1));
        for (const int side : {0, 1})
        {
            uint64_t& bytes = m_loads.emplace_back();
            ends.Get(side)->TraceConnectWithoutContext(
                "PhyTxBegin", Callback<void, Ptr<const Packet>>([&bytes](Ptr<const Packet> frame) {
                    bytes += frame->GetSize();
                }));
        }
    }

    Ptr<ArpPathNetDevice> PickDevice(Statement& line)
    {
        auto device = line.Pick(m_switches, "SWITCH").device;
        line.Require(static_cast<bool>(device), "an arppath SWITCH");
        return device;
    }

    void AddGroup(Statement& line)
    {
        const auto device = PickDevice(line);
        const auto group = line.Next("GROUP");
        std::vector<uint32_t> ports;
        while (line.HasMore())
        {
            ports.push_back(line.Next("PORT"));
        }
        device->SetGroup(group, ports);
    }

    void AddRule(Statement& line)
    {
        PickDevice(line)->AddRule(line.Rest());
    }

    /** Gives the address that a new flow goes to. */
    InetSocketAddress Listen(Host& host, const std::string& factory, bool hasTimes)
    {
        Flow& flow = m_flows.emplace_back();
        const InetSocketAddress address(host.address, ++host.lastPort);
        const auto onData = [&flow, hasTimes](Ptr<const Packet> data, const Address&) {
            flow.bytes += data->GetSize();
            flow.lastArrival = Simulator::Now();
            if (SeqTsHeader header; hasTimes && data->PeekHeader(header) > 0)
            {
                flow.leastDelay = std::min(flow.leastDelay, Simulator::Now() - header.GetTs());
            }
        };
        PacketSinkHelper(factory, address)
            .Install(host.node)
            .Get(0)
            ->TraceConnectWithoutContext("Rx",
                                         Callback<void, Ptr<const Packet>, const Address&>(onData));
        return address;
    }

    void AddTcp(Statement& line)
    {
        const auto from = line.Pick(m_hosts, "HOST").node;
        const std::string factory = "ns3::TcpSocketFactory";
        BulkSendHelper sender(factory, Listen(line.Pick(m_hosts, "HOST"), factory, false));
        sender.SetAttribute("StartTime", TimeValue(NanoSeconds(line.Next("START"))));
        sender.SetAttribute("MaxBytes", UintegerValue(line.Next("BYTES")));
        sender.SetAttribute("SendSize", UintegerValue(14480));
        sender.Install(from);
    }

    void AddUdp(Statement& line)
    {
        const auto from = line.Pick(m_hosts, "HOST").node;
        UdpClientHelper sender(Listen(line.Pick(m_hosts, "HOST"), "ns3::UdpSocketFactory", true));
        sender.SetAttribute("StartTime", TimeValue(NanoSeconds(line.Next("START"))));
        sender.SetAttribute("PacketSize", UintegerValue(line.Next("BYTES")));
        sender.SetAttribute("MaxPackets", UintegerValue(line.Next("COUNT")));
        sender.SetAttribute("Interval", TimeValue(NanoSeconds(line.Next("INTERVAL"))));
        sender.Install(from);
    }

    /** Fills the ARP caches and the tables while the network is idle. */
    void Warm(Statement& line)
    {
        constexpr uint16_t PORT = 65000;
        const auto factory = TypeId::LookupByName("ns3::UdpSocketFactory");
        const auto gap = Seconds(9) / static_cast<int64_t>(m_hosts.size() * m_hosts.size() + 1);
        Time at = MilliSeconds(100);
        for (const auto& from : m_hosts)
        {
            const auto socket = Socket::CreateSocket(from.node, factory);
            socket->Bind(InetSocketAddress(from.address, PORT));
            for (const auto& to : m_hosts)
            {
                const InetSocketAddress address(to.address, PORT);
                Simulator::ScheduleWithContext(from.node->GetId(), at += gap, [=] {
                    socket->SendTo(Create<Packet>(1), 0, address);
                });
            }
        }
    }

    void Run(Statement& line)
    {
        for (const auto& each : m_switches)
        {
            if (!each.device)
            {
                BridgeHelper().Install(each.node, each.ports);
            }
        }
        Simulator::Stop(NanoSeconds(line.Next("END")));
        Simulator::Run();
        for (const auto& [bytes, last, least] : m_flows)
        {
            std::cout << "flow " << bytes << ' ' << last.GetNanoSeconds() << ' '
                      << least.GetNanoSeconds() << '\n';
        }
        for (std::size_t at = 0; at < m_loads.size(); at += 2)
        {
            std::cout << "link " << m_loads[at] << ' ' << m_loads[at + 1] << '\n';
        }
        Simulator::Destroy();
        m_hasRun = true;
    }

    bool m_learnsFromRequests;
    bool m_hasRun{false};
    std::vector<Switch> m_switches;
    std::vector<Host> m_hosts;
    std::deque<Flow> m_flows;
    std::deque<uint64_t> m_loads;
    Ipv4AddressHelper m_addresses{"10.0.0.0", "255.0.0.0"};
};

} // namespace

int
main(int argc, char* argv[])
{
    // As on Linux.
    Config::SetDefault("ns3::TcpSocket::SegmentSize", UintegerValue(1448));
    Config::SetDefault("ns3::TcpSocket::ConnTimeout", StringValue("1s"));
    Config::SetDefault("ns3::TcpSocket::DelAckTimeout", StringValue("40ms"));
    Config::SetDefault("ns3::TcpSocketBase::MinRto", StringValue("200ms"));
    Config::SetDefault("ns3::ArpCache::DeadTimeout", StringValue("1s"));
    Config::SetDefault("ns3::ArpL3Protocol::RequestJitter",
                       StringValue("ns3::ConstantRandomVariable[Constant=0]"));
    std::string path;
    bool learnsFromRequests = true;
    CommandLine arguments(__FILE__);
    arguments.AddNonOption("file", "The network and its traffic", path);
    arguments.AddValue("rfc826", "Hosts learn from ARP Requests", learnsFromRequests);
    arguments.Parse(argc, argv);
    std::ifstream file(path);
    NS_ABORT_MSG_UNLESS(file, "cannot read the file \"" << path << '"');

    Scenario scenario(learnsFromRequests);
    uint32_t number = 0;
    for (std::string text; std::getline(file, text);)
    {
        text.erase(0, text.starts_with("\xef\xbb\xbf") ? 3 : 0);
        if (Statement line(text.substr(0, text.find('#')), ++number); line.HasMore())
        {
            scenario.Read(line);
        }
    }
    NS_ABORT_MSG_UNLESS(scenario.HasRun(), "the file has no run statement");
}

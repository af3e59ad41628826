// The module's tests. The argument names one, and tests/kernel/ns3.rs runs them.

#include "ns3/arppath-module.h"
#include "ns3/bridge-helper.h"
#include "ns3/config.h"
#include "ns3/csma-helper.h"
#include "ns3/flow-monitor-helper.h"
#include "ns3/internet-stack-helper.h"
#include "ns3/ipv4-address-helper.h"
#include "ns3/string.h"
#include "ns3/udp-client-server-helper.h"
#include "ns3/uinteger.h"

#include <algorithm>
#include <iostream>
#include <map>
#include <random>
#include <set>

using namespace ns3;

#define EXPECT(condition) NS_ABORT_MSG_UNLESS(condition, "the check has failed")

namespace
{

constexpr uint16_t TEST_TYPE = 0x88b6;
using Pairs = std::vector<std::pair<uint32_t, uint32_t>>;
using Payloads = std::vector<std::multiset<std::string>>;
const Pairs TREE{{0, 1}, {1, 2}, {1, 3}};
const Pairs LOOPS{{0, 1}, {0, 1}, {0, 2}, {0, 3}, {1, 2}, {1, 3}, {2, 3}, {3, 3}};

/** Four switches with a host on port 1 of each. */
struct Network
{
    NodeContainer nodes{4};
    NodeContainer hosts{4};
    NetDeviceContainer cards;
    std::vector<NetDeviceContainer> ports{4};
    std::vector<Ptr<ArpPathNetDevice>> switches;
    Payloads received{4};

    explicit Network(const Pairs& links, bool isCsma = false)
    {
        const auto connect = [&](Ptr<Node> a, Ptr<Node> b) {
            return isCsma ? CsmaHelper().Install(NodeContainer(a, b))
                          : FullDuplexHelper().Install(a, b);
        };
        for (uint32_t at = 0; at < 4; at++)
        {
            const auto ends = connect(nodes.Get(at), hosts.Get(at));
            ports[at].Add(ends.Get(0));
            cards.Add(ends.Get(1));
            const auto note = [this, at](Ptr<NetDevice>, Ptr<const Packet> payload, auto...) {
                std::ostringstream bytes;
                payload->CopyData(&bytes, payload->GetSize());
                received[at].insert(bytes.str());
            };
            hosts.Get(at)->RegisterProtocolHandler(Node::ProtocolHandler(note), TEST_TYPE, nullptr);
        }
        for (const auto& [a, b] : links)
        {
            const auto ends = connect(nodes.Get(a), nodes.Get(b));
            ports[a].Add(ends.Get(0));
            ports[b].Add(ends.Get(1));
        }
    }

    ~Network()
    {
        Simulator::Destroy();
    }

    void UseArpPath(const std::vector<std::string>& networks = {4, ""})
    {
        for (uint32_t at = 0; at < 4; at++)
        {
            switches.push_back(
                DynamicCast<ArpPathNetDevice>(ArpPathHelper().Install(nodes.Get(at), {}).Get(0)));
            for (uint32_t port = 0; port < ports[at].GetN(); port++)
            {
                switches[at]->AddPort(ports[at].Get(port), port == 0 ? networks[at] : "");
            }
        }
    }

    void UseIp()
    {
        InternetStackHelper().Install(hosts);
        Ipv4AddressHelper("10.0.0.0", "255.0.0.0").Assign(cards);
    }

    /** Sends random frames, of which a fifth are broadcasts, and gives what should arrive. */
    Payloads Chatter()
    {
        std::mt19937 random(1);
        Payloads expected(4);
        for (uint32_t number = 0; number < 400; number++)
        {
            const uint32_t from = random() % 4;
            const uint32_t to = (from + 1 + random() % 3) % 4;
            const bool isFlood = random() % 5 == 0;
            std::string payload(46 + random() % 1400, 0);
            std::ranges::generate(payload, random);
            for (uint32_t at = 0; at < 4; at++)
            {
                if (isFlood ? at != from : at == to)
                {
                    expected[at].insert(payload);
                }
            }
            Simulator::Schedule(MilliSeconds(1000 + 7 * number), [=, this] {
                const auto packet = Create<Packet>(reinterpret_cast<const uint8_t*>(payload.data()),
                                                   payload.size());
                cards.Get(from)->Send(packet,
                                      isFlood ? cards.Get(0)->GetBroadcast()
                                              : cards.Get(to)->GetAddress(),
                                      TEST_TYPE);
            });
        }
        Run(5);
        return expected;
    }

    /** Sends ten datagrams from the first host, and gives how many arrive. */
    uint64_t Datagrams(const char* address, Ptr<Node> receiver, uint16_t port)
    {
        UdpServerHelper server(port);
        server.Install(receiver);
        UdpClientHelper client(Ipv4Address(address), port);
        client.SetAttribute("MaxPackets", UintegerValue(10));
        client.SetAttribute("Interval", StringValue("50ms"));
        client.Install(hosts.Get(0)).Start(Seconds(0.1));
        Run(1);
        return server.GetServer()->GetReceived();
    }

    static void Run(double seconds)
    {
        Simulator::Stop(Seconds(seconds));
        Simulator::Run();
    }
};

void
LikeTheBridge()
{
    for (const bool isCsma : {false, true})
    {
        Payloads bridged;
        {
            Network network(TREE, isCsma);
            for (uint32_t at = 0; at < 4; at++)
            {
                BridgeHelper().Install(network.nodes.Get(at), network.ports[at]);
            }
            EXPECT(network.Chatter() == network.received);
            bridged = network.received;
        }
        Network network(TREE, isCsma);
        network.UseArpPath();
        network.Chatter();
        EXPECT(network.received == bridged);
    }
}

void
ExactlyOnce()
{
    Network network(LOOPS);
    network.UseArpPath();
    std::set<std::string> reasons;
    Config::ConnectWithoutContext(
        "/NodeList/*/DeviceList/*/$ns3::ArpPathNetDevice/Drop",
        Callback<void, Ptr<const Packet>, uint32_t, std::string>(
            [&](auto, auto, const std::string& why) { reasons.insert(why); }));
    EXPECT(network.Chatter() == network.received);
    EXPECT(reasons.contains("lost_race"));
}

void
Rules()
{
    Network network(TREE);
    network.UseArpPath();
    network.UseIp();
    const auto middle = network.switches[1];
    const auto arrive = [&](uint32_t host, uint16_t port) {
        return network.Datagrams(
            host == 2 ? "10.0.0.3" : "10.0.0.4", network.hosts.Get(host), port);
    };
    const uint32_t exact = middle->AddRule("deny udp to 10.0.0.3 port 1");
    middle->AddRule("deny udp to 10.0.0.4/30 port 2");
    middle->AddRule("deny udp port 0x10/0xf0");
    EXPECT(arrive(2, 1) == 0 && arrive(3, 1) == 10);
    EXPECT(arrive(2, 2) == 10 && arrive(3, 2) == 0);
    EXPECT(arrive(2, 0x215) == 0 && arrive(2, 0x225) == 10);
    const auto first = middle->GetRules().at(0);
    EXPECT(first.id == exact && first.frames == 10 &&
           first.words == "deny udp from any to 10.0.0.3 port 1");
    middle->RemoveRule(exact);
    EXPECT(middle->GetRules().size() == 2 && network.switches[0]->GetRules().empty());

    network.switches[2]->AddRule("default deny");
    EXPECT(arrive(2, 3) == 0 && arrive(3, 3) == 10);
    uint32_t packetIns = 0;
    network.switches[3]->AddRule("controller udp");
    network.switches[3]->SetPacketInCallback([&](Ptr<const Packet> frame, uint32_t port) {
        EXPECT(port == 2);
        network.switches[3]->PacketOut(frame, 1);
        if (++packetIns == 4)
        {
            network.switches[3]->RemoveRule("controller udp");
        }
    });
    EXPECT(arrive(3, 4) == 10 && packetIns == 4);
}

void
Monitored()
{
    for (const std::string settings : {"", "vlan=10", "tenant=7"})
    {
        Network network(LOOPS);
        network.UseArpPath({settings, "vlan=20", "", settings});
        network.UseIp();
        FlowMonitorHelper monitors;
        const auto monitor = monitors.Install(network.hosts);
        // The paths have expired by the second time, and frames wait for repair or are carried.
        Config::Set("/NodeList/*/DeviceList/*/$ns3::ArpPathNetDevice/LearnTime", StringValue("1s"));
        for (const uint16_t port : {1, 2})
        {
            EXPECT(network.Datagrams("10.0.0.4", network.hosts.Get(3), port) == 10);
            EXPECT(monitor->GetFlowStats().at(port).rxPackets == 10);
            Network::Run(5);
            EXPECT(network.switches[1]->GetPaths().empty());
        }
        EXPECT(network.Datagrams("10.0.0.2", network.hosts.Get(1), 1) == 0);
    }
}

void
OwnAddress()
{
    Network network(LOOPS);
    network.UseArpPath();
    network.UseIp();
    InternetStackHelper().Install(network.nodes.Get(2));
    Ipv4AddressHelper("10.0.0.0", "255.0.0.0", "0.0.0.99").Assign({network.switches[2]});
    EXPECT(network.Datagrams("10.0.0.99", network.nodes.Get(2), 1) == 10);
}

void
BadTimer()
{
    Config::SetDefault("ns3::ArpPathNetDevice::LockTime", StringValue("1ms"));
    Network(TREE).UseArpPath();
}

void
BadPort()
{
    const Network network(TREE);
    ArpPathHelper().Install(network.nodes.Get(0), network.ports[1]);
}

} // namespace

int
main(int argc, char* argv[])
{
    const std::map<std::string, void (*)()> checks{{"like-the-bridge", LikeTheBridge},
                                                   {"exactly-once", ExactlyOnce},
                                                   {"rules", Rules},
                                                   {"monitored", Monitored},
                                                   {"own-address", OwnAddress},
                                                   {"bad-timer", BadTimer},
                                                   {"bad-port", BadPort}};
    checks.at(argc == 2 ? argv[1] : "")();
}

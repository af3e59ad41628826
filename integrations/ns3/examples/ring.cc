// A ring of switches with a host on each. A stream crosses half of it while the link in use is
// cut, and a broadcast goes out before and after. The program checks what arrived.

#include "ns3/arppath-module.h"
#include "ns3/command-line.h"
#include "ns3/flow-monitor-helper.h"
#include "ns3/inet-socket-address.h"
#include "ns3/internet-stack-helper.h"
#include "ns3/ipv4-address-helper.h"
#include "ns3/string.h"
#include "ns3/udp-client-server-helper.h"
#include "ns3/uinteger.h"

#include <algorithm>
#include <iostream>

using namespace ns3;

int
main(int argc, char* argv[])
{
    uint32_t size = 8;
    std::string pcap;
    CommandLine line(__FILE__);
    line.AddValue("switches", "How many switches the ring has", size);
    line.AddValue("pcap", "Write pcap files with this prefix", pcap);
    line.Parse(argc, argv);
    NS_ABORT_MSG_IF(size < 3 || size > 200, "--switches must be from 3 to 200");

    const NodeContainer switches(size);
    const NodeContainer hosts(size);
    FullDuplexHelper link;
    link.SetDeviceAttribute("DataRate", StringValue("100Mbps"));
    link.SetChannelAttribute("Delay", StringValue("50us"));
    std::vector<NetDeviceContainer> ports(size);
    NetDeviceContainer cards;
    for (uint32_t at = 0; at < size; at++)
    {
        const auto toHost = link.Install(switches.Get(at), hosts.Get(at));
        const auto toNext = link.Install(switches.Get(at), switches.Get((at + 1) % size));
        cards.Add(toHost.Get(1));
        ports[at].Add({toHost.Get(0), toNext.Get(0)});
        ports[(at + 1) % size].Add(toNext.Get(1));
    }
    NetDeviceContainer devices;
    for (uint32_t at = 0; at < size; at++)
    {
        devices.Add(ArpPathHelper().Install(switches.Get(at), ports[at]));
    }
    if (!pcap.empty())
    {
        link.EnablePcapAll(pcap);
    }

    InternetStackHelper().Install(hosts);
    const auto addresses = Ipv4AddressHelper("10.0.0.0", "255.255.0.0").Assign(cards);
    const uint32_t far = size / 2;
    const uint32_t count = 2000;
    UdpClientHelper client(addresses.GetAddress(far), 9);
    client.SetAttribute("MaxPackets", UintegerValue(count));
    client.SetAttribute("Interval", StringValue("500us"));
    client.Install(hosts.Get(0)).Start(Seconds(1));
    UdpServerHelper(9).Install(hosts.Get(far));
    FlowMonitorHelper monitors;
    const auto monitor = monitors.Install(hosts);

    const FlowId stream = 1;
    uint32_t lostBefore = 0;
    Simulator::Schedule(Seconds(1.5), [&] {
        const auto first = DynamicCast<ArpPathNetDevice>(devices.Get(0));
        const auto paths = first->GetPaths();
        const auto address = Mac48Address::ConvertFrom(cards.Get(far)->GetAddress());
        const auto path = std::ranges::find(paths, address, &ArpPathNetDevice::Path::address);
        NS_ABORT_MSG_IF(path == paths.end(), "there is no path");
        std::cout << "cutting port " << path->port << " of the first switch\n";
        FullDuplexHelper::SetUp(first->GetPort(path->port), false);
        // ns-3 drops all but three datagrams while ARP is at work.
        const auto& stats = monitor->GetFlowStats().at(stream);
        lostBefore = stats.txPackets - stats.rxPackets;
    });

    const uint16_t type = 0x88b6;
    std::vector<uint32_t> heard(size);
    for (uint32_t at = 0; at < size; at++)
    {
        hosts.Get(at)->RegisterProtocolHandler(
            Node::ProtocolHandler([&heard, at](auto...) { heard[at]++; }), type, cards.Get(at));
    }
    for (const double time : {0.5, 2.5})
    {
        Simulator::Schedule(Seconds(time), [&] {
            cards.Get(0)->Send(Create<Packet>(46), Mac48Address::GetBroadcast(), type);
        });
    }

    Simulator::Stop(Seconds(3));
    Simulator::Run();
    const auto stats = monitor->GetFlowStats().at(stream);
    Simulator::Destroy();

    const bool isOnce = heard[0] == 0 && std::ranges::count(heard, 2) == size - 1;
    std::cout << stats.rxPackets << " of " << stats.txPackets << " datagrams arrived, after "
              << (stats.delaySum / stats.rxPackets).As(Time::US) << " on average\n"
              << (isOnce ? "each" : "NOT each") << " host got each broadcast once\n";
    return isOnce && stats.rxPackets <= count && stats.rxPackets + lostBefore + 2 >= count ? 0 : 1;
}

// Three hosts on a switch that runs a P4 program. Its digests fill its tables, so only the first
// broadcast reaches the host that is not talking. The program checks that.

#include "ns3/arppath-module.h"
#include "ns3/command-line.h"
#include "ns3/internet-stack-helper.h"
#include "ns3/ipv4-address-helper.h"
#include "ns3/string.h"
#include "ns3/udp-client-server-helper.h"
#include "ns3/udp-server.h"
#include "ns3/uinteger.h"

#include <iostream>

using namespace ns3;

int
main(int argc, char* argv[])
{
    std::string program = "integrations/p4/learning.json";
    std::string commands;
    CommandLine line(__FILE__);
    line.AddValue("program", "The JSON of learning.p4", program);
    line.AddValue("commands", "A file of commands to run first", commands);
    line.Parse(argc, argv);

    const NodeContainer hosts(3);
    const auto node = CreateObject<Node>();
    NetDeviceContainer ports;
    NetDeviceContainer cards;
    for (uint32_t at = 0; at < hosts.GetN(); at++)
    {
        const auto ends = FullDuplexHelper().Install(node, hosts.Get(at));
        ports.Add(ends.Get(0));
        cards.Add(ends.Get(1));
    }
    ArpPathHelper helper;
    helper.SetDeviceAttribute("P4Program", StringValue(program));
    helper.SetDeviceAttribute("P4Commands", StringValue(commands));
    const auto device = DynamicCast<ArpPathNetDevice>(helper.Install(node, ports).Get(0));

    device->P4Command("mc_mgrp_create 1");
    device->P4Command("mc_node_create 0 1 2 3");
    device->P4Command("mc_node_associate 1 0");
    uint32_t digests = 0;
    device->SetDigestCallback([&](const std::string&, const std::vector<std::string>& values) {
        digests++;
        device->P4Command("table_add sources known " + values[0] + " =>");
        device->P4Command("table_add destinations forward " + values[0] + " => " + values[1]);
    });

    InternetStackHelper internet;
    internet.SetIpv6StackInstall(false);
    internet.Install(hosts);
    const auto addresses = Ipv4AddressHelper("10.0.0.0", "255.255.0.0").Assign(cards);
    const uint32_t count = 100;
    UdpClientHelper client(addresses.GetAddress(1), 9);
    client.SetAttribute("MaxPackets", UintegerValue(count));
    client.SetAttribute("Interval", StringValue("20ms"));
    client.Install(hosts.Get(0));
    const auto server = DynamicCast<UdpServer>(UdpServerHelper(9).Install(hosts.Get(1)).Get(0));
    uint32_t overheard = 0;
    hosts.Get(2)->RegisterProtocolHandler(
        Node::ProtocolHandler([&overheard](auto...) { overheard++; }), 0, cards.Get(2), true);

    Simulator::Stop(Seconds(3));
    Simulator::Run();
    const uint64_t received = server->GetReceived();
    std::cout << device->P4Command("table_dump destinations") << "\n"
              << received << " of " << count << " datagrams arrived, after " << digests
              << " digests; the third host overheard " << overheard << " frame(s)\n";
    Simulator::Destroy();
    return received == count && digests == 2 && overheard == 1 ? 0 : 1;
}

#ifndef ARPPATH_NET_DEVICE_H
#define ARPPATH_NET_DEVICE_H

#include "ns3/ethernet-device-base.h"
#include "ns3/event-id.h"
#include "ns3/nstime.h"
#include "ns3/random-variable-stream.h"

#include <functional>
#include <string>
#include <vector>

namespace ns3
{

/**
 * An arppath switch. It only passes frames and time between ns-3 and the switch's own code.
 *
 * Attributes are read when the simulation starts. A bad setting ends the program with a message.
 */
class ArpPathNetDevice : public EthernetDeviceBase
{
  public:
    struct Rule
    {
        uint32_t id; ///< 0 for a default.
        uint32_t priority;
        std::string words;
        uint64_t frames;
        uint64_t bytes;
    };

    struct Path
    {
        Mac48Address address;
        uint16_t vlan;
        uint32_t port;
        bool isConfirmed;
    };

    /** Takes a whole frame, and the port that it came from. */
    using PacketInCallback = std::function<void(Ptr<const Packet> frame, uint32_t port)>;
    /** Takes a digest's name, and its fields as a command would have them, such as "0x2a". */
    using DigestCallback =
        std::function<void(const std::string& name, const std::vector<std::string>& values)>;
    using DropTracedCallback = void (*)(Ptr<const Packet> frame, uint32_t port, std::string reason);

    /** A P4 program's port to its controller. */
    static constexpr uint32_t CPU_PORT = 255;
    /** The port of the node's own protocols, if they use this device. */
    static constexpr uint32_t LOCAL_PORT = 254;

    static TypeId GetTypeId();

    /** Gives the port's number. `networks` is such as "vlan=10" or "tenant=7". */
    uint32_t AddPort(Ptr<NetDevice> device, const std::string& networks = "");
    uint32_t GetNPorts() const;
    Ptr<NetDevice> GetPort(uint32_t port) const;

    /** Takes words such as "deny tcp from 10.0.0.0/16" or "default deny". Gives the rule's id. */
    uint32_t AddRule(const std::string& words);
    void RemoveRule(uint32_t id);
    void RemoveRule(const std::string& words);
    /** Sets the ports that "spread GROUP" chooses from, by a hash of the flow. */
    void SetGroup(uint32_t group, const std::vector<uint32_t>& ports);
    std::vector<Rule> GetRules();
    std::vector<Path> GetPaths();

    /** Takes a line for simple_switch_CLI, and gives what it prints. */
    std::string P4Command(const std::string& line);
    void SetDigestCallback(DigestCallback callback);

    /** For the frames that a "controller" rule matches, or a P4 program sends to CPU_PORT. */
    void SetPacketInCallback(PacketInCallback callback);
    /** With CPU_PORT, the frame goes to the P4 program. */
    void PacketOut(Ptr<const Packet> frame, uint32_t port);

    int64_t AssignStreams(int64_t stream);

    Ptr<Channel> GetChannel() const override;
    bool SendFrom(Ptr<Packet> packet,
                  const Address& source,
                  const Address& destination,
                  uint16_t protocol) override;

  protected:
    void DoInitialize() override;
    void DoDispose() override;

  private:
    int64_t Check(int64_t result) const;
    int64_t Handle();
    void Start(uint64_t seed);
    int64_t Configure(const std::function<int64_t()>& change);
    int64_t OpenPort(uint32_t port, const Address& address, const std::string& networks);
    void LoadP4() const;
    void OnQueue(uint32_t port, uint32_t before, uint32_t frames) const;
    void OnCarrier(uint32_t port);
    void OnPortFrame(uint32_t port,
                     Ptr<NetDevice> device,
                     Ptr<const Packet> payload,
                     uint16_t protocol,
                     const Address& source,
                     const Address& destination,
                     PacketType type);
    void Receive(uint32_t port, Ptr<const Packet> frame);
    void Tick();
    void TakeEvents(Ptr<const Packet> cause = nullptr, const std::vector<uint8_t>& bytes = {});
    void Transmit(uint32_t port, Ptr<const Packet> frame);

    Time m_lockTime;
    Time m_learnTime;
    Time m_helloInterval;
    uint32_t m_tableSize{0};
    uint64_t m_deviceId{0};
    bool m_isProxy{false};
    bool m_hasMultipath{false};
    std::string m_p4Program;
    std::string m_p4Commands;

    int64_t m_handle{0};
    bool m_isRunning{false};
    /** What the scenario has asked for before the start. */
    std::vector<std::function<int64_t()>> m_setup;
    std::vector<Ptr<NetDevice>> m_ports;
    Ptr<UniformRandomVariable> m_random{CreateObject<UniformRandomVariable>()};
    EventId m_tick;
    PacketInCallback m_packetIn;
    DigestCallback m_digest;
    TracedCallback<Ptr<const Packet>, uint32_t, std::string> m_dropTrace;
};

} // namespace ns3

#endif

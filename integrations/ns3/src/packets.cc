#include "packets.h"

#include "ns3/simulator.h"

#include <algorithm>
#include <deque>
#include <memory>
#include <string_view>
#include <unordered_map>

namespace ns3::arppath
{
namespace
{

constexpr std::size_t MAX_HELD = 65536;

struct Held
{
    std::unordered_map<std::size_t, Ptr<const Packet>> frames;
    std::deque<std::size_t> order;
} g_held;

/** Leaves out the addresses and the VLAN tags, which the switch may change. */
std::size_t
Digest(std::span<const uint8_t> frame)
{
    std::size_t at = 12;
    while (at + 4 < frame.size() && frame[at] == 0x81 && frame[at + 1] == 0)
    {
        at += 4;
    }
    return std::hash<std::string_view>()(
        {reinterpret_cast<const char*>(&frame[at]), frame.size() - at});
}

template <typename Iterator, typename Add>
void
CopyTags(Iterator tags, Add add)
{
    while (tags.HasNext())
    {
        const auto item = tags.Next();
        if (item.GetTypeId().HasConstructor())
        {
            const std::unique_ptr<ObjectBase> object(item.GetTypeId().GetConstructor()());
            auto& tag = dynamic_cast<Tag&>(*object);
            item.GetTag(tag);
            add(tag);
        }
    }
}

} // namespace

std::vector<uint8_t>
BytesOf(Ptr<const Packet> frame)
{
    std::vector<uint8_t> bytes(frame->GetSize());
    frame->CopyData(bytes.data(), bytes.size());
    return bytes;
}

void
Remember(Ptr<const Packet> frame, std::span<const uint8_t> bytes)
{
    if (g_held.order.empty())
    {
        Simulator::ScheduleDestroy(+[] { g_held = {}; });
    }
    g_held.frames[g_held.order.emplace_back(Digest(bytes))] = frame;
    if (g_held.order.size() > MAX_HELD)
    {
        g_held.frames.erase(g_held.order.front());
        g_held.order.pop_front();
    }
}

Ptr<const Packet>
PacketOf(std::span<const uint8_t> frame,
         Ptr<const Packet> cause,
         std::span<const uint8_t> causeBytes)
{
    if (std::ranges::equal(frame, causeBytes))
    {
        return cause;
    }
    if (const std::size_t digest = Digest(frame); !cause || digest != Digest(causeBytes))
    {
        const auto found = g_held.frames.find(digest);
        cause = found == g_held.frames.end() ? nullptr : found->second;
        if (cause && std::ranges::equal(frame, BytesOf(cause)))
        {
            return cause;
        }
    }
    const auto packet = Create<Packet>(frame.data(), frame.size());
    if (cause)
    {
        CopyTags(cause->GetByteTagIterator(), [&](const Tag& tag) { packet->AddByteTag(tag); });
        CopyTags(cause->GetPacketTagIterator(), [&](const Tag& tag) { packet->AddPacketTag(tag); });
    }
    return packet;
}

} // namespace ns3::arppath

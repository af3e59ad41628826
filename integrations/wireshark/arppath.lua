-- Wireshark dissector for arppath control frames, version 1. docs/protocol.md has the format.
-- Copy this file to ~/.local/lib/wireshark/plugins, or run: tshark -X lua_script:arppath.lua

local ETHERTYPE = 0x88b5
local DESTINATIONS = { ["01:80:c2:00:00:0e"] = true, ["03:41:52:50:2d:50"] = true }
local HEADER_LEN = 30
local SIGNATURE_LEN = 16

local KINDS = {
    "Hello", "Echo", "Echo Reply", "Probe", "Request", "Announce", "Claim", "Withdraw",
    "Verify", "Carry", "Fail", "Find", "Offer", "Doubt", "Lag",
}

local arppath = Proto("arppath", "ARP-Path")
local fields = arppath.fields

local function field(name, type, title, ...)
    fields[name] = ProtoField[type]("arppath." .. name, title, ...)
end

field("version", "uint8", "Version")
field("kind", "uint8", "Kind", base.DEC, KINDS)
field("length", "uint16", "Body length")
field("signed", "bool", "Signed", 8, nil, 0x01)
field("port", "uint8", "Sender's port")
field("sender", "uint64", "Sender", base.HEX)
field("nonce", "uint64", "Nonce", base.HEX)
field("counter", "uint64", "Counter")
field("signature", "bytes", "Signature")
field("ack", "uint64", "Acknowledged nonce", base.HEX)
field("clock", "uint64", "Clock")
field("sent_at", "uint64", "Sent at, ns")
field("echo", "uint64", "Echoed time, ns")
field("device_id", "uint64", "Device id")
field("name", "string", "Name")
field("origin", "uint64", "Origin", base.HEX)
field("stamp", "uint64", "Stamp")
field("hops", "uint16", "Hops left")
field("origin_port", "uint8", "Origin's port")
field("neighbor", "uint64", "Neighbour", base.HEX)
field("neighbor_nonce", "uint64", "Neighbour's nonce", base.HEX)
field("network", "uint16", "Network")
field("address", "ether", "Address")
field("silence", "uint64", "Silent for, ns")
field("lag", "uint64", "Lag, ns")
field("piece", "uint8", "Piece")
field("pieces", "uint8", "Pieces")
field("data", "bytes", "Part of a frame")

local malformed = ProtoExpert.new(
    "arppath.malformed", "Malformed control frame", expert.group.MALFORMED, expert.severity.ERROR)
local unknown = ProtoExpert.new(
    "arppath.unknown", "Unknown version or kind", expert.group.UNDECODED, expert.severity.WARN)
arppath.experts = { malformed, unknown }

local ethernet = Dissector.get("eth_withoutfcs")

-- Gives a function that adds the next field of `range` to `tree`, and one that says how much is left.
local function reader(range, tree)
    local offset = 0
    local function take(name, len)
        local part = range(offset, len)
        offset = offset + len
        tree:add(fields[name], part)
        return part
    end
    return take, function() return range:len() - offset end
end

local function addresses(with_silence)
    return function(take, left)
        local count, first = 0, nil
        while left() > 0 do
            take("network", 2)
            local address = tostring(take("address", 6):ether())
            if with_silence then take("silence", 8) end
            count, first = count + 1, first or address
        end
        return count > 1 and string.format("%s and %d more", first, count - 1) or first
    end
end

-- What follows the origin, the stamp and the hop limit. Each gives words for the Info column.
local RELAYED = {
    Probe = function(take) return "from port " .. take("origin_port", 1):uint() end,
    Fail = function(take) take("neighbor", 8); take("neighbor_nonce", 8) end,
    Lag = function(take) return string.format("%.0f ms", take("lag", 8):uint64():tonumber() / 1e6) end,
    Doubt = addresses(true),
    Carry = function(take, left, pinfo, root)
        local index, count = take("piece", 1):uint(), take("pieces", 1):uint()
        local data = take("data", left())
        if count == 1 then ethernet:call(data:tvb(), pinfo, root) end
        return string.format("piece %d of %d", index + 1, count)
    end,
}
for _, kind in ipairs({ "Request", "Announce", "Claim", "Withdraw", "Verify", "Find", "Offer" }) do
    RELAYED[kind] = addresses(false)
end

local function dissect_body(kind, range, tree, pinfo, root)
    local take, left = reader(range, tree)
    if kind == "Hello" then
        for _, name in ipairs({ "ack", "clock", "sent_at", "echo", "device_id" }) do
            take(name, 8)
        end
        local name = range(41, range(40, 1):uint())
        tree:add(fields.name, name)
        return "from " .. name:string()
    elseif kind:match("^Echo") then
        take("sent_at", 8)
        return nil
    end
    take("origin", 8); take("stamp", 8); take("hops", 2)
    return RELAYED[kind](take, left, pinfo, root)
end

local function dissect(buffer, tree, pinfo, root)
    local take = reader(buffer(), tree)
    local version, kind = take("version", 1):uint(), KINDS[take("kind", 1):uint()]
    if version ~= 1 or not kind then
        tree:add_proto_expert_info(unknown)
        return "Unknown"
    end
    local length, signed = take("length", 2):uint(), take("signed", 1):uint() % 2 == 1
    take("port", 1); take("sender", 8); take("nonce", 8); take("counter", 8)
    local words = dissect_body(kind, buffer(HEADER_LEN, length), tree, pinfo, root)
    if signed then tree:add(fields.signature, buffer(HEADER_LEN + length, SIGNATURE_LEN)) end
    return words and kind .. " " .. words or kind
end

local destination = Field.new("eth.dst")

function arppath.dissector(buffer, pinfo, root)
    -- Others use this experimental EtherType too.
    if not DESTINATIONS[destination().range:bytes():tohex(true, ":")] then return 0 end
    local tree = root:add(arppath, buffer())
    local is_whole, summary = pcall(dissect, buffer, tree, pinfo, root)
    if not is_whole then tree:add_proto_expert_info(malformed) end
    pinfo.cols.protocol = "ARP-Path"
    pinfo.cols.info = is_whole and summary or "Malformed"
    return buffer:len()
end

DissectorTable.get("ethertype"):add(ETHERTYPE, arppath)

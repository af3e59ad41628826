-- Wireshark dissector for arppath control frames, version 1, and for APT telemetry.
-- docs/protocol.md and docs/telemetry.md have the formats.
-- Copy this file to ~/.local/lib/wireshark/plugins, or run: tshark -X lua_script:arppath.lua

local ETHERTYPE = 0x88b5
local DESTINATIONS = { ["01:80:c2:00:00:0e"] = true, ["03:41:52:50:2d:50"] = true }
local SELF = "02:41:52:50:2d:"
local HEADER_LEN = 30
local SIGNATURE_LEN = 16

local KINDS = {
    "Hello", "Echo", "Echo Reply", "Probe", "Request", "Announce", "Claim", "Withdraw",
    "Verify", "Carry", "Fail", "Find", "Offer", "Doubt", "Lag", "Alias", "Number", "Veto",
    "Distance", "Renew", "Multipath", "Querier",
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
field("claims", "bytes", "Claims")
field("port_number", "uint16", "Port number")
field("link_flags", "uint8", "Link flags", base.HEX)
field("loser", "bytes", "Last source that lost a race")
field("mark", "uint8", "Mark on trial", base.DEC, { "Source", "Tag", [254] = "None: a Bounce", [255] = "None: a Call" })
field("probe_flags", "uint8", "Probe flags", base.HEX)
field("tenant", "uint64", "Tenant")
field("virtual", "ether", "Virtual address")
field("number", "uint16", "Switch number")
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
field("lag_holds", "uint64", "Lag holds for, ns")
field("epoch", "uint64", "Epoch")
field("cost", "uint32", "Cost of a new flow")
field("lease", "uint16", "Lease, ms")
field("distance", "uint8", "Distance")
field("unused", "uint8", "Unused")
field("querier_tenant", "uint64", "Tenant plus one")
field("response_time", "uint64", "Time to answer, ns")
field("holds", "uint64", "Reports hold for, ns")
field("ip_version", "uint8", "IP version")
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
    Probe = function(take, left)
        local port = take("origin_port", 1):uint()
        if left() > 0 then take("probe_flags", 1) end
        if left() >= 8 then take("lag", 8) end
        return "from port " .. port
    end,
    Fail = function(take) take("neighbor", 8); take("neighbor_nonce", 8) end,
    Veto = function() end,
    Multipath = function() end,
    Distance = function(take, left)
        take("echo", 8)
        local count = 0
        while left() > 0 do
            take("network", 2); take("address", 6); take("epoch", 8)
            take("cost", 4); take("lease", 2); take("distance", 1); take("unused", 1)
            count = count + 1
        end
        return string.format("of %d hosts", count)
    end,
    Querier = function(take)
        take("querier_tenant", 8); take("response_time", 8); take("holds", 8); take("network", 2)
        return "for IPv" .. take("ip_version", 1):uint()
    end,
    Lag = function(take, left)
        local lag = take("lag", 8):uint64():tonumber()
        if left() >= 8 then take("lag_holds", 8) end
        return string.format("%.0f ms", lag / 1e6)
    end,
    Number = function(take) return tostring(take("number", 2):uint()) end,
    Alias = function(take)
        local tenant = take("tenant", 8):uint64()
        take("network", 2)
        local real = take("address", 6):ether()
        take("network", 2); take("virtual", 6)
        return string.format("of %s in tenant %s", tostring(real), tostring(tenant))
    end,
    Doubt = addresses(true),
    Carry = function(take, left, pinfo, root)
        local index, count = take("piece", 1):uint(), take("pieces", 1):uint()
        local data = take("data", left())
        if count == 1 then ethernet:call(data:tvb(), pinfo, root) end
        return string.format("piece %d of %d", index + 1, count)
    end,
}
for _, kind in ipairs({ "Request", "Announce", "Claim", "Withdraw", "Verify", "Find", "Offer", "Renew" }) do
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
        local words = range(41 + name:len(), 1):uint()
        if words > 0 then tree:add(fields.claims, range(42 + name:len(), 8 * words)) end
        local extras = 42 + name:len() + 8 * words
        if range:len() >= extras + 19 then
            take = reader(range(extras), tree)
            take("port_number", 2); take("link_flags", 1); take("lag", 8); take("loser", 8)
            if range:len() >= extras + 27 then take("lag_holds", 8) end
        end
        return "from " .. name:string()
    elseif kind:match("^Echo") then
        take("sent_at", 8)
        if left() > 0 then take("mark", 1) end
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
    local to = destination().range:bytes():tohex(true, ":")
    if not DESTINATIONS[to] and to:sub(1, #SELF) ~= SELF then return 0 end
    local tree = root:add(arppath, buffer())
    local is_whole, summary = pcall(dissect, buffer, tree, pinfo, root)
    if not is_whole then tree:add_proto_expert_info(malformed) end
    pinfo.cols.protocol = "ARP-Path"
    pinfo.cols.info = is_whole and summary or "Malformed"
    return buffer:len()
end

DissectorTable.get("ethertype"):add(ETHERTYPE, arppath)

local APT = 0xdead
local PREAMBLE_LEN, TAG_LEN, MAX_TAGS = 3, 14, 10

local apt = Proto("apt", "ARP-Path telemetry")
local TAG = {
    { ProtoField.uint32("apt.device_id", "Device id"), 0, 4 },
    { ProtoField.uint8("apt.ingress_queue", "Ingress queue, %"), 4, 1 },
    { ProtoField.uint8("apt.egress_queue", "Egress queue, %"), 5, 1 },
    { ProtoField.uint32("apt.time", "Time in the pipeline, ns"), 6, 4 },
    { ProtoField.uint32("apt.entries", "Entries in the path table"), 10, 4 },
}
apt.fields.type = ProtoField.uint16("apt.type", "Original EtherType", base.HEX)
apt.fields.stand_in = ProtoField.bool("apt.stand_in", "Stand-in", 8, nil, 0x80)
apt.fields.count = ProtoField.uint8("apt.count", "Tags", base.DEC, nil, 0x7f)
for index, part in ipairs(TAG) do apt.fields["tag" .. index] = part[1] end
local bad_count = ProtoExpert.new(
    "apt.malformed", "Wrong number of tags", expert.group.MALFORMED, expert.severity.ERROR)
apt.experts = { bad_count }

function apt.dissector(buffer, pinfo, root)
    local count = buffer:len() >= PREAMBLE_LEN and buffer(2, 1):bitfield(1, 7) or 0
    local len = PREAMBLE_LEN + count * TAG_LEN
    pinfo.cols.protocol = "APT"
    if count == 0 or count > MAX_TAGS or len > buffer:len() then
        root:add(apt, buffer()):add_proto_expert_info(bad_count)
        return buffer:len()
    end
    local tree, devices = root:add(apt, buffer(0, len)), {}
    tree:add(apt.fields.type, buffer(0, 2))
    tree:add(apt.fields.stand_in, buffer(2, 1))
    tree:add(apt.fields.count, buffer(2, 1))
    for at = PREAMBLE_LEN, len - 1, TAG_LEN do
        table.insert(devices, 1, buffer(at, 4):uint())
        local tag = tree:add(buffer(at, TAG_LEN), "Device " .. devices[1])
        for _, part in ipairs(TAG) do tag:add(part[1], buffer(at + part[2], part[3])) end
    end
    -- A stand-in has only the first bytes of its payload.
    if len < buffer:len() and buffer(2, 1):bitfield(0, 1) == 0 then
        DissectorTable.get("ethertype"):try(buffer(0, 2):uint(), buffer(len):tvb(), pinfo, root)
    end
    pinfo.cols.info:append(" [via " .. table.concat(devices, ", ") .. "]")
    return buffer:len()
end

DissectorTable.get("ethertype"):add(APT, apt)

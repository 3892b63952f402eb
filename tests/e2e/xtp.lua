-- Lets Wireshark decode XTP on Ethernet. It knows XTP only as IP protocol 36.
--
--   tshark -r FILE -X lua_script:xtp.lua

local ETHER_TYPE, IP_PROTOCOL = 0x817d, 36
local HEADER, DLEN_AT = 32, 12

local builtin = DissectorTable.get("ip.proto"):get_dissector(IP_PROTOCOL)
local carrier = Proto("tp4x_xtp", "XTP in an Ethernet II frame")

carrier.dissector = function(payload, info, tree)
    local length = payload:len()
    -- The built-in decoder takes the padding of a short frame for a wrong length.
    if length >= HEADER then
        length = math.min(length, HEADER + payload:range(DLEN_AT, 4):uint())
    end
    builtin:call(payload:range(0, length):tvb(), info, tree)
    return length
end

DissectorTable.get("ethertype"):add(ETHER_TYPE, carrier)

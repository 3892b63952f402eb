//! The Ethernet frames in the tunnels that bring a port's mirror or an overlay network.

/// IANA's port for VXLAN, and the one that Linux uses by default.
const VXLAN_PORTS: [u16; 2] = [4_789, 8_472];
/// What GRE can carry.
const BRIDGED_ETHERNET: u16 = 0x6558;
const ERSPAN_1_AND_2: u16 = 0x88be;
const ERSPAN_3: u16 = 0x22eb;

/// A tunnel's name, and the frame in it.
pub(super) type Tunnelled<'a> = (&'static str, &'a [u8]);

/// Looks into a UDP datagram to `port` (RFC 7348 section 5).
pub(super) fn in_udp(port: u16, payload: &[u8]) -> Option<Tunnelled<'_>> {
    let ([flags, ..], frame) = payload.split_first_chunk::<8>()?;
    (VXLAN_PORTS.contains(&port) && flags & 0x08 != 0).then_some(("vxlan", frame))
}

/// Looks into a GRE packet (RFC 2784 and RFC 2890).
pub(super) fn in_gre(packet: &[u8]) -> Option<Tunnelled<'_>> {
    const CHECKSUM_KEY_AND_SEQUENCE: u8 = 0xb0;
    const SEQUENCE: u8 = 0x10;
    let (&[flags, 0, high, low], rest) = packet.split_first_chunk()? else { return None };
    let rest = rest.get(4 * (flags & CHECKSUM_KEY_AND_SEQUENCE).count_ones() as usize..)?;
    match u16::from_be_bytes([high, low]) {
        BRIDGED_ETHERNET => Some(("gre", rest)),
        // Type I has no sequence number, and no header of its own.
        ERSPAN_1_AND_2 if flags & SEQUENCE == 0 => Some(("erspan", rest)),
        ERSPAN_1_AND_2 => Some(("erspan", rest.get(8..)?)),
        ERSPAN_3 => {
            let (&[.., frame_type, last], rest) = rest.split_first_chunk::<12>()?;
            let (is_ethernet, has_subheader) = (frame_type & 0x7c == 0, last & 1 != 0);
            is_ethernet.then_some(("erspan", rest.get(if has_subheader { 8 } else { 0 }..)?))
        }
        _ => None,
    }
}

//! Frames inside other frames.

use super::{ADDRESSES, ETHERNET, frame, hex, lines};

const DC: &str = "DC dst_ref=0x0001 src_ref=0x0002 length=6";

/// An IPv4 packet of `protocol`, with a `header` and then `inner`.
fn wrap(protocol: u8, header: &str, inner: &[u8]) -> Vec<u8> {
    let len = hex(header).len() + inner.len();
    let header = header.replace("ffff", &format!("{len:04x}"));
    let ip = format!("4500 {:04x} 00000000 40 {protocol:02x} 0000 c0000201 c0000202", 20 + len);
    [&hex(&format!("{ADDRESSES} 0800 {ip} {header}")), inner].concat()
}

#[test]
fn each_kind_of_tunnel_is_looked_into_and_named() {
    for (protocol, header, name) in [
        (17, "1388 12b5 ffff 0000 08000000 00000500", Some("vxlan")),
        (17, "1388 2118 ffff 0000 08000000 00000500", Some("vxlan")),
        (17, "1388 0035 ffff 0000 08000000 00000500", None),
        (47, "2000 6558 00000007", Some("gre")),
        (47, "0000 88be", Some("erspan")),
        (47, "1000 88be 00000001 10000001 00000000", Some("erspan")),
        (47, "1000 22eb 00000001 20000001 00000000 00000000", Some("erspan")),
        (47, "1000 22eb 00000001 20000001 00000000 00000001 0000000000000000", Some("erspan")),
        (47, "1000 22eb 00000001 20000001 00000000 00000800", None),
    ] {
        let expected = Vec::from_iter(name.map(|name| format!("{DC} tunnel={name}")));
        assert_eq!(
            lines(ETHERNET, [wrap(protocol, header, &frame("05 c0 0001 0002"))]),
            expected,
            "{header}"
        );
    }
}

#[test]
fn tunnels_are_followed_to_a_depth_of_four() {
    let nested =
        std::iter::successors(Some(frame("05 c0 0001 0002")), |it| Some(wrap(47, "0000 6558", it)));
    assert_eq!(lines(ETHERNET, nested.take(7)).len(), 5);
}

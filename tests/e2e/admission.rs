//! One client over TCP, which is an IP address with any number of ports, cannot lock others out.

use std::io::{Read, Write};
use std::net::TcpStream;

use tp4x_xdp::testbed::Namespace;

use crate::lab;
use crate::process::{Process, TP4X, command, shell};

/// A class 0 CR for the TSAP `echo`, in its TPKT.
const CR: &[u8] = b"\x03\x00\x00\x11\x0c\xe0\x00\x00\x00\x01\x00\xc2\x04echo";
const CC_CODE: u8 = 0xd0;

/// Opens a transport connection, unless the server refuses or resets it. On loopback the source address
/// is `address` too.
fn open_connection(address: &str) -> Option<TcpStream> {
    let mut stream = TcpStream::connect((address, 102)).ok()?;
    stream.set_read_timeout(Some(lab::TIMEOUT)).unwrap();
    stream.write_all(CR).ok()?;
    let mut header = [0; 6];
    stream.read_exact(&mut header).ok()?;
    (header[5] & 0xf0 == CC_CODE).then_some(stream)
}

#[test]
fn a_client_at_the_limit_of_connections_or_descriptors_leaves_room_for_another() {
    let Some(_lock) = lab::light() else { return };
    for (descriptor_limit, connection_limit) in [(1_000, 32), (64, 1_000)] {
        let namespace = Namespace::new().unwrap();
        shell(&namespace, "ip address add 192.0.2.1/32 dev lo");
        let arguments = format!(
            "--nofile={descriptor_limit} {TP4X} serve --tcp 0.0.0.0:102 \
             --max-connections {connection_limit}"
        );
        let _server = Process::start(&mut command(&namespace, "prlimit", &arguments)).serving();
        namespace.run(|| {
            let streams: Vec<_> = (0..64).map_while(|_| open_connection("192.0.2.1")).collect();
            assert!((20..64).contains(&streams.len()), "{} connections", streams.len());
            assert!(open_connection("127.0.0.1").is_some());
        });
    }
}

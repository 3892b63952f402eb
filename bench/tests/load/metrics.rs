//! The Prometheus endpoint, on a loopback port of the test's own.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use tp4x_bench::{Metrics, Test};

use crate::fixture::{Fixture, short};

fn ask(address: SocketAddr, request: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    let mut response = String::new();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn counters_are_served_past_stalled_and_senseless_clients() {
    let mut fixture = Fixture::new();
    let metrics = Metrics::bind("127.0.0.1:0").unwrap().on_link("xdp", "a\"} 2\nb\\");
    let address = metrics.address().unwrap();
    let thread = metrics.serve(fixture.server.control().clone()).unwrap();
    fixture.run(&short(Test::Rr).connections(2)).unwrap();
    let _stalled: Vec<_> = (0..100).map(|_| TcpStream::connect(address).unwrap()).collect();

    assert!(ask(address, "GET /other HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 404"));
    assert!(ask(address, "POST /metrics HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 405"));
    assert!(ask(address, &"x".repeat(20_000)).starts_with("HTTP/1.1 431"));
    assert!(ask(address, "HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("\r\n\r\n"));
    let expected =
        "# TYPE tp4x_connections_opened_total counter\ntp4x_connections_opened_total 3\n";
    // The engine publishes its counters a moment late.
    let served = (0..600).any(|_| {
        std::thread::sleep(Duration::from_millis(20));
        ask(address, "GET /metrics?x HTTP/1.1\r\nHost: here\r\n\r\n").contains(expected)
    });
    assert!(served);
    let page = ask(address, "GET /metrics HTTP/1.1\r\n\r\n");
    assert!(page.ends_with(concat!(r#",io="xdp",interface="a\"} 2\\nb\\"} 1"#, "\n")), "{page}");
    assert!(page.contains("# TYPE tp4x_connections_open gauge\ntp4x_connections_open "));
    drop(fixture);
    thread.join().unwrap();
}

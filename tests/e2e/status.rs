//! What `tp4x serve` tells its clients about its host.

use std::io::{self, Write};
use std::net::TcpStream;

use serde_json::Value;

use crate::lab;
use crate::outputs::{SHORT_LOAD, Workspace};
use crate::process::{Process, run, shell};

#[test]
fn the_details_of_the_host_are_sent_only_with_the_flag() {
    let Some(_lock) = lab::light() else { return };
    for (flag, is_shared) in [("", false), ("--share-host-details", true)] {
        let workspace = Workspace::new();
        let _server = workspace.start_server(flag);
        let result = run(&mut workspace.build_command("", &format!("{SHORT_LOAD} --json")));
        let result: Value = serde_json::from_str(&result.succeeded()).unwrap();
        let server = result["server_hosts"].as_object().unwrap().values().next().unwrap();
        for field in ["name", "kernel", "processor"] {
            assert_eq!(
                server[field],
                if is_shared { result["host"][field].clone() } else { "".into() }
            );
        }
        assert_eq!(server["link"].is_string(), is_shared, "{server:#}");
        assert_eq!(server["settings"].as_object().unwrap().is_empty(), !is_shared, "{server:#}");
        assert!(server["mtu"] == 1_500 && server["version"] == result["host"]["version"]);
    }
}

#[test]
fn the_metrics_name_no_directory() {
    let Some(_lock) = lab::light().filter(|_| lab::has("ip")) else { return };
    let workspace = Workspace::new();
    shell(&workspace.namespace, "ip link set lo up");
    let words = "serve --memif \"$PWD/socket\" --metrics 127.0.0.1:9464";
    let _server = Process::start(&mut workspace.build_command("", words)).serving();
    let mut stream = workspace.namespace.run(|| TcpStream::connect("127.0.0.1:9464")).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    let metrics = io::read_to_string(stream).unwrap();
    assert!(metrics.ends_with(",io=\"memif\",interface=\"socket\"} 1\n"), "{metrics}");
}

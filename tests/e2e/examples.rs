//! The examples of `tp4x-xdp`, which `cargo test --workspace` builds.

use std::path::Path;
use std::process::Command;

use tp4x_engine::Connect;
use tp4x_engine::net::Connection;
use tp4x_xdp::Builder;
use tp4x_xdp::testbed::{Host, skip_unless_ci};

use crate::lab::{self, TIMEOUT};
use crate::pattern::MIB;
use crate::process::{Process, TP4X, command, run, serve};
use crate::transfer::{Flow, connect};

/// `NAME IF WORDS` on `host`, or `None` if the test must be skipped.
fn example(name: &str, host: &Host, words: &str) -> Option<Command> {
    let program = Path::new(TP4X).with_file_name("examples").join(name);
    if !program.is_file() {
        skip_unless_ci("the examples are not built: run `cargo test --workspace`");
        return None;
    }
    Some(command(host, program, &format!("{} {words}", host.interface())))
}

#[test]
fn the_echo_servers_return_everything() {
    let Some(_lock) = lab::light() else { return };
    for name in ["echo", "own_loop"] {
        let [near, far] = lab::pair();
        let Some(mut echo) = example(name, &far, "") else { return };
        let _server = Process::start(&mut echo).ready();
        let initiator = connect(&near, &format!("{} echo --echo", far.address()));
        Flow::new(&initiator, &initiator).end_with(32 * MIB);
        initiator.finish().succeeded();
    }
}

#[test]
fn the_async_client_gets_a_reply_in_every_task() {
    let Some(_lock) = lab::light() else { return };
    let [near, far] = lab::pair();
    let Some(mut client) = example("async_client", &near, &far.address().to_string()) else {
        return;
    };
    let _server = serve(&far, "");
    let printed = run(&mut client).succeeded();
    let mut replies: Vec<_> = printed.lines().collect();
    replies.sort_unstable();
    assert_eq!(replies, (0..8).map(|task| format!("hello from task {task}")).collect::<Vec<_>>());
}

#[test]
fn the_key_value_service_shares_its_keys_among_workers() {
    let Some(_lock) = lab::light() else { return };
    let [near, far] = lab::pair();
    let cores = crate::wires::cores(2).replace(',', " ");
    let Some(mut service) = example("key_value", &far, &cores) else { return };
    let _server = Process::start(&mut service).ready();
    let (client, _) = near.run(|| Builder::new(near.interface()).endpoint()).unwrap();
    let connect = Connect::new(far.address(), "kv".parse().unwrap());
    let connections: Vec<_> = (0..16).map(|_| client.connect(&connect).unwrap()).collect();
    let ask = |connection: &Connection, request: &str| {
        connection.set_read_timeout(Some(TIMEOUT));
        connection.send(request.as_bytes()).unwrap();
        String::from_utf8(connection.recv().unwrap().unwrap().into()).unwrap()
    };
    for (key, connection) in connections.iter().enumerate() {
        assert_eq!(ask(connection, &format!("set key{key} value of {key}")), "ok");
    }
    for (key, connection) in connections.iter().flat_map(|each| (0..16).map(move |key| (key, each)))
    {
        assert_eq!(ask(connection, &format!("get key{key}")), format!("value value of {key}"));
    }
    assert_eq!(ask(&connections[0], "delete key5"), "ok");
    assert_eq!(ask(&connections[1], "get key5"), "missing");
    assert!(ask(&connections[2], "frobnicate").starts_with("error"));
}

//! `tp4x gateway`.

use std::net::SocketAddr;
use std::time::Duration;

use clap::ArgGroup;
use tp4x_engine::config::Protocol;
use tp4x_engine::{Address, Counter, Engine};

use crate::failure::Failure;
use crate::flags::{self, EngineFlags, Role};
use crate::interrupt::Interrupt;
use crate::launch::{self, Medium, Running};
use crate::{gateway, output};

/// How long connections that are closing may drain after Ctrl-C.
const GRACE: Duration = Duration::from_secs(2);
/// The least time between two warnings of a silent peer, so that callers cannot flood the log.
const WARNING_INTERVAL: Duration = Duration::from_secs(1);

const EXAMPLES: &str = "\
Examples:
  tp4x gateway --listen-tcp 127.0.0.1:102 -i eth1 02:00:00:00:00:01   TCP clients reach that host
  tp4x gateway -i eth1 --to-tcp 192.0.2.7:102                         hosts reach that TCP server

It prints a line that starts with \"ready\" once it listens. Nothing is authenticated: whoever can
reach the gateway can reach every TSAP at its destination.";

/// Relay connections between RFC 1006 and class 4 on Ethernet, until interrupted
#[derive(clap::Args, Debug)]
#[command(
    after_help = EXAMPLES,
    group = ArgGroup::new("direction").args(["listen_tcp", "to_tcp"]).required(true),
    mut_arg("tcp", |tcp| tcp.hide(true)),
    mut_arg("memif", |memif| memif.hide(true)),
    mut_arg("mtu", |mtu| mtu.hide(true)),
    override_usage = "tp4x gateway [OPTIONS] --listen-tcp <HOST:PORT> -i <IF> <PEER>\n       tp4x gateway [OPTIONS] -i <IF> --to-tcp <HOST:PORT>",
)]
pub(crate) struct Args {
    /// Where the connections to --listen-tcp go: a MAC address, or nsap:ADDRESS
    #[arg(conflicts_with = "to_tcp")]
    peer: Option<Address>,
    /// Take RFC 1006 connections here, and connect to PEER for each
    #[arg(long, value_name = "HOST:PORT", value_parser = flags::socket, requires = "peer")]
    listen_tcp: Option<SocketAddr>,
    /// Take class 4 connections on the interface, and connect to this RFC 1006 server for each
    #[arg(long, value_name = "HOST:PORT", value_parser = flags::socket)]
    to_tcp: Option<SocketAddr>,
    #[command(flatten)]
    engine: EngineFlags,
}

impl Args {
    pub(crate) fn run(mut self) -> Result<(), Failure> {
        let mut config = self.engine.config()?;
        let destination = self.destination()?;
        // These settings are for the TCP side, whatever is spoken on the interface.
        config.protocol = Protocol::Iso;
        let interrupt = Interrupt::catch()?;
        let [entry, exit] = gateway::sides(destination);
        let ((role, on_ethernet), (tcp_role, on_tcp)) = match self.listen_tcp {
            Some(_) => ((Role::Initiator, exit), (Role::Listener, entry)),
            None => ((Role::Listener, entry), (Role::Initiator, exit)),
        };
        // The port comes first, since starting on the interface may drop privileges.
        let tcp_link = launch::tcp_link(self.listen_tcp)?;
        let listening = tcp_link.local_address();
        self.engine.tcp_side = Some(tcp_role);
        let Running { engine: ethernet, link } = self.engine.start(role, only(on_ethernet))?;
        let tcp = Engine::spawn(&config, vec![tcp_link], &[], only(on_tcp))?;
        output::result(match listening {
            Some(address) => format!("ready: from TCP on {address} to {destination}, by {link}"),
            None => format!("ready: to TCP at {destination}, from {link}"),
        })?;

        let control = ethernet.control().clone();
        let mut timed_out = 0;
        let mut warn_of_silence = || {
            let counters = control.counters();
            if let Medium::Interface { report, .. } = &link
                && counters[Counter::ConnectionsTimedOut] > timed_out
            {
                timed_out = counters[Counter::ConnectionsTimedOut];
                log::warn!(
                    "a peer on Ethernet is silent (connections timed out: {timed_out}); \
                     since the start, {}",
                    report.diagnose(&counters)
                );
            }
        };
        while !interrupt.stops_within(WARNING_INTERVAL, &[&control, tcp.control()]) {
            warn_of_silence();
        }
        tcp.control().stop(GRACE);
        let stopped = ethernet.shutdown(GRACE).and(tcp.join());
        warn_of_silence();
        Ok(stopped.map(drop)?)
    }

    fn destination(&self) -> Result<Address, Failure> {
        if self.engine.interface.is_none() {
            return Err(Failure::usage("a gateway takes -i IF, with --listen-tcp or --to-tcp"));
        }
        if self.engine.workers() > 1 {
            return Err(Failure::usage("--cores: a gateway has one worker on the interface"));
        }
        let has_nsap = self.engine.config()?.network.nsap.is_some();
        match (self.to_tcp, self.peer) {
            (Some(server), _) => Ok(server.into()),
            (_, Some(peer @ Address::Mac(mac))) if !mac.is_group() => Ok(peer),
            (_, Some(peer @ Address::Nsap(_))) if has_nsap => Ok(peer),
            _ => Err(Failure::usage("PEER must be one host's MAC address, or with --nsap an NSAP")),
        }
    }
}

/// Hands the one handler to the one worker.
fn only<H>(handler: H) -> impl FnMut(usize) -> H {
    let mut handler = Some(handler);
    move |_| handler.take().expect("each side has one worker")
}

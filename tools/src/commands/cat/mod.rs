//! `tp4x cat`: standard input to the peer, and the peer to standard output.

mod stdio;
mod transfer;

use std::fmt::Display;
use std::io::IsTerminal;
use std::str::FromStr;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use clap::ArgGroup;
use tp4x_engine::net::{Connection, Endpoint};
use tp4x_engine::{Address, Cause, Closed, Config, Connect, Reason, Tsap};
use tp4x_xdp::memif;

use self::transfer::{Closing, Event};
use crate::failure::{Failure, in_terms_of_flags};
use crate::flags::{EngineFlags, Role, units};
use crate::interrupt::Interrupt;
use crate::launch::Medium;
use crate::output;

/// How long the command waits, when it ends, for the peer to confirm a release.
const GRACE: Duration = Duration::from_millis(500);
/// The most input in one message.
const MESSAGE: usize = 64 << 10;

const EXAMPLES: &str = "\
Examples:
  tp4x cat -i eth1 --listen files > copy.tar                on one host
  tp4x cat -i eth1 02:00:00:00:00:01 files < original.tar   on another
  echo hello | tp4x cat -i eth1 02:00:00:00:00:01 echo --echo
  echo hello | tp4x cat --tcp 192.0.2.7:102 echo --echo     over TCP
  echo hello | tp4x cat --memif /tmp/m.sock echo --echo     to a listener in shared memory

Between two cats with half-close, each exits 0 only when both inputs have ended and both outputs
are written. A listener's input counts as ended if it is a terminal. With another stack, the
initiator closes once its input has ended and is acknowledged, and after --linger.";

/// Copy standard input to a peer, and the peer to standard output
#[derive(Debug, clap::Args)]
#[command(
    after_help = EXAMPLES,
    group = ArgGroup::new("end").args(["peer", "listen"]).required(true),
    override_usage = "tp4x cat [OPTIONS] -i <IF> <PEER> <TSAP>\n       tp4x cat [OPTIONS] -i <IF> --listen <TSAP>\n       tp4x cat [OPTIONS] --memif <PATH> [<PEER> | --listen] <TSAP>\n       tp4x cat [OPTIONS] --tcp <HOST:PORT> [--listen] <TSAP>",
)]
pub(crate) struct Args {
    /// The peer's MAC address, or nsap:ADDRESS
    // This is a string because, with --tcp or --memif, the TSAP can take its position.
    peer: Option<String>,
    /// The service to connect to: text, or hex after 0x
    tsap: Option<Tsap>,
    /// Take the first connection to this service
    #[arg(long, value_name = "TSAP")]
    listen: Option<Tsap>,
    /// The TSAP to call from, for a peer that insists on one
    #[arg(long, value_name = "TSAP", conflicts_with = "listen")]
    calling_tsap: Option<Tsap>,
    /// After the input, wait for replies until the peer closes or is silent for this long
    #[arg(long, value_name = "TIME", value_parser = units::duration, conflicts_with = "listen")]
    wait: Option<Duration>,
    /// After the input, wait until as many octets have come back, and fail if they do not
    #[arg(long, conflicts_with_all = ["listen", "wait"])]
    echo: bool,
    #[command(flatten)]
    engine: EngineFlags,
}

impl Args {
    pub(crate) fn run(self) -> Result<(), Failure> {
        let (tsap, peer) = self.target()?;
        let interrupt = Interrupt::catch()?;
        let role = if peer.is_some() { Role::Initiator } else { Role::Listener };
        let config = self.engine.config()?;
        let message = MESSAGE.min(config.limits.message);
        let (endpoint, link) = self.engine.start_endpoint(role)?;

        let (events, event_receiver) = mpsc::channel();
        let control = endpoint.control().clone();
        let watched = interrupt.clone();
        let stopped = events.clone();
        spawn_thread(move || {
            watched.wait(&control);
            // Stopping aborts the connection, so the peer cannot mistake an interrupted transfer
            // for a complete one.
            control.stop(GRACE);
            let _ = stopped.send(Event::Stopped);
        })?;
        let outcome = open(&endpoint, &link, [self.calling_tsap.unwrap_or_default(), tsap], peer)
            .and_then(|connection| {
                let closing = self.select_closing(&config, &connection);
                let connection = Arc::new(connection);
                // A drop would close in the normal way, which the peer would take for success.
                transfer::run(connection.clone(), closing, message, &events, &event_receiver)
                    .inspect_err(|_| connection.abort())
            });

        let control = endpoint.control().clone();
        let ended = endpoint.shutdown(GRACE);
        match outcome {
            Ok(()) => Ok(()),
            Err(_) if interrupt.is_raised() => {
                Err(Failure::run("interrupted: the transfer is incomplete, or not confirmed"))
            }
            Err(failure) => {
                ended?;
                Err(link.explain(failure, &control.counters()))
            }
        }
    }

    /// The TSAP, and the peer to connect to. There is no peer when this end listens.
    fn target(&self) -> Result<(Tsap, Option<Address>), Failure> {
        match (self.listen, self.engine.tcp, &self.peer, self.tsap) {
            (Some(tsap), ..) => Ok((tsap, None)),
            (None, Some(server), Some(tsap), None) => {
                Ok((parse("TSAP", tsap)?, Some(server.into())))
            }
            (None, Some(_), ..) => Err(Failure::usage("--tcp names the peer: give only the TSAP")),
            (None, None, Some(peer), Some(tsap)) => Ok((tsap, Some(parse("PEER", peer)?))),
            (None, None, Some(tsap), None) if self.engine.memif.is_some() => {
                Ok((parse("TSAP", tsap)?, Some(memif::SERVER_ADDRESS.into())))
            }
            _ => Err(Failure::usage("give PEER and TSAP, or --listen TSAP")),
        }
    }

    fn select_closing(&self, config: &Config, connection: &Connection) -> Closing {
        let is_multicast = !config.network.groups.is_empty() && !connection.has_half_close();
        match (self.listen, self.wait) {
            // A receiver of a multicast cannot send.
            (Some(_), _) => {
                Closing::ByPeer { is_input_optional: io::stdin().is_terminal() || is_multicast }
            }
            (None, Some(silence)) => Closing::AfterSilence(silence),
            (None, None) if self.echo => Closing::AfterEcho,
            (None, None) => Closing::AfterInput,
        }
    }
}

fn spawn_thread(body: impl FnOnce() + Send + 'static) -> Result<(), Failure> {
    thread::Builder::new().spawn(body).map(drop).map_err(|error| {
        Failure::run(format_args!(
            "cannot start a thread: {error}; raise `ulimit -u` or `ulimit -v`"
        ))
    })
}

fn parse<T: FromStr<Err: Display>>(name: &str, text: &str) -> Result<T, Failure> {
    text.parse().map_err(|error| Failure::usage(format_args!("invalid {name} '{text}': {error}")))
}

fn open(
    endpoint: &Endpoint,
    link: &Medium,
    [calling, tsap]: [Tsap; 2],
    peer: Option<Address>,
) -> Result<Connection, Failure> {
    let Some(peer) = peer else {
        let listener = endpoint.bind_once(tsap).map_err(Failure::run)?;
        output::note(format_args!("ready: TSAP {tsap}, {link}"));
        return listener.accept().map_err(Failure::run);
    };
    if link.is_fallback() {
        output::note(link);
    }
    endpoint
        .connect(&Connect::new(peer, tsap).calling(calling))
        .map_err(|error| not_connected(peer, tsap, &error))
}

fn not_connected(peer: Address, tsap: Tsap, error: &io::Error) -> Failure {
    let remedy = match cause_of(error) {
        Some(Cause::Network(_)) => "check the host and the port, and that the peer listens there",
        // The engine rejected the address without sending anything.
        None if error.kind() != io::ErrorKind::NetworkDown => {
            return Failure::usage(in_terms_of_flags(&error.to_string()));
        }
        cause => cause.and_then(remedy_for_connect).unwrap_or("try again"),
    };
    Failure::run(format_args!("cannot connect to TSAP {tsap} at {peer}: {error}; {remedy}"))
}

fn cause_of(error: &io::Error) -> Option<Cause> {
    error.get_ref()?.downcast_ref().map(Closed::cause)
}

/// What to do about a connection attempt that was refused or not answered.
fn remedy_for_connect(cause: Cause) -> Option<&'static str> {
    Some(match cause {
        Cause::Refused(Reason::NOT_ATTACHED) => "check the TSAP against the listener's",
        Cause::Refused(Reason::NEGOTIATION_FAILED) => "compare the two ends' options and MTUs",
        Cause::Refused(_) => "try again later, or check the peer's options and limits",
        Cause::NoAnswer => {
            "check the address, that the peer listens, and that both are on one LAN with one --protocol"
        }
        Cause::Unreachable(_) => "check the NSAP, the routers on the way and --hops",
        _ => return None,
    })
}

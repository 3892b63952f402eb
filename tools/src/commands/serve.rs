//! `tp4x serve`.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::time::Duration;

use tp4x_bench::{Metrics, Server};
use tp4x_engine::{Counters, Tsap};

use crate::failure::Failure;
use crate::flags::{EngineFlags, Role};
use crate::interrupt::Interrupt;
use crate::launch::Running;
use crate::output;

/// How long connections may drain after Ctrl-C.
const GRACE: Duration = Duration::from_secs(2);

const EXAMPLES: &str = "\
Examples:
  tp4x serve -i eth1
  tp4x serve -i eth1 --cores 2-5 --spin
  tp4x serve --memif /tmp/m.sock --mtu 9000
  tp4x serve --tcp 127.0.0.1:102 --echo-tsap 0x0102
  tp4x serve -i eth1 --metrics 127.0.0.1:9464 --user nobody

It prints a line that starts with \"ready\" once it listens, and its counters after Ctrl-C.";

/// Be the far end of `load` and `qualify`, with the TSAPs "echo" and "discard", until interrupted
#[derive(clap::Args, Debug)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Offer the counters to Prometheus at http://HOST:PORT/metrics
    #[arg(long, value_name = "HOST:PORT", value_parser = socket_address)]
    metrics: Option<SocketAddr>,
    /// Echo at this TSAP too, for clients that cannot spell "echo": text, or hex after 0x (repeatable)
    #[arg(long, value_name = "TSAP")]
    echo_tsap: Vec<Tsap>,
    /// Send any client this host's name, kernel, processor, driver and settings, for its results
    #[arg(long)]
    share_host_details: bool,
    #[command(flatten)]
    engine: EngineFlags,
}

impl Args {
    pub(crate) fn run(self) -> Result<(), Failure> {
        let interrupt = Interrupt::catch()?;
        let metrics = self.metrics.map(Metrics::bind).transpose().map_err(no_metrics)?;
        let mut server = self.echo_tsap.iter().copied().fold(Server::new(), Server::echo_at);
        if self.share_host_details {
            server = server.share_host_details();
        }
        let Running { engine, link } = self.engine.start(Role::Listener, |_| server.sibling())?;
        let control = engine.control().clone();
        server.report_links_of(&control);
        let (host, nic) = self.engine.describe(&self.engine.config()?, &link);
        server.describe(host, nic);
        if let Some(metrics) = metrics {
            let address = metrics.address().map_err(no_metrics)?;
            // The directories in a memif path describe the host, and may name a user.
            let socket_name = self.engine.memif.as_deref().and_then(Path::file_name);
            let name = socket_name.map_or_else(|| link.name(), |it| it.display().to_string());
            metrics.on_link(&link.io(), &name).serve(control.clone()).map_err(no_metrics)?;
            output::note(format_args!("metrics at http://{address}/metrics"));
        }
        output::result(format_args!("ready: {link}"))?;
        interrupt.wait(&control);
        let stopped = engine.shutdown(GRACE);
        print(&control.counters())?;
        Ok(stopped.map(drop)?)
    }
}

fn print(counters: &Counters) -> Result<(), Failure> {
    let mut counted = counters.iter().filter(|&(_, value)| value > 0);
    counted.try_for_each(|(counter, value)| {
        output::result(format_args!("{:28} {value}", counter.name()))
    })
}

fn socket_address(text: &str) -> Result<SocketAddr, &'static str> {
    let address = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    address
        .ok_or("expected an address of this host and a port, such as 127.0.0.1:9464 or [::1]:9464")
}

fn no_metrics(error: std::io::Error) -> Failure {
    Failure::run(format_args!(
        "cannot offer metrics: {error}: give --metrics another address or port"
    ))
}

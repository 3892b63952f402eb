//! `tp4x decode`.

use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;

use tp4x_bench::capture::{self, Error};

use crate::failure::Failure;
use crate::output::{self, FileUse};
use crate::resource_limits;

const EXAMPLES: &str = "\
Examples:
  tp4x decode plant.pcapng.gz
  tp4x decode run.pcap | grep checksum=wrong
  tcpdump -i eth1 -U -w - | tp4x decode - --json

It shows ISO transport over Ethernet and over TCP on any port, CLNP, ES-IS, XTP and Delta-t, also
inside VXLAN, GRE and ERSPAN.
It exits 1 if the file could not be read to its end.";

/// Print one line for each TPDU or packet of a capture
#[derive(clap::Args, Debug)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// A pcap or pcapng file, gzipped or not, or - for standard input
    #[arg(value_hint = clap::ValueHint::FilePath)]
    file: PathBuf,
    /// Print one JSON object on each line
    #[arg(short = 'J', long)]
    json: bool,
}

impl Args {
    pub(crate) fn run(self) -> Result<(), Failure> {
        output::check_distinct([
            FileUse::for_input("the capture", &self.file),
            FileUse::for_stdout(),
        ])?;
        let (name, input) = match self.file.to_str() {
            Some("-") => {
                ("standard input".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from))
            }
            _ => (self.file.display().to_string(), File::open(&self.file)),
        };
        let input =
            input.map_err(|error| Failure::run(format_args!("cannot open {name}: {error}")))?;
        // A pipe may bring a live capture, whose lines must not wait in a buffer.
        let is_live = !input.metadata().is_ok_and(|metadata| metadata.is_file());
        let mut out = BufWriter::new(io::stdout().lock());
        let mut is_empty = true;
        let outcome = capture::decode(input, |record| {
            resource_limits::check_cpu_time()
                .map_err(|limit| io::Error::other(limit.to_string()))?;
            is_empty = false;
            if self.json {
                serde_json::to_writer(&mut out, record)?;
                writeln!(out)?;
            } else {
                writeln!(out, "{record}")?;
            }
            if is_live { out.flush() } else { Ok(()) }
        });
        match out.flush().map_err(Error::Output).and(outcome) {
            Ok(()) if is_empty => output::note(
                "tp4x: the capture has no TPDUs, and nothing of CLNP, ES-IS, XTP or Delta-t",
            ),
            Ok(()) => {}
            Err(Error::Output(error)) if error.kind() == ErrorKind::BrokenPipe => {}
            Err(Error::Output(error)) => {
                return Err(Failure::run(format_args!("cannot write to standard output: {error}")));
            }
            Err(error) => return Err(Failure::run(format_args!("{name}: {error}"))),
        }
        Ok(())
    }
}

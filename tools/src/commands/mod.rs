//! The subcommands, one to a file. Each has its `Args`, with a `run` method.

mod cat;
mod compare;
mod completions;
mod decode;
mod demo;
mod diff;
mod doctor;
mod gateway;
mod load;
mod ping;
mod qualify;
mod report;
mod serve;
mod sim;

use clap::{Parser, Subcommand};

use crate::failure::Failure;
use crate::output;

const EXAMPLES: &str = "\
Examples:
  tp4x demo                                try it on a private veth pair
  tp4x doctor -i eth1                      see what this host can do
  tp4x serve -i eth1                       on one host
  tp4x load -i eth1 --test rr              on another
  tp4x qualify -i eth1                     or the tests of RFC 2544

Results go to stdout, all else to stderr. Exit codes: 0 success, 1 failed run, 2 wrong usage.
Set RUST_LOG=debug for logs.";

/// ISO transport class 4 over raw Ethernet, through AF_XDP
#[derive(Debug, Parser)]
#[command(name = "tp4x", version, after_help = EXAMPLES, max_term_width = 110)]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is only one value in the process")]
enum Command {
    Demo(demo::Args),
    Serve(serve::Args),
    Load(load::Args),
    Qualify(qualify::Args),
    Cat(cat::Args),
    Ping(ping::Args),
    Decode(decode::Args),
    Sim(sim::Args),
    Compare(compare::Args),
    Report(report::Args),
    Diff(diff::Args),
    Gateway(gateway::Args),
    Doctor(doctor::Args),
    Completions(completions::Args),
}

impl Cli {
    pub(crate) fn run(self) -> Result<(), Failure> {
        let prints_one_object = self.command.prints_one_object();
        self.command.run().inspect_err(|failure| match failure {
            Failure::Run(text) if prints_one_object => output::json_of_failure(text),
            _ => {}
        })
    }
}

impl Command {
    fn prints_one_object(&self) -> bool {
        match self {
            Command::Compare(args) => args.json,
            Command::Doctor(args) => args.json,
            _ => false,
        }
    }

    fn run(self) -> Result<(), Failure> {
        match self {
            Command::Demo(args) => args.run(),
            Command::Serve(args) => args.run(),
            Command::Load(args) => args.run(),
            Command::Qualify(args) => args.run(),
            Command::Cat(args) => args.run(),
            Command::Ping(args) => args.run(),
            Command::Decode(args) => args.run(),
            Command::Sim(args) => args.run(),
            Command::Compare(args) => args.run(),
            Command::Report(args) => args.run(),
            Command::Diff(args) => args.run(),
            Command::Gateway(args) => args.run(),
            Command::Doctor(args) => args.run(),
            Command::Completions(args) => args.run(),
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_flags_do_not_clash() {
        super::Cli::command().debug_assert();
    }
}

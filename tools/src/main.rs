//! The `tp4x` command: a thin layer over `tp4x-engine`, `tp4x-xdp` and `tp4x-bench`.

mod capture;
mod commands;
mod failure;
mod flags;
mod gateway;
mod interrupt;
mod launch;
mod measuring;
mod output;
mod resource_limits;
mod saved;

use std::process::ExitCode;

use clap::Parser;

use self::commands::Cli;
use self::failure::Failure;

fn main() -> ExitCode {
    env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("warn"))
        .target(env_logger::Target::Pipe(Box::new(output::Stderr)))
        .init();
    match run_command() {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            output::note(format_args!("tp4x: {failure}"));
            failure.exit_code()
        }
    }
}

fn run_command() -> Result<(), Failure> {
    resource_limits::catch_signals()?;
    let outcome = Cli::parse().run();
    let captured = capture::finish_recording();
    if let (Err(failure), Err(incomplete)) = (&outcome, &captured)
        && !failure.to_string().contains(&incomplete.to_string())
    {
        log::warn!("{incomplete}");
    }
    resource_limits::check_cpu_time().and(outcome).and(captured).and(output::check_stdout())
}

//! `tp4x report`.

use std::path::PathBuf;

use tp4x_bench::page::Page;

use crate::failure::Failure;
use crate::interrupt::Interrupt;
use crate::output::{self, FileUse, OutputFile};
use crate::saved;

const EXAMPLES: &str = "\
Examples:
  tp4x load -i eth1 --test rr --json > rr.json
  tp4x report rr.json -o rr.html";

/// Draw a saved result as one self-contained HTML page
#[derive(clap::Args, Debug)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// What `load`, `qualify` or `compare` printed with --json, or - for standard input
    #[arg(value_name = "SAVED.json")]
    saved: PathBuf,
    /// Where to write the page [default: standard output]
    #[arg(short, long, alias = "report", value_name = "FILE.html")]
    output: Option<PathBuf>,
}

impl Args {
    pub(crate) fn run(self) -> Result<(), Failure> {
        let page_file = match &self.output {
            Some(path) => FileUse::for_output("--output", Some(path)),
            None => FileUse::for_stdout(),
        };
        output::check_distinct([page_file, FileUse::for_input("the saved result", &self.saved)])?;
        let page = saved::read(&self.saved, Page::of_saved)?.to_string();
        match self.output {
            Some(path) => {
                // A signal must not leave a part of the page.
                Interrupt::catch()?;
                OutputFile::open(&path)?.write(page)
            }
            None => output::result(page.trim_end()),
        }
    }
}

//! A status line on a terminal. Anywhere else it prints nothing, so piped output stays plain.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

/// Back to the margin, and erase the line.
const ERASE: &str = "\r\x1b[K";
const BAR: usize = 30;

/// One line on stderr that each update overwrites.
#[derive(Debug)]
pub(crate) struct Progress {
    is_terminal: bool,
    shown: String,
}

impl Progress {
    pub(crate) fn new() -> Self {
        let is_dumb = std::env::var_os("TERM").is_none_or(|term| term == "dumb");
        Self { is_terminal: io::stderr().is_terminal() && !is_dumb, shown: String::new() }
    }

    pub(crate) fn show(&mut self, status: impl Display) {
        let status = status.to_string();
        if self.is_terminal && status != self.shown {
            // A terminal that has gone needs no status.
            let _ = super::Stderr.write_all(format!("{ERASE}{status}").as_bytes());
            self.shown = status;
        }
    }

    pub(crate) fn show_time(&mut self, what: &str, done: Duration, total: Duration) {
        let filled = ((done.div_duration_f64(total) * BAR as f64) as usize).min(BAR);
        let bar = "#".repeat(filled);
        let left = total.saturating_sub(done).as_secs_f64().ceil();
        self.show(format_args!("[{bar:<BAR$}] {what}, {left} s left"));
    }

    /// Makes way for other output.
    pub(crate) fn clear(&mut self) {
        self.show("");
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.clear();
    }
}

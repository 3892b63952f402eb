//! Ctrl-C and SIGTERM.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;
use tp4x_engine::Control;

use crate::failure::Failure;
use crate::resource_limits;

const SIGNALS: [i32; 2] = [SIGINT, SIGTERM];
/// How often a thread that waits checks for a signal.
pub(crate) const POLL: Duration = Duration::from_millis(50);

static HAS_SIGNAL: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Notes a request to stop, so that a command can end gracefully.
///
/// A repeated signal does nothing more: `timeout` sends each signal twice, and every orderly stop
/// is bounded in time. So a command that has this must not block without a timeout: it writes through
/// [`crate::output`], and does all other waiting in [`fatal_during`].
#[derive(Clone, Debug)]
pub(crate) struct Interrupt(());

impl Interrupt {
    /// Catches both signals from now on. It starts no thread.
    pub(crate) fn catch() -> Result<Self, Failure> {
        for signal in SIGNALS {
            flag::register(signal, HAS_SIGNAL.clone()).map_err(not_caught)?;
        }
        Ok(Self(()))
    }

    pub(crate) fn is_raised(&self) -> bool {
        is_stop_requested()
    }

    /// Waits until a signal has come or the engine has stopped by itself.
    pub(crate) fn wait(&self, engine: &Control) {
        self.stops_within(Duration::MAX, &[engine]);
    }

    /// Waits until a signal has come or one of the engines has stopped by itself. Returns `false`
    /// if `timeout` passes first.
    pub(crate) fn stops_within(&self, timeout: Duration, engines: &[&Control]) -> bool {
        let start = Instant::now();
        while !self.is_raised() && !engines.iter().any(|engine| engine.is_stopped()) {
            if start.elapsed() >= timeout {
                return false;
            }
            thread::sleep(POLL);
        }
        true
    }
}

/// Whether a signal has been caught, or the limit on CPU time has been reached.
pub(crate) fn is_stop_requested() -> bool {
    HAS_SIGNAL.load(Ordering::Relaxed) || resource_limits::is_out_of_cpu_time()
}

/// Runs `work`, during which either signal ends the process at once. It is for work that can wait
/// for long and has nothing to finish gracefully, such as waiting for a carrier.
pub(crate) fn fatal_during<T>(work: impl FnOnce() -> T) -> Result<T, Failure> {
    let is_fatal = Arc::new(AtomicBool::new(true));
    for signal in SIGNALS {
        flag::register_conditional_default(signal, is_fatal.clone()).map_err(not_caught)?;
    }
    let outcome = work();
    is_fatal.store(false, Ordering::SeqCst);
    Ok(outcome)
}

pub(crate) fn not_caught(error: std::io::Error) -> Failure {
    Failure::run(format_args!("cannot catch signals: {error}"))
}

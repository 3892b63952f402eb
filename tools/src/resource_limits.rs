//! Turns the signals with which resource limits end a process into an error message and exit code 1.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGABRT, SIGXCPU, SIGXFSZ};
use signal_hook::flag;

use crate::failure::Failure;
use crate::interrupt::not_caught;

static IS_OUT_OF_CPU_TIME: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

pub(crate) fn catch_signals() -> Result<(), Failure> {
    // With a handler, a write beyond RLIMIT_FSIZE fails with EFBIG.
    flag::register(SIGXFSZ, Arc::default()).map_err(not_caught)?;

    flag::register(SIGXCPU, IS_OUT_OF_CPU_TIME.clone()).map_err(not_caught)?;
    // `ulimit -t` sets both limits, and the hard one sends SIGKILL. The last second is for the stop.
    if let Rlimit { current: Some(soft @ 2..), maximum: Some(hard) } = getrlimit(Resource::Cpu)
        && soft == hard
    {
        let lowered = Rlimit { current: Some(hard - 1), maximum: Some(hard) };
        setrlimit(Resource::Cpu, lowered).map_err(|error| not_caught(error.into()))?;
    }

    // Rust reports a failed allocation on stderr and aborts. Without a limit on memory, an abort is a
    // bug and keeps its core dump.
    if [Resource::As, Resource::Data].into_iter().any(|it| getrlimit(it).current.is_some()) {
        flag::register_conditional_shutdown(SIGABRT, 1, Arc::new(true.into()))
            .map_err(not_caught)?;
    }
    Ok(())
}

pub(crate) fn is_out_of_cpu_time() -> bool {
    IS_OUT_OF_CPU_TIME.load(Ordering::Relaxed)
}

pub(crate) fn check_cpu_time() -> Result<(), Failure> {
    match is_out_of_cpu_time() {
        true => Err(Failure::run("the limit on CPU time was reached: raise `ulimit -t`")),
        false => Ok(()),
    }
}

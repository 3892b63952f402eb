//! The capture of `--pcap`. It outlives the command's engine, so that no command exits with 0 when
//! frames are missing from it.

use std::path::Path;
use std::sync::OnceLock;

use tp4x_bench::capture::Recording;

use crate::failure::Failure;
use crate::{interrupt, output};

static RECORDING: OnceLock<Recording> = OnceLock::new();

pub(crate) fn open_recording(path: &Path) -> Result<Recording, Failure> {
    // With a reader, the second open does not block, unless the reader leaves in between.
    let _pipe = output::open_if_pipe(path).map_err(|error| {
        Failure::run(format_args!("cannot write the capture {}: {error}", path.display()))
    })?;
    let recording = interrupt::fatal_during(|| Recording::create(path))?
        .map_err(|error| Failure::at_limit(&error, &error))?;
    Ok(RECORDING.get_or_init(|| recording).clone())
}

/// Completes the capture, if there is one. A signal ends the wait for a slow reader.
pub(crate) fn finish_recording() -> Result<(), Failure> {
    let Some(recording) = RECORDING.get().cloned() else { return Ok(()) };
    interrupt::fatal_during(|| recording.finish())?.map_err(Failure::run)
}

//! Saved results, named on the command line.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use tp4x_bench::SavedError;

use crate::failure::Failure;

/// Gives `parse` a file, or standard input for `-`.
pub(crate) fn read<T>(
    path: &Path,
    parse: impl FnOnce(Box<dyn Read>) -> Result<T, SavedError>,
) -> Result<T, Failure> {
    let read = match path.to_str() {
        Some("-") => parse(Box::new(io::stdin())),
        _ => File::open(path).map_err(SavedError::from).and_then(|file| parse(Box::new(file))),
    };
    read.map_err(|error| Failure::run(format_args!("cannot read {}: {error}", path.display())))
}

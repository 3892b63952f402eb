//! Fixtures that the tests and the fuzz targets share.

#[cfg_attr(not(fuzzing), allow(unreachable_pub))]
pub mod fuzz;
// Only the tests of XTP and of Delta-t use some parts of the next two modules.
#[cfg(test)]
#[cfg_attr(not(all(feature = "delta-t", feature = "xtp")), allow(dead_code))]
mod handler;
#[cfg(test)]
#[cfg_attr(not(all(feature = "delta-t", feature = "xtp")), allow(dead_code))]
mod lan;
mod scripted_link;
#[cfg(test)]
pub(crate) mod strategies;

#[cfg(test)]
pub(crate) use self::handler::RecordingHandler;
#[cfg(test)]
pub(crate) use self::lan::Lan;
#[cfg(all(test, any(feature = "delta-t", feature = "xtp")))]
pub(crate) use self::lan::SentFrame;
pub(crate) use self::scripted_link::ScriptedLink;

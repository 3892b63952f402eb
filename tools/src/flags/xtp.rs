//! The flags of XTP's modes, rate control and multicast.

use std::time::Duration;

use clap::{Args, ValueEnum};
use tp4x_engine::Config;
use tp4x_engine::config::{self, Protocol};

use super::units;
use crate::failure::Failure;

const XTP: &str = "With --protocol xtp (the initiator's modes hold for both ends)";

#[derive(Args, Clone, Debug, Default, PartialEq)]
pub(crate) struct XtpFlags {
    /// What is done about lost data; `off` is needed at both ends [default: selective]
    #[arg(long, value_enum, value_name = "HOW", ignore_case = true, help_heading = XTP, hide_short_help = true)]
    error_control: Option<ErrorControl>,
    /// Report a gap only when the sender asks
    #[arg(long, help_heading = XTP, hide_short_help = true)]
    no_fastnak: bool,
    /// Send regardless of the window (NOFLOW)
    #[arg(long, help_heading = XTP, hide_short_help = true)]
    noflow: bool,
    /// Refuse initiators that ask for NOFLOW
    #[arg(long, help_heading = XTP, hide_short_help = true)]
    require_flow_control: bool,
    /// Have the whole window set aside from the start, and kept while idle (RES)
    #[arg(long, help_heading = XTP, hide_short_help = true)]
    reservation: bool,
    /// Close only once the peer's program has taken all messages (DREQ)
    #[arg(long, help_heading = XTP, hide_short_help = true)]
    confirm_delivery: bool,
    /// The most data that each connection sends, and lets its peer send, in bits per second
    #[arg(long, value_name = "BITS", value_parser = octets_per_second, help_heading = XTP, hide_short_help = true)]
    rate_control: Option<u32>,
    /// The most data sent at once under rate control [default: 10ms at the rate]
    #[arg(long, value_name = "BYTES", value_parser = burst, help_heading = XTP, hide_short_help = true)]
    rate_burst: Option<u32>,
    /// When connecting to a group address, wait for this many receivers and fail with fewer
    #[arg(long, value_name = "N", value_parser = units::count::<usize>, help_heading = XTP, hide_short_help = true)]
    receivers: Option<usize>,
    /// Without --receivers, how long a connection attempt to a group invites them [default: 100ms]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = XTP, hide_short_help = true)]
    join_time: Option<Duration>,
    /// The longest that a receiver in a group waits before it reports [default: 200us]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = XTP, hide_short_help = true)]
    slot_time: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum ErrorControl {
    /// Send only what is missing again
    Selective,
    /// Send everything from a gap on again
    GoBackN,
    /// Send nothing again, and drop each message that has a hole (NOERR)
    #[value(alias = "noerr", alias = "none")]
    Off,
}

impl XtpFlags {
    /// Sets the options that only XTP has.
    pub(crate) fn set(&self, config: &mut Config) -> Result<(), Failure> {
        if config.protocol != Protocol::Xtp {
            let unused = *self == Self::default();
            let mistake = "--rate-control and the other flags of XTP need --protocol xtp";
            return if unused { Ok(()) } else { Err(Failure::usage(mistake)) };
        }
        let xtp = &mut config.xtp;
        xtp.error_control = match self.error_control {
            None | Some(ErrorControl::Selective) => config::ErrorControl::Selective,
            Some(ErrorControl::GoBackN) => config::ErrorControl::GoBackN,
            Some(ErrorControl::Off) => config::ErrorControl::Off,
        };
        xtp.fast_nak = !self.no_fastnak;
        xtp.flow_control = !self.noflow;
        xtp.require_flow_control = self.require_flow_control;
        xtp.reservation = self.reservation;
        xtp.confirm_delivery = self.confirm_delivery;
        xtp.send_rate = self.rate_control;
        xtp.receive_rate = self.rate_control;
        xtp.burst = self.rate_burst;
        xtp.receivers = self.receivers;
        xtp.join_time = self.join_time.unwrap_or(xtp.join_time.min(config.lifetimes.retry / 2));
        xtp.slot_time = self.slot_time.unwrap_or(xtp.slot_time);
        Ok(())
    }
}

fn octets_per_second(text: &str) -> Result<u32, String> {
    let lower = text.to_ascii_lowercase();
    let number = ["bit/s", "bps", "bit"].iter().find_map(|unit| lower.strip_suffix(unit));
    let bits = units::rate(number.map_or(text, |number| &text[..number.len()]))?;
    let octets =
        Some((bits / 8.0).round()).filter(|octets| (1e3..=u32::MAX.into()).contains(octets));
    octets.map(|octets| octets as u32).ok_or("expected 8k to 34G bits per second".into())
}

fn burst(text: &str) -> Result<u32, String> {
    u32::try_from(units::size(text)?).map_err(|_| "expected less than 4G".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_is_in_bits_and_within_what_the_wire_can_state() {
        for text in ["800M", "0.8G", "800Mbit/s", "800mbps", "800000k"] {
            assert_eq!(octets_per_second(text), Ok(100_000_000), "{text}");
        }
        assert!(["7k", "35G", "0", "fast"].iter().all(|text| octets_per_second(text).is_err()));
    }

    #[test]
    fn a_flag_of_xtp_is_not_ignored_with_another_protocol() {
        let flags = XtpFlags { rate_control: Some(1_000), ..XtpFlags::default() };
        assert!(matches!(flags.set(&mut Config::default()), Err(Failure::Usage(_))));
    }
}

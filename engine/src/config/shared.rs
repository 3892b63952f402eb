//! The settings that every protocol has, each under its own name.

use super::{Checksum, Config, Congestion, DeltaTOptions, XtpOptions};

/// Each of these sets the matching field for every protocol, so the choice holds whatever
/// [`Config::protocol`] becomes.
///
/// ```
/// use tp4x_engine::config::{Checksum, Config};
///
/// let mut config = Config::default();
/// config.set_window(64).set_checksum(Checksum::Required);
/// assert_eq!((config.iso.max_credit, config.xtp.window), (64, 64));
/// ```
impl Config {
    /// Sets whether the checksum is used. XTP takes all but [`Checksum::Off`] to mean that it is.
    pub fn set_checksum(&mut self, checksum: Checksum) -> &mut Self {
        self.iso.checksum = checksum;
        self.delta_t.checksum = checksum;
        self.xtp.checksum = checksum != Checksum::Off;
        self
    }

    /// Sets whether several messages may share a packet.
    pub fn set_packing(&mut self, packing: bool) -> &mut Self {
        self.iso.packing = packing;
        self.delta_t.packing = packing;
        self.xtp.packing = packing;
        self
    }

    /// Sets the congestion control.
    pub fn set_congestion(&mut self, congestion: Congestion) -> &mut Self {
        self.iso.congestion = congestion;
        self.delta_t.congestion = congestion;
        self.xtp.congestion = congestion;
        self
    }

    /// Sets the largest receive window, in packets. The first window is lowered to that if it is larger,
    /// and the limits on packets in flight are raised to it if they are smaller.
    pub fn set_window(&mut self, packets: u16) -> &mut Self {
        let Self { iso, delta_t, xtp, limits, .. } = self;
        iso.max_credit = packets;
        iso.initial_credit = iso.initial_credit.min(packets);
        iso.send_window = iso.send_window.max(packets);
        delta_t.max_window = packets;
        delta_t.initial_window = delta_t.initial_window.min(packets);
        xtp.window = packets;
        limits.in_flight = limits.in_flight.max(packets.into());
        self
    }

    /// Sets the largest packet with its transport header: at least 128 octets, which Delta-t raises
    /// to 200. `None` stands for what the MTU allows.
    pub fn set_max_packet(&mut self, octets: Option<usize>) -> &mut Self {
        self.iso.max_tpdu = octets;
        self.delta_t.max_packet = octets.map(|size| size.max(DeltaTOptions::MIN_PACKET));
        self.xtp.max_data = octets.map(|size| size.saturating_sub(XtpOptions::HEADER));
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_setting_reaches_every_protocol_and_leaves_a_valid_whole() {
        let mut config = Config::default();
        config.set_checksum(Checksum::Off).set_packing(false).set_congestion(Congestion::Nist);
        config.set_window(1).set_max_packet(Some(128));
        config.check().unwrap();
        let Config { iso, delta_t, xtp, .. } = &config;
        assert_eq!(
            (iso.checksum, delta_t.checksum, xtp.checksum),
            (Checksum::Off, Checksum::Off, false)
        );
        assert_eq!([iso.packing, delta_t.packing, xtp.packing], [false; 3]);
        assert_eq!([iso.congestion, delta_t.congestion, xtp.congestion], [Congestion::Nist; 3]);
        assert_eq!([iso.max_credit, delta_t.max_window, xtp.window], [1; 3]);
        assert_eq!([iso.max_tpdu, delta_t.max_packet, xtp.max_data], [128, 200, 96].map(Some));

        config.set_window(9_000).check().unwrap();
        assert_eq!((config.iso.send_window, config.limits.in_flight), (9_000, 9_000));
    }
}

//! All settings by name, for the record of a measurement.

use std::fmt::Debug;

use super::{
    Config, DeltaTOptions, IsoOptions, Lifetimes, Limits, Network, TcpOptions, XtpOptions,
};

impl Config {
    /// Every setting, with its name as errors give it and its value for people to read.
    ///
    /// ```
    /// let settings = tp4x_engine::Config::default().settings();
    /// assert!(settings.contains(&("lifetimes.packet", "500ms".into())));
    /// assert!(settings.contains(&("network.vlan", "none".into())));
    /// ```
    pub fn settings(&self) -> Vec<(&'static str, String)> {
        // Each pattern names all fields, so a new setting does not compile until it is listed.
        let Self {
            protocol,
            lifetimes,
            limits,
            network,
            iso,
            tcp,
            delta_t,
            xtp,
            idle,
            random_seed: _,
        } = self;
        let mut settings = vec![("protocol", text(protocol)), ("idle", text(idle))];
        macro_rules! list {
            ($group:ident: $kind:ident { $($field:ident),* }) => {{
                let $kind { $($field),* } = $group;
                $(settings.push((concat!(stringify!($group), ".", stringify!($field)), text($field)));)*
            }};
        }
        list!(lifetimes: Lifetimes {
            packet, retry, acknowledgement, inactivity
        });
        list!(limits: Limits {
            connections, references, half_open, message, send_buffer, memory, error_replies,
            in_flight
        });
        list!(network: Network {
            vlan, groups, nsap, routes, hops, keeps_order
        });
        list!(iso: IsoOptions {
            checksum, extended_format, expedited, selective_acknowledgement,
            request_acknowledgement, packing, extensions, proposes_size, linger, max_tpdu,
            initial_credit, max_credit, send_window, congestion, estimator
        });
        list!(tcp: TcpOptions {
            class, alternatives, accepted, flow_control, multiplexing, splitting,
            network_connections, establishment, release, reassignment
        });
        list!(delta_t: DeltaTOptions {
            checksum, packing, initial_window, max_window, congestion, records, max_packet
        });
        list!(xtp: XtpOptions {
            checksum, packing, error_control, fast_nak, flow_control, require_flow_control,
            reservation, confirm_delivery, window, max_data, send_rate, receive_rate, burst,
            receivers, join_time, slot_time, remembered_keys, congestion
        });
        settings
    }
}

fn text(value: &dyn Debug) -> String {
    let text = format!("{value:?}").to_lowercase();
    text.strip_prefix("some(").and_then(|inner| inner.strip_suffix(')')).unwrap_or(&text).into()
}

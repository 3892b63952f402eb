//! The flags of every command that runs an engine, and the settings that they stand for.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use tp4x_engine::config::{self, Checksum, Idle};
use tp4x_engine::link::Impairment;
use tp4x_engine::{Config, MacAddress, Nsap};
use tp4x_xdp::{Io, XdpMode};

use super::ignored::{self, Use, Variant};
use super::names::{Account, account, interface, route, unicast_mac};
use super::tcp::{TcpFlags, socket};
use super::units::{self, Cores};
use super::xtp::XtpFlags;
use crate::failure::Failure;

const LINK: &str = "Link";
const PROTOCOL: &str = "Protocol";
const LIFETIMES: &str = "Lifetimes";
const LIMITS: &str = "Limits, for each worker";

/// The flags that mean nothing over TCP.
const ETHERNET_ONLY: &[&str] = &[
    "interface",
    "memif",
    "io",
    "xdp_mode",
    "busy_poll",
    "mac",
    "mac_per_worker",
    "vlan",
    "group",
    "nsap",
    "route",
    "hops",
    "keeps_order",
    "impair",
    "pcap",
    "max_in_flight",
];

/// The flags that mean nothing over memif.
const INTERFACE_ONLY: &[&str] = &["interface", "io", "xdp_mode", "busy_poll", "mac_per_worker"];

/// The least that Delta-t takes for `--tpdu-size`. The other protocols take less.
const MIN_DELTA_T_PACKET: usize = 200;

/// The link and the engine's settings. [`EngineFlags::start`] turns them into a running engine.
#[derive(Args, Clone, Debug)]
pub(crate) struct EngineFlags {
    /// The network interface
    #[arg(short, long, value_name = "IF", value_parser = interface(), required_unless_present_any = ["tcp", "memif", "mtu"])]
    pub(crate) interface: Option<String>,
    /// Listen at or connect to this TCP port (RFC 1006), in place of -i IF and PEER
    #[arg(long, value_name = "HOST:PORT", value_parser = socket, conflicts_with_all = ETHERNET_ONLY)]
    pub(crate) tcp: Option<SocketAddr>,
    /// Use shared memory through this memif socket, in place of -i IF. A listener makes the socket
    #[arg(long, value_name = "PATH", conflicts_with_all = INTERFACE_ONLY)]
    pub(crate) memif: Option<PathBuf>,
    /// The MTU of --memif, 256 to 16384 [default: 1500]
    #[arg(long, value_name = "N", value_parser = units::size, conflicts_with_all = ["interface", "tcp"], help_heading = LINK, hide_short_help = true)]
    pub(crate) mtu: Option<usize>,
    /// AF_XDP, AF_PACKET, or the first of the two that works
    #[arg(long, value_name = "auto|xdp|packet", default_value_t, help_heading = LINK)]
    pub(crate) io: Io,
    /// Where the XDP program runs
    #[arg(long, value_name = "auto|native|generic", default_value_t, help_heading = LINK, hide_short_help = true)]
    pub(crate) xdp_mode: XdpMode,
    /// A worker on each of these cores, such as 0,2,4-7 [default: the last allowed core for a
    /// listener, the first for an initiator]
    #[arg(long, value_name = "LIST", value_parser = units::cores, help_heading = LINK)]
    pub(crate) cores: Option<Cores>,
    /// Never sleep: the least latency, for a whole core per worker
    #[arg(long, help_heading = LINK, hide_short_help = true)]
    spin: bool,
    /// Have AF_XDP workers run the NIC's driver in place of interrupts
    #[arg(long, help_heading = LINK, hide_short_help = true)]
    pub(crate) busy_poll: bool,
    /// Inject seeded faults into the frames sent: loss=2%,dup=1%,reorder=2%,corrupt=1%,delay=1ms,seed=7
    #[arg(long, value_name = "FAULTS", help_heading = LINK)]
    pub(crate) impair: Option<Impairment>,
    /// Use this MAC address and not the interface's own, or the default of --memif
    #[arg(long, value_parser = unicast_mac, help_heading = LINK, hide_short_help = true)]
    pub(crate) mac: Option<MacAddress>,
    /// Give each worker an address of its own, for NICs that steer by destination
    #[arg(long, help_heading = LINK, hide_short_help = true)]
    pub(crate) mac_per_worker: bool,
    /// Send and accept only frames with this 802.1Q tag, 1 to 4094
    #[arg(long, value_name = "ID", help_heading = LINK)]
    vlan: Option<u16>,
    /// Also receive connectionless messages and XTP multicasts sent to this group (repeatable)
    #[arg(long, value_name = "MAC", help_heading = LINK, hide_short_help = true)]
    group: Vec<MacAddress>,
    /// This end's NSAP address, which makes it an end system of CLNP and ES-IS
    #[arg(long, help_heading = LINK, hide_short_help = true)]
    nsap: Option<Nsap>,
    /// The MAC address at which an NSAP is found, whatever ES-IS says (repeatable)
    #[arg(long, value_name = "NSAP=MAC", value_parser = route, help_heading = LINK, hide_short_help = true)]
    route: Vec<(Nsap, MacAddress)>,
    /// The most routers on the way to an NSAP [default: 30]
    #[arg(long, alias = "ttl", value_name = "N", requires = "nsap", help_heading = LINK, hide_short_help = true)]
    hops: Option<u8>,
    /// Promise that the network never reorders frames, so that 7-bit numbers need no pauses
    #[arg(long, help_heading = LINK, hide_short_help = true)]
    keeps_order: bool,
    /// Write every frame sent and received to this pcap file, which tcpdump cannot do for AF_XDP
    #[arg(long, value_name = "FILE", help_heading = LINK, hide_short_help = true)]
    pub(crate) pcap: Option<PathBuf>,
    /// Give up all privileges and run as this user once the link is open, or before with --memif
    #[arg(long, value_name = "NAME|UID[:GID]", value_parser = account, help_heading = LINK, hide_short_help = true)]
    pub(crate) user: Option<Account>,

    /// The transport protocol
    #[arg(long, value_enum, ignore_case = true, default_value_t, help_heading = PROTOCOL)]
    protocol: Protocol,
    /// The defaults for a kind of peer; other flags still override them
    #[arg(long, value_enum, ignore_case = true, default_value_t, help_heading = PROTOCOL, hide_short_help = true)]
    profile: Profile,
    /// Propose to go without the checksum
    #[arg(long, help_heading = PROTOCOL, hide_short_help = true)]
    no_checksum: bool,
    /// Never put several messages in one TPDU
    #[arg(long, help_heading = PROTOCOL)]
    no_packing: bool,
    /// Use 7-bit sequence numbers and 4-bit credit
    #[arg(long, help_heading = PROTOCOL, hide_short_help = true)]
    normal_format: bool,
    /// How windows grow and shrink [default: fast]
    #[arg(long, value_enum, ignore_case = true, help_heading = PROTOCOL, hide_short_help = true)]
    congestion: Option<Congestion>,
    /// The most credit granted to a connection, in TPDUs [default: 512]
    #[arg(short, long, value_name = "TPDUS", value_parser = window, help_heading = PROTOCOL, hide_short_help = true)]
    window: Option<u16>,
    /// The largest TPDU, at least 128; Delta-t raises it to 200 [default: what the MTU allows]
    #[arg(long, value_name = "BYTES", value_parser = units::size, help_heading = PROTOCOL, hide_short_help = true)]
    tpdu_size: Option<usize>,
    /// Leave the size out of the CR, for controllers that refuse one
    #[arg(long, conflicts_with = "tpdu_size", help_heading = PROTOCOL, hide_short_help = true)]
    no_tpdu_size: bool,

    #[command(flatten)]
    xtp: XtpFlags,

    /// Maximum packet lifetime, MPL [default: 500ms]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = LIFETIMES, hide_short_help = true)]
    mpl: Option<Duration>,
    /// How long a sender keeps retransmitting, R [default: 4s]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = LIFETIMES, hide_short_help = true)]
    retry_time: Option<Duration>,
    /// How long a receiver may hold an acknowledgement back, A [default: 1ms]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = LIFETIMES, hide_short_help = true)]
    ack_time: Option<Duration>,
    /// The silence after which a peer is taken for dead, I [default: 15s]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = LIFETIMES, hide_short_help = true)]
    inactivity: Option<Duration>,
    /// How long a close lets the program at a peer that is not tp4x read [default: 1s, but 0 for load]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = LIFETIMES, hide_short_help = true)]
    pub(crate) linger: Option<Duration>,

    /// Connections in any state [default: 65535]
    #[arg(long, value_name = "N", value_parser = units::count::<usize>, help_heading = LIMITS, hide_short_help = true)]
    max_connections: Option<usize>,
    /// Incoming connections that are not yet established [default: 4096]
    #[arg(long, value_name = "N", value_parser = units::count::<usize>, help_heading = LIMITS, hide_short_help = true)]
    max_half_open: Option<usize>,
    /// Unacknowledged data frames of all connections to one peer [default: 1024, or a larger
    /// --window]
    #[arg(long, value_name = "N", value_parser = units::count::<usize>, help_heading = LIMITS, hide_short_help = true)]
    max_in_flight: Option<usize>,
    /// The longest message that is sent or delivered whole [default: 16M, or an eighth of --memory]
    #[arg(long, value_name = "BYTES", value_parser = units::size, help_heading = LIMITS, hide_short_help = true)]
    max_message: Option<usize>,
    /// Unacknowledged data that one connection may hold [default: 1M]
    #[arg(long, value_name = "BYTES", value_parser = units::size, help_heading = LIMITS, hide_short_help = true)]
    send_buffer: Option<usize>,
    /// Buffers for all connections, untouched until needed [default: 512M]
    #[arg(long, value_name = "BYTES", value_parser = units::size, help_heading = LIMITS, hide_short_help = true)]
    memory: Option<usize>,

    #[command(flatten)]
    pub(crate) over_tcp: TcpFlags,
    /// The role of a gateway's second engine, which runs over TCP with the same flags.
    #[arg(skip)]
    pub(crate) tcp_side: Option<Role>,
}

/// Which end a command is. The two get different cores by default, so that they can share a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The responder. Peers must know its address beforehand.
    Listener,
    /// Any address will do, so several can share an interface.
    Initiator,
}

#[derive(Clone, Copy, Debug, Default, ValueEnum)]
pub(crate) enum Protocol {
    /// ISO 8073 class 4
    #[default]
    Tp4,
    /// Delta-t: no opening or closing exchange
    #[cfg(feature = "delta-t")]
    #[value(alias = "deltat", alias = "delta_t")]
    DeltaT,
    /// The Xpress Transport Protocol: one-trip requests, rate control and multicast
    #[cfg(feature = "xtp")]
    Xtp,
}

impl From<Protocol> for config::Protocol {
    fn from(protocol: Protocol) -> Self {
        match protocol {
            Protocol::Tp4 => Self::Iso,
            #[cfg(feature = "delta-t")]
            Protocol::DeltaT => Self::DeltaT,
            #[cfg(feature = "xtp")]
            Protocol::Xtp => Self::Xtp,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, ValueEnum)]
enum Profile {
    /// tp4x, and other hosts that answer within a second
    #[default]
    Fast,
    /// Hosts of the 1990s, such as 4.4BSD: long timers, small TPDUs and no later options
    Nist,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Congestion {
    /// Windows double until something is lost
    Fast,
    /// The NIST scheme: one more TPDU per round trip
    Nist,
}

impl EngineFlags {
    /// The engine's settings, checked.
    pub(crate) fn config(&self) -> Result<Config, Failure> {
        let mut config = Config::with_profile(match self.profile {
            Profile::Fast => config::Profile::Fast,
            Profile::Nist => config::Profile::Nist,
        });
        config.protocol = self.protocol.into();
        if self.spin {
            config.idle = Idle::Spin;
        }
        self.set_network(&mut config.network);
        self.set_iso(&mut config.iso);
        self.set_shared(&mut config);
        self.set_lifetimes(&mut config.lifetimes);
        self.set_limits(&mut config.limits);
        self.over_tcp.set(&mut config.tcp);
        self.xtp.set(&mut config)?;
        config.check()?;
        Ok(config)
    }

    /// What a result records of the flags that are not settings of the engine.
    pub(crate) fn link_settings(&self) -> [(&'static str, String); 6] {
        let or_none = |value: Option<String>| value.unwrap_or_else(|| "none".into());
        [
            ("impair", or_none(self.impair.as_ref().map(ToString::to_string))),
            ("io", self.io.to_string()),
            ("xdp_mode", self.xdp_mode.to_string()),
            ("busy_poll", self.busy_poll.to_string()),
            ("mac_per_worker", self.mac_per_worker.to_string()),
            ("pcap", self.pcap.is_some().to_string()),
        ]
    }

    /// A line for each flag that does not do what it says for an engine in this `role`.
    pub(crate) fn warnings(&self, role: Role) -> Vec<String> {
        let spoken = self.spoken(role);
        let mut warnings =
            ignored::warnings(self.uses().into_iter().chain(self.over_tcp.uses()), &spoken);
        if spoken.contains(&Variant::Ethernet(config::Protocol::DeltaT))
            && self.tpdu_size.is_some_and(|size| size < MIN_DELTA_T_PACKET)
        {
            warnings.push(format!(
                "--tpdu-size is raised to {MIN_DELTA_T_PACKET}, the least that Delta-t allows"
            ));
        }
        let of_xdp =
            [("--xdp-mode", self.xdp_mode != XdpMode::Auto), ("--busy-poll", self.busy_poll)];
        for (flag, _) in of_xdp.iter().filter(|&&(_, given)| given && self.io == Io::Packet) {
            warnings.push(format!("{flag} has no effect with --io packet"));
        }
        warnings
    }

    /// All that the command may come to speak.
    fn spoken(&self, role: Role) -> Vec<Variant> {
        let ethernet = self.tcp.is_none().then(|| Variant::Ethernet(self.protocol.into()));
        let tcp_role = self.tcp.map(|_| role).or(self.tcp_side);
        let tcp = tcp_role.into_iter().flat_map(|role| self.over_tcp.spoken(role));
        ethernet.into_iter().chain(tcp).collect()
    }

    /// The flags that not every protocol acts on, apart from those that are then usage errors.
    fn uses(&self) -> [Use; 11] {
        [
            ("--nsap", self.nsap.is_some(), Variant::has_clnp),
            ("--route", !self.route.is_empty(), Variant::has_clnp),
            ("--hops", self.hops.is_some(), Variant::has_clnp),
            ("--linger", self.linger.is_some_and(|time| !time.is_zero()), Variant::has_clnp),
            ("--no-tpdu-size", self.no_tpdu_size, Variant::is_iso),
            ("--keeps-order", self.keeps_order, Variant::is_class_4),
            ("--no-checksum", self.no_checksum, Variant::has_checksum),
            ("--no-packing", self.no_packing, Variant::has_packing),
            ("--normal-format", self.normal_format, Variant::has_formats),
            (
                "--congestion",
                matches!(self.congestion, Some(Congestion::Nist)),
                Variant::has_window,
            ),
            ("--window", self.window.is_some(), Variant::has_window),
        ]
    }

    fn set_network(&self, network: &mut config::Network) {
        network.vlan = self.vlan;
        network.groups.clone_from(&self.group);
        network.nsap = self.nsap;
        network.routes.clone_from(&self.route);
        network.hops = self.hops.unwrap_or(network.hops);
        network.keeps_order = self.keeps_order;
    }

    /// Sets what every protocol has.
    fn set_shared(&self, config: &mut Config) {
        let iso = &config.iso;
        let checksum = if self.no_checksum { Checksum::Off } else { iso.checksum };
        let packing = iso.packing && !self.no_packing;
        let congestion = match self.congestion {
            Some(Congestion::Fast) => config::Congestion::Fast,
            Some(Congestion::Nist) => config::Congestion::Nist,
            None => iso.congestion,
        };
        let window = self.window.unwrap_or(iso.max_credit);
        let max_packet = self.tpdu_size.or(iso.max_tpdu).filter(|_| !self.no_tpdu_size);
        config.set_checksum(checksum).set_packing(packing).set_congestion(congestion);
        config.set_window(window).set_max_packet(max_packet);
    }

    fn set_iso(&self, iso: &mut config::IsoOptions) {
        iso.extended_format = !self.normal_format;
        iso.proposes_size = !self.no_tpdu_size;
        iso.linger = self.linger.unwrap_or(iso.linger);
    }

    fn set_lifetimes(&self, times: &mut config::Lifetimes) {
        times.packet = self.mpl.unwrap_or(times.packet);
        times.retry = self.retry_time.unwrap_or(times.retry);
        times.acknowledgement = self.ack_time.unwrap_or(times.acknowledgement);
        times.inactivity = self.inactivity.unwrap_or(times.inactivity);
    }

    fn set_limits(&self, limits: &mut config::Limits) {
        limits.connections = self.max_connections.unwrap_or(limits.connections);
        limits.half_open = self.max_half_open.unwrap_or(limits.half_open);
        limits.in_flight = self.max_in_flight.unwrap_or(limits.in_flight);
        limits.send_buffer = self.send_buffer.unwrap_or(limits.send_buffer);
        limits.memory = self.memory.unwrap_or(limits.memory);
        limits.message = self.max_message.unwrap_or(limits.message.min(limits.memory / 8));
    }
}

fn window(text: &str) -> Result<u16, &'static str> {
    units::count(text).ok().filter(|&tpdus| tpdus > 0).ok_or("expected 1 to 65535 TPDUs")
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct CommandLine {
        #[command(flatten)]
        flags: EngineFlags,
    }

    fn parse(flags: &str) -> EngineFlags {
        CommandLine::parse_from(["tp4x"].into_iter().chain(flags.split_whitespace())).flags
    }

    fn config(flags: &str) -> Result<Config, Failure> {
        parse(&format!("-i none {flags}")).config()
    }

    /// The flags that get a warning, with spaces between.
    fn warned_of(flags: &str, role: Role) -> String {
        let flags = parse(flags);
        flags.config().unwrap();
        let warnings = flags.warnings(role);
        warnings.iter().filter_map(|line| line.split(' ').next()).collect::<Vec<_>>().join(" ")
    }

    #[test]
    #[cfg(all(feature = "delta-t", feature = "xtp"))]
    fn the_window_policy_and_the_packet_size_reach_every_protocol() {
        let nist = config::Congestion::Nist;
        let xtp = config("--protocol xtp --congestion nist --tpdu-size 532").unwrap().xtp;
        assert_eq!((xtp.congestion, xtp.max_data), (nist, Some(500)));
        let delta_t =
            config("--protocol delta-t --congestion nist --tpdu-size 532").unwrap().delta_t;
        assert_eq!((delta_t.congestion, delta_t.max_packet), (nist, Some(532)));

        let mut least = config("--protocol delta-t --tpdu-size 128").unwrap();
        least.delta_t.max_packet = least.delta_t.max_packet.map(|size| size - 1);
        assert_eq!(least.check().unwrap_err().setting(), "delta_t.max_packet");
    }

    #[test]
    fn the_limit_on_frames_in_flight_follows_a_larger_window() {
        let limits = ["-w 100", "-w 5000", "-w 5000 --max-in-flight 64"]
            .map(|flags| config(flags).unwrap().limits.in_flight);
        assert_eq!(limits, [1_024, 5_000, 64]);
    }

    #[test]
    #[cfg(all(feature = "delta-t", feature = "xtp"))]
    fn flags_that_a_protocol_on_ethernet_ignores_get_a_warning() {
        let common = "-i none --keeps-order --no-checksum --no-packing --normal-format \
                      --congestion nist -w 8 --tpdu-size 128 --class 4";
        let clnp = "--nsap 49.01 --route 49.02=02:00:00:00:00:01";
        for (protocol, more, expected) in [
            ("tp4", clnp, ""),
            ("tp4", "--io packet --busy-poll --xdp-mode native", "--xdp-mode --busy-poll"),
            ("xtp", clnp, "--nsap --route --keeps-order --normal-format --class"),
            ("delta-t", "", "--keeps-order --normal-format --class --tpdu-size"),
        ] {
            let flags = format!("{common} --protocol {protocol} {more}");
            assert_eq!(warned_of(&flags, Role::Initiator), expected, "{protocol}");
        }
    }

    #[test]
    fn flags_that_every_possible_class_ignores_get_a_warning() {
        let common = "--tcp 127.0.0.1 --no-checksum --no-packing --normal-format -w 8 \
                      --multiplex 2 --split 3 --ts1 9 --ts2 9 --ttr 9";
        let in_class_1 = "--no-checksum --no-packing --normal-format --window --multiplex --split";
        let in_class_0 = &format!("{in_class_1} --ttr");
        for (classes, role, expected) in [
            ("", Role::Initiator, in_class_0.as_str()),
            ("--class 1", Role::Initiator, in_class_1),
            ("--class 2", Role::Initiator, "--no-checksum --split --ttr"),
            (
                "--class 2 --no-flow-control",
                Role::Initiator,
                "--no-checksum --normal-format --window --multiplex --split --ttr",
            ),
            (
                "--class 2,3 --no-flow-control",
                Role::Initiator,
                "--no-checksum --no-flow-control --split",
            ),
            ("--class 4", Role::Initiator, "--ts1 --ttr"),
            ("--class 0", Role::Listener, in_class_0),
            ("--no-flow-control", Role::Listener, ""),
        ] {
            assert_eq!(warned_of(&format!("{common} {classes}"), role), expected, "{classes}");
        }
    }

    #[test]
    fn no_flags_give_the_default_settings() {
        assert_eq!(config("").unwrap(), Config::default());
    }

    #[test]
    fn a_profile_gives_the_defaults_and_other_flags_override_them() {
        let mut expected = Config::with_profile(config::Profile::Nist);
        let nist = config("--profile NIST").unwrap();
        assert_eq!((&nist.iso, &nist.lifetimes), (&expected.iso, &expected.lifetimes));
        expected.iso.congestion = config::Congestion::Fast;
        (expected.iso.max_tpdu, expected.iso.proposes_size) = (None, false);
        let changed =
            config("--profile nist --congestion fast --no-tpdu-size --retry-time 90").unwrap();
        assert_eq!((changed.iso, changed.lifetimes.retry.as_secs()), (expected.iso, 90));
    }

    #[test]
    fn a_small_window_or_memory_needs_no_second_flag() {
        let config = config("--window 1 --memory 8M").unwrap();
        assert_eq!((config.iso.initial_credit, config.limits.message), (1, 1 << 20));
    }

    #[test]
    fn a_wrong_setting_is_a_usage_error_that_names_its_flag() {
        for (flags, named) in [
            ("--mpl 0", "--mpl"),
            ("--retry-time 1ms", "--retry-time"),
            ("--retry-time 60", "--inactivity"),
            ("--ack-time 3", "--ack-time"),
            ("--max-connections 0", "--max-connections"),
            ("--max-half-open 0", "--max-half-open"),
            ("--max-in-flight 0", "--max-in-flight"),
            ("--max-message 1G", "--max-message"),
            ("--send-buffer 0", "--send-buffer"),
            ("--memory 1k", "--memory"),
            ("--vlan 0", "--vlan"),
            ("--group 02:00:00:00:00:01", "--group"),
            ("--route 49=02:00:00:00:00:01", "--route needs --nsap"),
            ("--tpdu-size 64", "--tpdu-size"),
            ("--multiplex 0", "--multiplex"),
            ("--split 17", "--split"),
            ("--ts1 0", "--ts1"),
            ("--ts2 0", "--ts2"),
            ("--ttr 101", "--ttr"),
        ] {
            let outcome = config(flags);
            let names = matches!(&outcome, Err(Failure::Usage(text)) if text.starts_with(named));
            assert!(names, "{flags}: {outcome:?}");
        }
    }
}

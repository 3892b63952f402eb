//! Choosing and opening links.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tp4x_engine::net::Endpoint;
use tp4x_engine::{Config, Engine, Handler, MacAddress};

use crate::error::Error;
use crate::interface::Interface;
use crate::interface::membership::Membership;
use crate::ledger::Scope;
use crate::ledger::claim::{self, Claim, SparePolicy};
use crate::link::{Backend, InterfaceLink};
use crate::report::{Baseline, Io, Report, XdpMode};
use crate::selector::{Framing, MAX_ETHER_TYPES, MAX_LINKS, Selector};
use crate::{frame, packet};

/// Starts an engine on a network interface, or opens just its links.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    interface: String,
    io: Io,
    xdp_mode: XdpMode,
    cores: Option<Vec<usize>>,
    config: Config,
    busy_poll: bool,
    address: Option<MacAddress>,
    address_per_worker: bool,
    spare_address: bool,
    promiscuous: bool,
    ether_types: Option<Vec<u16>>,
    ledger_directory: Option<PathBuf>,
}

impl Builder {
    /// One worker on `interface`, with the interface's address and the best backend to be had.
    ///
    /// The interface may also be given by an alternative name, or by its index as `ifINDEX`.
    pub fn new(interface: impl Into<String>) -> Self {
        Self {
            interface: interface.into(),
            io: Io::Auto,
            xdp_mode: XdpMode::Auto,
            cores: None,
            config: Config::default(),
            busy_poll: false,
            address: None,
            address_per_worker: false,
            spare_address: false,
            promiscuous: false,
            ether_types: None,
            ledger_directory: None,
        }
    }

    /// Chooses the backend.
    pub fn io(self, io: Io) -> Self {
        Self { io, ..self }
    }

    /// Chooses where the XDP program runs.
    pub fn xdp_mode(self, xdp_mode: XdpMode) -> Self {
        Self { xdp_mode, ..self }
    }

    /// One worker for each entry, which [`Builder::spawn`] pins to that core. Entries may repeat.
    /// The default is one worker that is not pinned.
    ///
    /// An engine has 1 to [`tp4x_engine::MAX_WORKERS`] workers. [`Builder::open`] alone takes up to 256.
    pub fn cores(self, cores: impl IntoIterator<Item = usize>) -> Self {
        Self { cores: Some(cores.into_iter().take(MAX_LINKS + 1).collect()), ..self }
    }

    /// The engine's settings. The links follow its protocol, VLAN and group addresses.
    pub fn config(self, config: Config) -> Self {
        Self { config, ..self }
    }

    /// Has AF_XDP workers run the NIC's driver themselves, in place of interrupts.
    ///
    /// It costs a system call on every idle loop iteration, and is slower on veth. Off by default.
    pub fn busy_poll(self, busy_poll: bool) -> Self {
        Self { busy_poll, ..self }
    }

    /// Uses this MAC address and not the interface's own.
    pub fn address(self, address: MacAddress) -> Self {
        Self { address: Some(address), ..self }
    }

    /// Gives every worker after the first an address of its own, which makes it an entity of its
    /// own. This is for NICs that can steer to a queue by destination address.
    pub fn address_per_worker(self, address_per_worker: bool) -> Self {
        Self { address_per_worker, ..self }
    }

    /// Takes a spare, locally administered address if another engine has the usual one, or
    /// [`Builder::open`] would have to wait for it. This suits
    /// clients, whose address nobody needs to know beforehand.
    pub fn spare_address(self, spare_address: bool) -> Self {
        Self { spare_address, ..self }
    }

    /// Receives the protocol's frames whatever their destination, as a relay must. Such links
    /// claim no address and keep no ledger.
    pub fn promiscuous(self, promiscuous: bool) -> Self {
        Self { promiscuous, ..self }
    }

    /// Receives the frames of 1 to 8 EtherTypes in place of the engine's, all on the first worker.
    ///
    /// This lends the links to another protocol stack. They claim no address and keep no ledger.
    /// Over AF_XDP the kernel no longer sees these frames: taking IPv4 cuts off the host's own.
    pub fn ether_types(self, types: &[u16]) -> Self {
        Self { ether_types: Some(types.to_vec()), ..self }
    }

    /// Keeps ledgers in this directory, which must belong to the user and be writable by no other.
    /// It should outlive the process: see [`Builder::open`].
    #[doc(alias = "time_wait_journal_directory")]
    pub fn ledger_directory(self, directory: impl Into<PathBuf>) -> Self {
        Self { ledger_directory: Some(directory.into()), ..self }
    }

    /// Opens the links, in the calling thread's network namespace and in the order of the cores.
    ///
    /// It waits up to 15 s for a NIC to get its carrier. On many NICs, opening AF_XDP in native
    /// mode resets the link, and so does closing it. [`doctor`](crate::doctor) says so beforehand.
    ///
    /// If the address was last used with another ledger, it first waits until the peers have dropped
    /// that engine's connections. With the default lifetimes that is about 21 s after its end.
    pub fn open(&self) -> Result<(Vec<InterfaceLink>, Report), Error> {
        self.check()?;
        let (framing, protocol) = self.framing()?;
        let interface = Interface::find(&self.interface)?;
        interface.await_running()?;
        let Claim { addresses, leases, spare } = self.claim(&interface, protocol)?;
        let selector = Selector {
            addresses: addresses.clone(),
            groups: [&[MacAddress::BROADCAST], &self.config.groups()[..]].concat(),
            promiscuous: self.promiscuous,
            vlan: self.config.network.vlan,
            framing,
            workers: self.workers(),
        };
        let membership = Arc::new(Membership::join(&interface, &selector)?);
        let carrier_changes = interface.state()?.carrier_changes;
        let mut report = Report {
            interface: interface.name.clone(),
            io: Io::Packet,
            xdp_mode: None,
            zero_copy: false,
            huge_pages: false,
            mtu: interface.mtu,
            queues: interface.channels().map_or(1, |queues| queues.receive),
            addresses,
            spare_address: spare,
            fallback: None,
            notes: Vec::new(),
            baseline: Baseline::default(),
        };
        let backends = self.open_backends(&interface, &selector, &mut report)?;
        interface.await_running()?;
        backends.iter().for_each(Backend::start);
        report.baseline = Baseline::take(&interface, carrier_changes)?;
        if membership.opened_vlan_filter {
            report.notes.push("promiscuous, to get past the NIC's VLAN filter".into());
        }
        let links = backends.into_iter().enumerate().map(|(worker, backend)| {
            let address = selector.address_of(worker);
            let lease = leases.get(worker).or(leases.first()).cloned();
            InterfaceLink::new(backend, address, interface.mtu, membership.clone(), lease)
        });
        Ok((links.collect(), report))
    }

    /// Opens the links and starts an engine on them, with the handler that `handler` makes for
    /// each worker's number.
    pub fn spawn<H: Handler + Send + 'static>(
        &self,
        handler: impl FnMut(usize) -> H,
    ) -> Result<(Engine<H>, Report), Error> {
        let (links, report) = self.open_for_engine()?;
        let cores = self.cores.as_deref().unwrap_or_default();
        Ok((Engine::spawn(&self.config, links, cores, handler)?, report))
    }

    /// Opens the links and starts an engine on them, whose connections other threads use.
    pub fn endpoint(&self) -> Result<(Endpoint, Report), Error> {
        let (links, report) = self.open_for_engine()?;
        let cores = self.cores.as_deref().unwrap_or_default();
        Ok((Endpoint::start(&self.config, links, cores)?, report))
    }

    fn open_for_engine(&self) -> Result<(Vec<InterfaceLink>, Report), Error> {
        self.check()?;
        match self.workers() {
            ..=tp4x_engine::MAX_WORKERS => self.open(),
            too_many => Err(tp4x_engine::Error::Workers(too_many).into()),
        }
    }

    fn workers(&self) -> usize {
        self.cores.as_ref().map_or(1, Vec::len)
    }

    fn check(&self) -> Result<(), Error> {
        let require = |holds, rule| if holds { Ok(()) } else { Err(Error::InvalidOption(rule)) };
        require(
            (1..=MAX_LINKS).contains(&self.workers()),
            "give 1 to 64 cores for an engine, or up to 256 for links alone",
        )?;
        self.address.into_iter().try_for_each(claim::check_address)?;
        require(
            self.ether_types.as_ref().is_none_or(|types| {
                (1..=MAX_ETHER_TYPES).contains(&types.len())
                    && types.iter().all(|&ether_type| ether_type >= 0x0600)
            }),
            "give between 1 and 8 EtherTypes, each at least 0x0600",
        )?;
        Ok(self.config.check()?)
    }

    /// The framing, and the protocol's name if the links are to be a transport entity.
    fn framing(&self) -> Result<(Framing, Option<&'static str>), Error> {
        if let Some(types) = &self.ether_types {
            return Ok((Framing::EtherTypes { types: types.clone(), key_at: None }, None));
        }
        let (framing, name) = Framing::of(self.config.protocol)?;
        Ok((framing, (!self.promiscuous).then_some(name)))
    }

    fn claim(&self, interface: &Interface, protocol: Option<&'static str>) -> Result<Claim, Error> {
        let first = self.address.unwrap_or_else(|| claim::own_address(interface));
        let count = if self.address_per_worker { self.workers() } else { 1 };
        let Some(protocol) = protocol else { return Ok(Claim::without_leases(first, count)) };
        let policy = match (self.spare_address, interface.found.delivers_other_addresses()) {
            (false, _) => SparePolicy::Never,
            (true, false) => SparePolicy::WhenInUse,
            (true, true) => SparePolicy::WhenNotReady,
        };
        let scope =
            Scope::open(interface, protocol, &self.config, self.ledger_directory.as_deref())?;
        Claim::take(first, count, policy, scope)
    }

    fn open_backends(
        &self,
        interface: &Interface,
        selector: &Selector,
        report: &mut Report,
    ) -> Result<Vec<Backend>, Error> {
        if self.io != Io::Packet {
            match self.open_xdp(interface, selector, report) {
                Err(reason) if self.io == Io::Auto => report.fallback = Some(reason),
                outcome => return outcome,
            }
        }
        let links = packet::open(interface, selector, self.longest_wait())?;
        Ok(links.into_iter().map(Backend::Packet).collect())
    }

    fn longest_wait(&self) -> Duration {
        frame::longest_wait(self.config.lifetimes.packet)
    }

    #[cfg(feature = "af-xdp")]
    fn open_xdp(
        &self,
        interface: &Interface,
        selector: &Selector,
        report: &mut Report,
    ) -> Result<Vec<Backend>, Error> {
        let options = crate::af_xdp::Options {
            mode: self.xdp_mode,
            busy_poll: self.busy_poll,
            is_required: self.io == Io::Xdp,
            longest_wait: self.longest_wait(),
        };
        let opened = crate::af_xdp::open(interface, selector, options)?;
        report.queues = opened.queues;
        report.notes = opened.notes;
        report.io = Io::Xdp;
        report.xdp_mode = Some(opened.mode);
        report.zero_copy = opened.zero_copy;
        report.huge_pages = opened.huge_pages;
        Ok(opened.links.into_iter().map(Backend::Xdp).collect())
    }

    #[cfg(not(feature = "af-xdp"))]
    fn open_xdp(&self, _: &Interface, _: &Selector, _: &mut Report) -> Result<Vec<Backend>, Error> {
        let _ = (self.xdp_mode, self.busy_poll);
        Err(Error::XdpUnavailable("this build lacks AF_XDP: turn on the feature af-xdp".into()))
    }
}

//! Opening AF_XDP links: the sockets first, and the program last.
//!
//! On many NICs attaching a program resets the link. So the steps that a kernel, a driver or a
//! limit on locked memory may refuse come before the attach, and falling back costs no reset.

use std::io;
use std::sync::Arc;

use super::choice::{Choice, Facts, Method};
use super::monitor::Monitor;
use super::plan::{Plan, ZeroCopy};
use super::program::{Attachment, Program, Target};
use super::queue::{self, Queue, QueueSetup};
use super::receive::Workspace;
use super::support::XdpSupport;
use super::{Options, Sender, Standby, XdpLink};
use crate::error::{During, Error};
use crate::interface::vlan::Tags;
use crate::interface::{Interface, NativeMode, Queues};
use crate::packet::{self, PacketLink};
use crate::quoted::Quoted;
use crate::report::XdpMode;
use crate::selector::Selector;
use crate::sys::{PollSet, privileges};

/// Above about this MTU, drivers take only a program that accepts frames in fragments.
const ONE_BUFFER_MTU: usize = 3000;

pub(crate) struct Opened {
    pub(crate) links: Vec<XdpLink>,
    pub(crate) mode: XdpMode,
    pub(crate) zero_copy: bool,
    pub(crate) huge_pages: bool,
    pub(crate) queues: usize,
    /// What the user should know of how the links came to be as they are.
    pub(crate) notes: Vec<String>,
}

pub(crate) fn open(
    interface: &Interface,
    selector: &Selector,
    options: Options,
) -> Result<Opened, Error> {
    let support = XdpSupport::of(interface).unwrap_or_default();
    let facts = Facts::of(interface, &support, selector.vlan.is_some());
    let Choice { method, may_fall_back, note } =
        facts.choose(options.mode).map_err(or_privilege)?;
    let mut notes = Vec::from_iter(note);
    let program = load(interface, selector, options, &facts, method, &mut notes)?;
    if support.attached.is_some() {
        return Err(Error::XdpProgramAttached(interface.name.clone()));
    }
    let standby = packet::open(interface, selector, options.longest_wait)?;
    let mut opener = Opener { interface, selector, options, standby, notes };
    let attached = match opener.attach(program, method)? {
        Ok(attached) => attached,
        Err(refusal) if may_fall_back => {
            let reason = explain_refusal(&facts, &refusal);
            opener.notes =
                vec![format!("generic mode because the driver refused native mode: {reason}")];
            let program =
                load(interface, selector, options, &facts, Method::GENERIC, &mut opener.notes)?;
            let attached = opener.attach(program, Method::GENERIC)?;
            attached.map_err(|error| refused(&facts, Method::GENERIC, &error))?
        }
        Err(refusal) => return Err(refused(&facts, method, &refusal)),
    };
    opener.finish(attached)
}

fn load(
    interface: &Interface,
    selector: &Selector,
    options: Options,
    facts: &Facts,
    method: Method,
    notes: &mut Vec<String>,
) -> Result<Program, Error> {
    let target = Target {
        queues: interface.found.most_receive_queues.max(1),
        // A veth in native mode also goes by the MTU of its peer, which may be larger.
        fragments: interface.mtu > ONE_BUFFER_MTU || method.reads_stripped_tags,
        tags_from: method.reads_stripped_tags.then_some(interface.index),
        guard: facts.guard,
    };
    let mut loaded = Program::load(selector, target);
    if loaded.is_err() && facts.allows_omitting_guard(options.is_required) {
        loaded = Program::load(selector, Target { guard: None, ..target });
        notes.push(
            "a later change to VLAN offload goes unnoticed, for lack of BTF or CAP_PERFMON".into(),
        );
    }
    loaded.map_err(|error| {
            let needed = match target {
                Target { tags_from: Some(_), .. } => "6.8 or later with BTF and",
                Target { guard: Some(_), .. } => "5.18 or later with BTF and",
                Target { fragments: true, .. } => "5.18 or later with",
                _ => "5.9 or later with",
            };
            or_privilege(Error::XdpUnavailable(format!(
                "the kernel refused the XDP program ({error}): use Linux {needed} BPF allowed, or AF_PACKET"
            )))
        })
}

struct Opener<'a> {
    interface: &'a Interface,
    selector: &'a Selector,
    options: Options,
    /// An AF_PACKET link for each worker.
    standby: Vec<PacketLink>,
    notes: Vec<String>,
}

/// A program that is on the interface, and the sockets that it redirects to.
struct Attached {
    /// First, so that the program goes before the sockets do.
    attachment: Attachment,
    program: Program,
    mode: XdpMode,
    queues: Vec<Queue>,
}

impl Opener<'_> {
    /// The inner error is the driver's refusal of the program, after which another method may work.
    fn attach(&mut self, program: Program, method: Method) -> Result<io::Result<Attached>, Error> {
        let Self { interface, .. } = *self;
        let before = queue::queues_in_use(interface);
        let mut queues = self.open_queues(&program, before, method.zero_copy, None)?;
        let attachment = match program.attach(interface.index, method.mode) {
            Ok(attachment) => attachment,
            Err(error) if matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST)) => {
                return Err(Error::XdpProgramAttached(interface.name.clone()));
            }
            Err(refusal) => return Ok(Err(refusal)),
        };
        // virtio_net adds a queue for each CPU when a program is attached, and receives on those.
        if let Some(mut after) = interface.channels().filter(|&after| after != before) {
            // The kernel never sends a socket's frames on the added queues, and gives no error.
            after.transmit = after.transmit.min(before.transmit);
            queues.clear();
            queues = self.open_queues(&program, after, method.zero_copy, Some(before))?;
        }
        Ok(Ok(Attached { attachment, program, mode: method.mode, queues }))
    }

    /// `before_attach` is `None` until the program is attached, and then the queues that the
    /// interface had without it.
    fn open_queues(
        &mut self,
        program: &Program,
        count: Queues,
        mut zero_copy: Option<ZeroCopy>,
        before_attach: Option<Queues>,
    ) -> Result<Vec<Queue>, Error> {
        let Self { interface, selector, options, .. } = *self;
        if let Some(zero_copy) = &mut zero_copy {
            // Workers with an address each cannot hand frames to one another, so each of them
            // needs its sockets on the queues where the others send.
            zero_copy.exclusive_send_queues &= selector.addresses.len() == 1;
        }
        let limit = privileges::memory_lock_limit();
        let plan_for =
            |zero_copy| Plan::new(selector.workers, count, interface.mtu, zero_copy, limit);
        let needed = plan_for(zero_copy).locked_octets();
        if zero_copy.take_if(|_| limit.is_some_and(|limit| needed as u64 > limit)).is_some() {
            let note = format!("copy mode because zero-copy needs `ulimit -l {}`", needed >> 10);
            self.notes.push(note);
        }
        let mut plan = plan_for(zero_copy);
        let copy_count = before_attach.map_or(0, |before| plan.mark_added_queues(before.receive));
        if copy_count > 0 {
            self.notes.push(format!(
                "copy mode on the {copy_count} queues that the driver added, because zero-copy there needs Linux 7.3"
            ));
        }
        let setup = QueueSetup {
            interface,
            selector,
            options,
            geometry: plan.geometry,
            is_attached: before_attach.is_some(),
            locked_octets: plan.locked_octets(),
        };
        let open = |(number, plan)| {
            let queue = setup.open(number, plan)?;
            route(program, number, &queue, selector.workers).during("fill the socket map")?;
            Ok(queue)
        };
        plan.queues.iter().enumerate().map(open).collect()
    }

    /// Turns the parts of each queue into the link of each worker.
    fn finish(mut self, attached: Attached) -> Result<Opened, Error> {
        let Self { interface, selector, options, .. } = self;
        let Attached { attachment, program, mode, queues } = attached;
        let attachment = Arc::new(attachment);
        let status = program.status().during("map the XDP program's status")?;
        let mut monitor = Some(Monitor::new(&interface.name, status));
        let zero_copy = queues.iter().all(|queue| queue.zero_copy);
        let any_zero_copy = queues.iter().any(|queue| queue.zero_copy);
        let huge_pages = queues.iter().all(|queue| queue.huge_pages);
        let count = queues.len();

        let mut receivers = Vec::new();
        let mut transmitters = Vec::new();
        for queue in queues {
            receivers.extend(queue.receivers);
            transmitters.extend(queue.transmitter);
        }
        if transmitters.len() < selector.workers {
            self.notes.push(format!(
                "{} of {} workers send through AF_PACKET, for lack of a queue of their own",
                selector.workers - transmitters.len(),
                selector.workers
            ));
        }
        let link = |(worker, link): (usize, PacketLink)| {
            let own = receivers.extract_if(.., |(owner, _)| *owner == worker);
            let receivers: Vec<_> = own.map(|(_, receiver)| receiver).collect();
            let sender = match transmitters.extract_if(.., |(owner, _)| *owner == worker).next() {
                Some((_, transmitter)) => Sender::Xdp(transmitter),
                None => Sender::Packet(packet::open_sender(interface, options.longest_wait)?),
            };
            let sockets = receivers.iter().map(|receiver| receiver.ring.socket());
            let mut sleep = if any_zero_copy && receivers.len() > 1 {
                PollSet::with_epoll(sockets).during("make an epoll instance")?
            } else {
                PollSet::new(sockets)
            };
            sleep.add(link.socket());
            Ok(XdpLink {
                _attachment: attachment.clone(),
                receivers,
                workspace: Workspace::new(interface.mtu + tp4x_engine::link::FRAME_OVERHEAD),
                sender,
                sleep,
                monitor: monitor.take(),
                standby: Box::new(Standby { link, frames: 0 }),
            })
        };
        let links = self.standby.into_iter().enumerate().map(link).collect::<Result<_, Error>>()?;
        Ok(Opened { links, mode, zero_copy, huge_pages, queues: count, notes: self.notes })
    }
}

/// Frames for a worker that has no socket on the queue go to a worker that has one, which hands
/// them off.
fn route(program: &Program, number: usize, queue: &Queue, workers: usize) -> io::Result<()> {
    (0..workers).try_for_each(|worker| {
        let own = queue.receivers.iter().find(|(owner, _)| *owner == worker);
        let (_, receiver) = own.unwrap_or(&queue.receivers[worker % queue.receivers.len()]);
        program.route(number, worker, receiver.ring.socket())
    })
}

/// A missing capability comes first, since no other remedy helps without it.
fn or_privilege(error: Error) -> Error {
    privileges::missing_for_xdp().map_or(error, Error::MissingCapability)
}

/// A BPF link brings back only an error number, and not the driver's own words.
fn explain_refusal(facts: &Facts, error: &io::Error) -> String {
    match facts.driver.native {
        NativeMode::WithHalfTheQueues => {
            format!("{error}, and it needs half of its queues unused and a moderate MTU")
        }
        _ if error.raw_os_error() == Some(libc::EOPNOTSUPP) && facts.features.is_none() => {
            "it has none, or none with these settings".into()
        }
        _ if facts.mtu > 1500 => format!("{error}, perhaps for the MTU of {}", facts.mtu),
        _ => error.to_string(),
    }
}

fn refused(facts: &Facts, method: Method, error: &io::Error) -> Error {
    match &facts.tags {
        // Generic mode would be refused as well, until the tags are visible.
        Tags::Hidden(cause) => cause.error(&facts.name),
        _ => Error::XdpUnavailable(format!(
            "{} refused XDP in {} mode ({}): try the other mode, a lower MTU, or AF_PACKET",
            Quoted(&facts.name),
            method.mode,
            explain_refusal(facts, error),
        )),
    }
}

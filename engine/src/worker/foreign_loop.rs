//! A worker that sleeps in its user's event loop, such as epoll, mio or tokio.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, epoll, poll};
use rustix::io::Errno;

use super::Worker;
use super::idle::{FULL_LINK_PAUSE, FullLink};
use crate::link::Link;
use crate::{Error, Handler, Instant};

#[derive(Debug, Default)]
pub(super) struct ForeignLoop {
    /// It has the link's descriptor and the waker's, and is made when it is first needed.
    epoll: Option<OwnedFd>,
    full_link: FullLink,
    /// An iteration has found work since the last wait.
    pub(super) has_worked: bool,
}

impl ForeignLoop {
    fn epoll(&mut self) -> io::Result<&OwnedFd> {
        let epoll =
            self.epoll.take().map_or_else(|| epoll::create(epoll::CreateFlags::CLOEXEC), Ok)?;
        Ok(self.epoll.insert(epoll))
    }

    /// Adds `sources` to the epoll instance, and returns whether any is readable already.
    ///
    /// They are added each time, because a link's descriptor may change. The kernel removes one that
    /// has been closed.
    fn watch(&mut self, sources: [BorrowedFd<'_>; 2]) -> io::Result<bool> {
        let epoll = self.epoll()?;
        for source in sources {
            match epoll::add(epoll, source, epoll::EventData::new_u64(0), epoll::EventFlags::IN) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(error) => return Err(error.into()),
            }
        }
        // An edge-triggered loop would get no further event for what is there now.
        Ok(poll(&mut [PollFd::new(epoll, PollFlags::IN)], Some(&Timespec::default())) != Ok(0))
    }
}

impl<L: Link, H: Handler> Worker<L, H> {
    /// A descriptor to register once with an event loop, for reading, by level or by edge. After
    /// [`Worker::prepare_wait`], it becomes readable when a frame arrives or another thread wakes or stops
    /// the worker. Do not read from it.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tp4x_engine::{Config, ConnectionId, Context, Delivery, Handler, Message, Worker};
    /// # struct Quiet;
    /// # impl Handler for Quiet {
    /// #     fn message(&mut self, _: &mut Context, _: ConnectionId, _: Message<'_>) -> Delivery {
    /// #         Delivery::Taken
    /// #     }
    /// # }
    /// use rustix::event::{PollFd, PollFlags, poll};
    ///
    /// # let (link, _far) = tp4x_engine::link::MemoryLink::pair(1500)?;
    /// let mut worker = Worker::new(&Config::default(), link, Quiet)?;
    /// # worker.control().stop(Duration::ZERO);
    /// let descriptor = worker.descriptor()?;
    /// while !worker.is_stopped() {
    ///     if !worker.poll()? {
    ///         let timeout = worker.prepare_wait()?.map(TryInto::try_into).transpose()?;
    ///         poll(&mut [PollFd::new(&descriptor, PollFlags::IN)], timeout.as_ref())?;
    ///     }
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn descriptor(&mut self) -> Result<OwnedFd, Error> {
        self.foreign_loop.epoll().and_then(OwnedFd::try_clone).map_err(Error::Resources)
    }

    /// Readies [`Worker::descriptor`], and returns the time until the worker's next deadline, or `None`
    /// if it has none. Call [`Worker::poll`] once the descriptor is readable or that time has passed.
    ///
    /// Call this last before each sleep, after any [`Worker::with`]. It makes a few system calls, so a
    /// busy loop should first poll until there is no more work. It fails on a link without
    /// [`Link::prepare_wait`].
    #[doc(alias = "next_deadline", alias = "poll_timeout")]
    pub fn prepare_wait(&mut self) -> Result<Option<Duration>, Error> {
        let Self { link, event_loop, foreign_loop, .. } = self;
        let (arrival, longest) = link.prepare_wait().map_err(Error::Link)?;
        let woken = event_loop.shared().waker.signal().arm();
        if foreign_loop.watch([arrival, woken]).map_err(Error::Resources)?
            || event_loop.is_stopped()
        {
            return Ok(Some(Duration::ZERO));
        }
        if std::mem::take(&mut foreign_loop.has_worked) {
            foreign_loop.full_link = FullLink::default();
        }
        let (deadline, now) = (event_loop.next_deadline(), Instant::now());
        let own = if foreign_loop.full_link.should_pause(deadline, now) {
            Some(FULL_LINK_PAUSE)
        } else {
            (deadline != Instant::NEVER).then(|| deadline - now)
        };
        Ok(own.into_iter().chain(longest).min())
    }
}

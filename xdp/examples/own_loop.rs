//! An echo server whose worker is one task of a tokio runtime, with no thread of its own: `own_loop IF`.

use std::error::Error;
use std::time::Duration;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::{task, time};
use tp4x_engine::{
    Answer, Config, ConnectionId, Context, Delivery, Handler, Message, Request, SendError, Worker,
};

struct Echo;

impl Handler for Echo {
    fn request(&mut self, _: &mut Context, _: &Request) -> Answer {
        Answer::accept()
    }

    fn message(&mut self, cx: &mut Context, from: ConnectionId, message: Message<'_>) -> Delivery {
        match cx.send(from, &message) {
            Err(SendError::Full) => Delivery::Later,
            _ => Delivery::Taken,
        }
    }

    fn writable(&mut self, cx: &mut Context, connection: ConnectionId) {
        cx.resume(connection);
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let interface = std::env::args().nth(1).ok_or("usage: own_loop IF")?;
    let (mut links, report) = tp4x_xdp::Builder::new(interface).open()?;
    let mut worker = Worker::new(&Config::default(), links.remove(0), Echo)?;
    let descriptor = worker.descriptor()?;
    #[allow(unsafe_code, reason = "tokio has no safe way to register a descriptor")]
    // SAFETY: an `OwnedFd` stays open, and stays the same, until it is dropped.
    let descriptor = unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }
        .map_err(std::io::Error::from)?;
    eprintln!("ready: {report}");

    while !worker.is_stopped() {
        if worker.poll()? {
            task::yield_now().await;
            continue;
        }
        let timeout = worker.prepare_wait()?.unwrap_or(Duration::MAX);
        if timeout.is_zero() {
            // Tokio would round this up to a millisecond.
            task::yield_now().await;
        } else if let Ok(readable) = time::timeout(timeout, descriptor.readable()).await {
            readable?.clear_ready();
        }
    }
    Ok(())
}

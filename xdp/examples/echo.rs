//! An echo server: `echo IF`. Try it with `tp4x cat -i IF PEER echo --echo`.

use tp4x_engine::{Answer, ConnectionId, Context, Delivery, Handler, Message, Request, SendError};

struct Echo;

impl Handler for Echo {
    fn request(&mut self, _: &mut Context, _: &Request) -> Answer {
        Answer::accept()
    }

    fn message(&mut self, cx: &mut Context, from: ConnectionId, message: Message<'_>) -> Delivery {
        match cx.send(from, &message) {
            // The connection keeps the message and closes its window until there is room.
            Err(SendError::Full) => Delivery::Later,
            _ => Delivery::Taken,
        }
    }

    fn writable(&mut self, cx: &mut Context, connection: ConnectionId) {
        cx.resume(connection);
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let interface = std::env::args().nth(1).ok_or("usage: echo IF")?;
    let (engine, link) = tp4x_xdp::Builder::new(interface).spawn(|_worker| Echo)?;
    eprintln!("ready: {link}");
    engine.join()?;
    Ok(())
}

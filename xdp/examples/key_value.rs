//! A key-value service at the TSAP "kv", with a worker on each core: `key_value IF CORE...`.
//!
//! Each request is one message, and gets one back:
//!
//! | Request | Reply |
//! |---|---|
//! | `set KEY VALUE` | `ok` |
//! | `get KEY` | `value VALUE` or `missing` |
//! | `delete KEY` | `ok` |
//!
//! A connection stays with one worker, but its keys can be anyone's. So the workers share the
//! table, cut into enough shards that two seldom want the same lock.

use std::collections::HashMap;
use std::env;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, MutexGuard};

use tp4x_engine::{
    Answer, Config, ConnectionId, Context, Delivery, Handler, Message, Reason, Request, SendError,
};

const SHARDS: usize = 256;
/// With the limit on a message, this bounds the memory that peers can fill.
const KEYS_PER_SHARD: usize = 1_024;
const LONGEST_MESSAGE: usize = 4_096;

type Shard = HashMap<Vec<u8>, Vec<u8>>;

struct Table {
    hasher: RandomState,
    shards: [Mutex<Shard>; SHARDS],
}

impl Table {
    fn shard(&self, key: &[u8]) -> MutexGuard<'_, Shard> {
        self.shards[self.hasher.hash_one(key) as usize % SHARDS].lock().expect("no holder panics")
    }
}

struct Service(Arc<Table>);

impl Service {
    /// The reply is sent before the table changes: if there is no room for it, the request is
    /// offered again later, and must find that nothing has happened.
    fn serve(
        &self,
        cx: &mut Context,
        client: ConnectionId,
        request: &[u8],
    ) -> Result<(), SendError> {
        let mut words = request.splitn(3, |&octet| octet == b' ');
        match (words.next(), words.next(), words.next()) {
            (Some(b"get"), Some(key), None) => match self.0.shard(key).get(key) {
                Some(value) => cx.send(client, &[b"value ", &value[..]].concat())?,
                None => cx.send(client, b"missing")?,
            },
            (Some(b"set"), Some(key), Some(value)) => {
                let mut shard = self.0.shard(key);
                if shard.len() == KEYS_PER_SHARD && !shard.contains_key(key) {
                    return cx.send(client, b"error: the table is full");
                }
                cx.send(client, b"ok")?;
                shard.insert(key.to_vec(), value.to_vec());
            }
            (Some(b"delete"), Some(key), None) => {
                cx.send(client, b"ok")?;
                self.0.shard(key).remove(key);
            }
            _ => cx.send(client, b"error: expected get KEY, set KEY VALUE or delete KEY")?,
        }
        Ok(())
    }
}

impl Handler for Service {
    fn request(&mut self, _: &mut Context, request: &Request) -> Answer {
        if request.called() == "kv" {
            Answer::accept()
        } else {
            Answer::refuse(Reason::NOT_ATTACHED)
        }
    }

    fn message(
        &mut self,
        cx: &mut Context,
        client: ConnectionId,
        request: Message<'_>,
    ) -> Delivery {
        match self.serve(cx, client, &request) {
            Err(SendError::Full) => return Delivery::Later,
            Err(SendError::TooLong { .. }) => cx.abort(client),
            _ => {}
        }
        Delivery::Taken
    }

    fn writable(&mut self, cx: &mut Context, client: ConnectionId) {
        cx.resume(client);
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let interface = env::args().nth(1).ok_or("usage: key_value IF CORE...")?;
    let cores = env::args().skip(2).map(|core| core.parse()).collect::<Result<Vec<usize>, _>>()?;
    let mut config = Config::default();
    config.limits.message = LONGEST_MESSAGE;
    let shards = std::array::from_fn(|_| Mutex::default());
    let table = Arc::new(Table { hasher: RandomState::new(), shards });

    let builder = tp4x_xdp::Builder::new(interface).config(config).cores(cores);
    let (engine, link) = builder.spawn(|_worker| Service(table.clone()))?;
    eprintln!("ready: {link}");
    engine.join()?;
    Ok(())
}

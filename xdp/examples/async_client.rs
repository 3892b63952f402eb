//! Eight tokio tasks, each with a connection to an echo server: `async_client IF PEER`.

use std::time::Duration;
use std::{env, io};

use tokio::task::JoinSet;
use tokio::time::timeout;
use tp4x_engine::net::Endpoint;
use tp4x_engine::{Address, Connect};

async fn greet(endpoint: Endpoint, call: Connect, task: u32) -> io::Result<()> {
    let connection = endpoint.connect_async(&call).await?;
    connection.send_async(format!("hello from task {task}").as_bytes()).await?;
    let reply = timeout(Duration::from_secs(30), connection.recv_async()).await??;
    println!("{}", reply.ok_or(io::ErrorKind::UnexpectedEof)?.escape_ascii());
    connection.close_async().await?;
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (interface, peer) =
        env::args().nth(1).zip(env::args().nth(2)).ok_or("usage: async_client IF PEER")?;
    let call = Connect::new(peer.parse::<Address>()?, "echo".parse()?);
    let (endpoint, _) = tp4x_xdp::Builder::new(interface).spare_address(true).endpoint()?;

    let tasks: JoinSet<_> =
        (0..8).map(|task| greet(endpoint.clone(), call.clone(), task)).collect();
    Ok(tasks.join_all().await.into_iter().collect::<io::Result<()>>()?)
}

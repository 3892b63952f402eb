//! TLS over class 4: unmodified rustls on a connection's byte stream.
//!
//! Run it with `cargo run -p tp4x-engine --example tls`. Both ends are in this process, across a link in
//! memory. On a real interface the endpoints come from `tp4x_xdp::Builder`, and the rest is the same.

use std::error::Error;
use std::io::{self, BufRead, BufReader, Write};
use std::sync::Arc;
use std::thread;

use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
};
use tp4x_engine::link::{Link, MemoryLink};
use tp4x_engine::net::{Endpoint, Stream};
use tp4x_engine::{Config, Connect};

type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

const NAME: &str = "server.example";

/// Settings for a server with a new self-signed certificate, and for a client that trusts it.
fn tls_configs() -> Outcome<(Arc<ClientConfig>, Arc<ServerConfig>)> {
    let identity = rcgen::generate_simple_self_signed([NAME.into()])?;
    let certificate = identity.cert.der().clone();
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone())?;
    #[allow(deprecated, reason = "ring has no post-quantum ciphers, but is quick to build")]
    let crypto = Arc::new(rustls::crypto::ring::default_provider());
    let client = ClientConfig::builder_with_provider(crypto.clone())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    let server = ServerConfig::builder_with_provider(crypto)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(vec![certificate], identity.signing_key.into())?;
    Ok((client.into(), server.into()))
}

/// The client's end and the server's end of a new connection.
fn connect(near: impl Link + Send + 'static, far: MemoryLink) -> Outcome<(Stream, Stream)> {
    let client = Endpoint::start(&Config::default(), vec![near], &[])?;
    let server = Endpoint::start(&Config::default(), vec![far], &[])?;
    let listener = server.bind("tls".parse()?)?;
    let outgoing = client.connect(&Connect::new(server.address(), "tls".parse()?))?;
    Ok((outgoing.into_stream(), listener.accept()?.into_stream()))
}

/// Answers one line with the same in capitals.
fn serve(stream: Stream, config: Arc<ServerConfig>) -> Outcome<()> {
    let mut tls = StreamOwned::new(ServerConnection::new(config)?, stream);
    let mut line = String::new();
    BufReader::new(&mut tls).read_line(&mut line)?;
    tls.write_all(line.to_uppercase().as_bytes())?;
    tls.conn.send_close_notify();
    tls.flush()?;
    tls.sock.get_ref().close()?;
    Ok(())
}

fn ask(near: impl Link + Send + 'static, far: MemoryLink, line: &str) -> Outcome<String> {
    let (client_config, server_config) = tls_configs()?;
    let (client, server) = connect(near, far)?;
    let server = thread::spawn(|| serve(server, server_config));

    let mut tls = StreamOwned::new(ClientConnection::new(client_config, NAME.try_into()?)?, client);
    writeln!(tls, "{line}")?;
    let answer = io::read_to_string(&mut tls)?;
    server.join().map_err(|_| "the server has panicked")??;
    Ok(answer)
}

fn main() -> Outcome<()> {
    let (near, far) = MemoryLink::pair(1500)?;
    print!("{}", ask(near, far, "nobody on the wire can read this")?);
    Ok(())
}

#[cfg(test)]
mod tests {
    use tp4x_engine::link::Impaired;

    use super::*;

    #[test]
    fn rustls_carries_megabytes_over_a_lossy_link() {
        let (near, far) = MemoryLink::pair(1500).unwrap();
        let near = Impaired::new(near, &"loss=2%".parse().unwrap());
        let answer = ask(near, far, &"secret ".repeat(500_000)).unwrap();
        assert!(answer == "SECRET ".repeat(500_000) + "\n");
    }

    #[cfg(feature = "tokio")]
    #[tokio::test]
    async fn tokio_rustls_carries_megabytes_and_ends_cleanly() {
        use tokio::io::{AsyncReadExt, AsyncWriteExt};
        use tokio_rustls::{TlsAcceptor, TlsConnector};

        let (client_config, server_config) = tls_configs().unwrap();
        let (near, far) = MemoryLink::pair(1500).unwrap();
        let (client, server) = connect(near, far).unwrap();
        let server = tokio::spawn(async {
            let mut tls = TlsAcceptor::from(server_config).accept(server).await?;
            let mut text = String::new();
            tls.read_to_string(&mut text).await.map(|_| text)
        });
        let connector = TlsConnector::from(client_config);
        let mut tls = connector.connect(NAME.try_into().unwrap(), client).await.unwrap();
        tls.write_all("secret ".repeat(500_000).as_bytes()).await.unwrap();
        tls.shutdown().await.unwrap();
        assert!(server.await.unwrap().unwrap() == "secret ".repeat(500_000));
    }
}

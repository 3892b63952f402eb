//! The PDUs of ES-IS (RFC 995 clause 8), with which end systems and routers find each other.

use super::FrameError;
use super::clnp::{self, FIXED_LEN, TYPE, VERSION, take_address};
use crate::storage::take_counted;
use crate::{MacAddress, Nsap};

pub(crate) const PROTOCOL: u8 = 0x82;

const END_SYSTEM_HELLO: u8 = 2;
const ROUTER_HELLO: u8 = 4;
const REDIRECT: u8 = 6;
/// In a router's hello of the final standard, ISO 9542: how often end systems should send theirs.
const SUGGESTED_INTERVAL: u8 = 0xc6;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pdu {
    /// How long the receiver may remember this.
    pub(crate) holding_seconds: u16,
    pub(crate) body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Body {
    /// ESH, with the sender's addresses. ISO 9542 puts their number first, which RFC 995 does not.
    EndSystemHello(Vec<Nsap>),
    /// ISH. The standard calls a router an intermediate system.
    RouterHello { title: Nsap, suggested_seconds: Option<u16> },
    /// RD. Without a `router`, the `next_hop` is the destination itself.
    Redirect { destination: Nsap, next_hop: MacAddress, router: Option<Nsap> },
}

impl Pdu {
    pub(crate) fn parse(octets: &[u8]) -> Result<Self, FrameError> {
        let malformed = FrameError::Malformed("an ES-IS length does not fit");
        let &[protocol, len, version, _, kind, h0, h1, ..] =
            octets.first_chunk::<FIXED_LEN>().ok_or(malformed)?;
        let pdu = octets.get(..len.into()).filter(|pdu| pdu.len() >= FIXED_LEN).ok_or(malformed)?;
        if !clnp::is_intact(pdu) {
            return Err(FrameError::Checksum);
        }
        let rest = &pdu[FIXED_LEN..];
        let body = match (protocol, version, kind & TYPE) {
            (PROTOCOL, VERSION, END_SYSTEM_HELLO) => Body::end_system_hello(rest),
            (PROTOCOL, VERSION, ROUTER_HELLO) => Body::router_hello(rest),
            (PROTOCOL, VERSION, REDIRECT) => Body::redirect(rest),
            _ => return Err(FrameError::Foreign),
        };
        Ok(Self { holding_seconds: u16::from_be_bytes([h0, h1]), body: body.ok_or(malformed)? })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let counted = |octets: &[u8]| [&[octets.len() as u8], octets].concat();
        let (kind, fields) = match &self.body {
            Body::EndSystemHello(addresses) => {
                let each = addresses.iter().flat_map(|nsap| counted(nsap.as_bytes()));
                (END_SYSTEM_HELLO, [addresses.len() as u8].into_iter().chain(each).collect())
            }
            Body::RouterHello { title, suggested_seconds } => {
                let option = suggested_seconds.map(u16::to_be_bytes);
                let option = option.map(|[high, low]| vec![SUGGESTED_INTERVAL, 2, high, low]);
                (ROUTER_HELLO, [counted(title.as_bytes()), option.unwrap_or_default()].concat())
            }
            Body::Redirect { destination, next_hop, router } => {
                let router = router.as_ref().map_or(&[][..], Nsap::as_bytes);
                (
                    REDIRECT,
                    [destination.as_bytes(), &next_hop.octets(), router].map(counted).concat(),
                )
            }
        };
        let [h0, h1] = self.holding_seconds.to_be_bytes();
        let len = (FIXED_LEN + fields.len()) as u8;
        let mut pdu = [&[PROTOCOL, len, VERSION, 0, kind, h0, h1, 0, 0][..], &fields].concat();
        clnp::seal(&mut pdu);
        pdu
    }
}

impl Body {
    fn end_system_hello(mut rest: &[u8]) -> Option<Self> {
        let &count = rest.split_off_first()?;
        let addresses = (0..count).map(|_| take_address(&mut rest)).collect::<Option<_>>()?;
        suggested_seconds(rest).map(|_| Self::EndSystemHello(addresses))
    }

    fn router_hello(mut rest: &[u8]) -> Option<Self> {
        let title = take_address(&mut rest)?;
        Some(Self::RouterHello { title, suggested_seconds: suggested_seconds(rest)? })
    }

    fn redirect(mut rest: &[u8]) -> Option<Self> {
        let destination = take_address(&mut rest)?;
        let next_hop = MacAddress::new(take_counted(&mut rest)?.try_into().ok()?);
        let router = match take_counted(&mut rest)? {
            [] => None,
            title => Some(Nsap::new(title).ok()?),
        };
        suggested_seconds(rest).map(|_| Self::Redirect { destination, next_hop, router })
    }
}

/// The one option that we use, if the options can be read at all.
fn suggested_seconds(mut options: &[u8]) -> Option<Option<u16>> {
    let mut seconds = None;
    while let Some(&code) = options.split_off_first() {
        if let (SUGGESTED_INTERVAL, &[high, low]) = (code, take_counted(&mut options)?) {
            seconds = Some(u16::from_be_bytes([high, low]));
        }
    }
    Some(seconds)
}

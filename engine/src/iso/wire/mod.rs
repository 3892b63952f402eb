//! The structure and encoding of TPDUs (RFC 905 clause 13, and ISO 8602 for UD).
//!
//! [`RawTpdu`] finds a TPDU's bounds and its destination, which need no connection. [`Tpdu`] is the
//! parsed value, which needs the connection's [`Format`]. Both borrow from the frame.

pub(crate) mod connect_check;
mod emit;
mod identity;
mod number;
mod parameters;
mod parse;
mod quality;
mod raw;

pub(crate) use self::identity::{Identity, IdentityKind, Token};
pub(crate) use self::number::{Blocks, Format, Number};
pub(crate) use self::parameters::{EndRole, Extensions, Options, Parameters};
pub(crate) use self::raw::{Kind, RawTpdu};
use crate::Reason;
use crate::service::Content;
pub(crate) use crate::transport::Reference;
use crate::transport::recovery::DuplicateReport;

/// Codes of the parameters outside CR and CC.
mod code {
    pub(super) const CHECKSUM: u8 = 0xc3;
    pub(super) const SUBSEQUENCE: u8 = 0x8a;
    /// RFC 905 misprints this as 0x8B.
    pub(super) const CONFIRMATION: u8 = 0x8c;
    pub(super) const MISPRINTED_CONFIRMATION: u8 = 0x8b;
    /// Our own parameter, where our extensions are agreed: a zero and a `DuplicateReport`. The
    /// length is even, because Wireshark takes a header of odd length for the extended format.
    pub(super) const DUPLICATES: u8 = 0x35;
    pub(super) const SELECTIVE: u8 = 0x8f;
    pub(super) const DETAIL: u8 = 0xe0;
    pub(super) const INVALID_TPDU: u8 = 0xc1;
    pub(super) const CALLING: u8 = 0xc1;
    pub(super) const CALLED: u8 = 0xc2;
}

/// In a DT's code, where agreed: the sender wants an AK at once.
const REQUEST_ACKNOWLEDGEMENT: u8 = 0x01;
/// In a DT's code, where our extension is agreed: the data are packed messages. This is a bit and
/// not a parameter, because a parameter would change the header's length, from which Wireshark guesses the format.
const PACKED: u8 = 0x02;
/// In a DT's code, where our extensions are agreed: the DT has been sent before.
const RETRANSMISSION: u8 = 0x04;

pub(crate) type TpduResult<T = ()> = Result<T, Invalid>;

/// What is wrong with a TPDU.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Invalid {
    #[error("a length does not fit")]
    Length,
    #[error("invalid TPDU type")]
    Type,
    #[error("invalid parameter code")]
    ParameterCode,
    #[error("invalid parameter value")]
    ParameterValue,
}

impl Invalid {
    /// The reject cause of an ER (RFC 905 13.12.3).
    pub(crate) fn cause(self) -> u8 {
        match self {
            Self::Length => 0,
            Self::ParameterCode => 1,
            Self::Type => 2,
            Self::ParameterValue => 3,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tpdu<'a> {
    /// Zero in a CR and in a UD.
    pub(crate) destination: Reference,
    /// The TPDU has the checksum parameter.
    pub(crate) checksum: bool,
    pub(crate) body: Body<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Body<'a> {
    Cr(ConnectTpdu<'a>),
    Cc(ConnectTpdu<'a>),
    Dr(Dr<'a>),
    Dc { source: Reference },
    Dt(Dt<'a>),
    Ed { number: Number, data: &'a [u8] },
    Ak(Ak<'a>),
    Ea { number: Number },
    Rj { number: Number, credit: u16 },
    Er { cause: u8, invalid: &'a [u8] },
    Ud { calling: &'a [u8], called: &'a [u8], data: &'a [u8] },
}

impl Body<'_> {
    /// Whether class 4 has this TPDU in the data transfer phase.
    pub(crate) fn is_transfer(&self) -> bool {
        matches!(self, Self::Dt(_) | Self::Ak(_) | Self::Ed { .. } | Self::Ea { .. })
    }
}

/// A CR or a CC, which have the same fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ConnectTpdu<'a> {
    pub(crate) source: Reference,
    pub(crate) credit: u8,
    pub(crate) class: u8,
    pub(crate) format: Format,
    /// Class 2 without explicit flow control.
    pub(crate) no_flow_control: bool,
    /// The encoded [`Parameters`]. After parsing they include any checksum parameter. For emitting
    /// they must not, since `Tpdu::emit` adds it.
    pub(crate) parameters: &'a [u8],
    pub(crate) data: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Dr<'a> {
    pub(crate) source: Reference,
    pub(crate) reason: Reason,
    /// Additional information on the reason.
    pub(crate) detail: &'a [u8],
    pub(crate) data: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Dt<'a> {
    pub(crate) number: Number,
    pub(crate) content: Content,
    pub(crate) request_acknowledgement: bool,
    pub(crate) is_retransmission: bool,
    pub(crate) data: &'a [u8],
}

/// A window as an AK states it, or as flow control confirmation repeats it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct WindowUpdate {
    /// The lower window edge: the next DT expected.
    pub(crate) lower: Number,
    pub(crate) subsequence: u16,
    pub(crate) credit: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ak<'a> {
    pub(crate) window: WindowUpdate,
    pub(crate) confirmation: Option<WindowUpdate>,
    /// The confirmation has the code that RFC 892 and RFC 905 print for it.
    pub(crate) has_misprinted_code: bool,
    /// The SACK blocks.
    pub(crate) blocks: Blocks<'a>,
    pub(crate) duplicates: DuplicateReport,
}

impl Ak<'_> {
    /// An AK that states only a window.
    pub(crate) fn new(window: WindowUpdate) -> Self {
        Self {
            window,
            confirmation: None,
            has_misprinted_code: false,
            blocks: Blocks::default(),
            duplicates: DuplicateReport::default(),
        }
    }
}

#[cfg(test)]
mod property_tests;
#[cfg(test)]
mod tests;

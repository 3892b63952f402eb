//! Properties of all TPDUs, in both formats.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::*;
use crate::testing::strategies::{content, edited, flip, octets, reason, seeded};
use crate::{Level, Quality};

fn format() -> impl Strategy<Value = Format> {
    select(&[Format::Normal, Format::Extended][..])
}

fn reference() -> impl Strategy<Value = Reference> {
    any::<u16>().prop_map(Reference)
}

fn number(format: Format) -> impl Strategy<Value = Number> {
    prop_oneof![0..=format.mask(), Just(format.mask())].prop_map(Number)
}

fn runs(format: Format) -> impl Strategy<Value = Vec<(Number, Number)>> {
    vec((number(format), number(format)), 0..=16)
}

fn level(bits: u32) -> impl Strategy<Value = Level> {
    (0..1u32 << bits, 0..1u32 << bits).prop_map(|(target, acceptable)| Level { target, acceptable })
}

prop_compose! {
    fn quality()(
        throughput in option::of([level(24), level(24)]),
        average in option::of([level(24), level(24)]),
        transit_delay in option::of([level(16), level(16)]),
        residual_error_rate in option::of((level(8), any::<u8>())),
    ) -> Quality {
        Quality { throughput, average_throughput: throughput.and(average), transit_delay, residual_error_rate }
    }
}

prop_compose! {
    fn parameters()(
        (calling, called) in (octets(0..=32), octets(0..=32)),
        size in option::of((7..=13).prop_map(|power| 1usize << power)),
        preferred_size in option::of((1..512usize).prop_map(|units| 128 * units)),
        options in option::of(any::<u8>().prop_map(Options::from_bits_retain)),
        alternatives in vec((0..=4u8).prop_map(|class| class << 4), 0..=4),
        [acknowledgement_millis, reassignment_seconds] in any::<[Option<u16>; 2]>(),
        inactivity_millis in any::<Option<u32>>(),
        (packing, priority, protection) in (any::<bool>(), any::<Option<u16>>(), octets(0..=32)),
        quality in quality(),
        extensions in any::<Option<(u16, u32, Option<Option<[u8; 8]>>)>>(),
        control in option::of(select(&[EndRole::Receiver, EndRole::Relay][..])),
    ) -> Parameters<'static> {
        Parameters {
            control,
            calling,
            called,
            size,
            preferred_size,
            options,
            alternatives: alternatives.leak(),
            acknowledgement_millis,
            reassignment_seconds,
            inactivity_millis,
            priority,
            quality,
            protection,
            packing,
            extensions: extensions.map(|(room, retry_millis, check)| {
                let token = check.flatten().map(Token);
                Extensions { room, retry_millis, has_check: check.is_some(), token }
            }),
        }
    }
}

fn encoded(parameters: Parameters<'_>) -> Vec<u8> {
    parameters.emit(&mut [0; Parameters::SPACE]).to_vec()
}

prop_compose! {
    fn connect()(
        source in reference(),
        credit in 0..=15u8,
        class in 0..=4u8,
        format in format(),
        no_flow_control in any::<bool>(),
        parameters in parameters(),
        data in octets(0..=32),
    ) -> ConnectTpdu<'static> {
        let parameters = encoded(parameters).leak();
        ConnectTpdu { source, credit, class, format, no_flow_control, parameters, data }
    }
}

prop_compose! {
    fn dt(format: Format)(
        number in number(format),
        content in content(),
        (request_acknowledgement, is_retransmission) in any::<(bool, bool)>(),
        data in prop_oneof![octets(0..=8), octets(0..=300)],
    ) -> Dt<'static> {
        Dt { number, content, request_acknowledgement, is_retransmission, data }
    }
}

prop_compose! {
    fn window(format: Format)(
        lower in number(format),
        subsequence in prop_oneof![Just(0), any::<u16>()],
        credit in 0..=format.max_credit(),
    ) -> WindowUpdate {
        WindowUpdate { lower, subsequence, credit }
    }
}

prop_compose! {
    fn ak(format: Format)(
        window in window(format),
        confirmation in option::of(window(format)),
        is_misprinted in any::<bool>(),
        runs in runs(format),
        duplicates in prop_oneof![Just(0), any::<u8>()].prop_map(DuplicateReport),
    ) -> Ak<'static> {
        let blocks = Blocks::encode(format, runs.into_iter(), vec![0; 128].leak());
        let has_misprinted_code = is_misprinted && confirmation.is_some();
        Ak { window, confirmation, has_misprinted_code, blocks, duplicates }
    }
}

/// The TPDUs that have no data, so that another can follow them.
fn control_body(format: Format) -> impl Strategy<Value = Body<'static>> {
    prop_oneof![
        3 => ak(format).prop_map(Body::Ak),
        1 => reference().prop_map(|source| Body::Dc { source }),
        1 => number(format).prop_map(|number| Body::Ea { number }),
        1 => (number(format), 0..=format.max_credit())
            .prop_map(|(number, credit)| Body::Rj { number, credit }),
        1 => (any::<u8>(), octets(0..=100))
            .prop_map(|(cause, invalid)| Body::Er { cause, invalid }),
    ]
}

fn body(format: Format) -> impl Strategy<Value = Body<'static>> {
    prop_oneof![
        5 => control_body(format),
        3 => dt(format).prop_map(Body::Dt),
        1 => connect().prop_map(Body::Cr),
        1 => connect().prop_map(Body::Cc),
        1 => (reference(), reason(), octets(0..=60), octets(0..=64)).prop_map(
            |(source, reason, detail, data)| Body::Dr(Dr { source, reason, detail, data })
        ),
        1 => (number(format), octets(1..=16)).prop_map(|(number, data)| Body::Ed { number, data }),
        1 => (octets(0..=32), octets(0..=32), octets(0..=100))
            .prop_map(|(calling, called, data)| Body::Ud { calling, called, data }),
    ]
}

fn tpdu(body: impl Strategy<Value = Body<'static>>) -> impl Strategy<Value = Tpdu<'static>> {
    (reference(), any::<bool>(), body).prop_map(|(destination, checksum, body)| match body {
        Body::Cr(_) | Body::Ud { .. } => {
            Tpdu { destination: Reference::UNASSIGNED, checksum, body }
        }
        _ => Tpdu { destination, checksum, body },
    })
}

/// Values in either format, each with its format.
fn in_a_format<S: Strategy>(of: fn(Format) -> S) -> impl Strategy<Value = (Format, S::Value)> {
    let with = |format| (Just(format), of(format));
    prop_oneof![with(Format::Normal), with(Format::Extended)]
}

fn any_tpdu() -> impl Strategy<Value = (Format, Tpdu<'static>)> {
    in_a_format(|format| tpdu(body(format)))
}

/// Emits into a buffer that is only as long as the TPDU's bound.
fn emitted(tpdu: &Tpdu<'_>, format: Format) -> Vec<u8> {
    let mut out = vec![0xee; tpdu.len_bound()];
    let len = tpdu.emit(format, &mut out);
    out.truncate(len);
    out
}

/// Takes a TPDU off `rest`, as it was before it was emitted. A checksum must be right.
fn take<'a>(rest: &mut &'a [u8], format: Format) -> Option<Tpdu<'a>> {
    let raw = RawTpdu::take(rest).ok()?;
    let mut tpdu = Tpdu::parse(&raw, format).ok()?;
    if let (true, Body::Cr(connect) | Body::Cc(connect)) = (tpdu.checksum, &mut tpdu.body) {
        connect.parameters = connect.parameters.split_last_chunk::<4>()?.0;
        // Encoding the parameters again clears the wide checksum among them.
        connect.parameters = encoded(Parameters::parse(connect.parameters, Kind::Cr).ok()?).leak();
    }
    (!tpdu.checksum || raw.is_intact()).then_some(tpdu)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn concatenated_tpdus_parse_to_what_was_emitted(
        (format, (mut tpdus, last)) in
            in_a_format(|format| (vec(tpdu(control_body(format)), 0..3), tpdu(body(format)))),
    ) {
        tpdus.push(last);
        let octets: Vec<u8> = tpdus.iter().flat_map(|tpdu| emitted(tpdu, format)).collect();
        let mut rest = &octets[..];
        for tpdu in tpdus {
            prop_assert_eq!(take(&mut rest, format), Some(tpdu));
        }
        prop_assert!(rest.is_empty());
    }

    #[test]
    fn a_dt_of_class_0_parses_to_what_was_emitted(dt in dt(Format::Normal), is_end: bool) {
        let content = if is_end { Content::End } else { Content::Part };
        let dt = Dt { content, request_acknowledgement: false, is_retransmission: false, ..dt };
        let mut out = [0xee; 400];
        let len = dt.emit_short(&mut out);
        prop_assert_eq!(Dt::parse_short(&RawTpdu::take(&mut &out[..len])?), Ok(dt));
    }

    #[test]
    fn parameters_parse_to_what_was_emitted(parameters in parameters()) {
        let octets = encoded(parameters);
        prop_assert_eq!(Parameters::parse(&octets, Kind::Cr), Ok(parameters));
        prop_assert_eq!(Parameters::parse(&octets, Kind::Cc), Ok(parameters));
    }

    #[test]
    fn the_blocks_that_fit_are_read_back((format, runs) in in_a_format(runs), room in 0..140usize) {
        let mut space = vec![0; room];
        let blocks = Blocks::encode(format, runs.iter().copied(), &mut space);
        let fitting = runs.into_iter().take(room / (2 * format.width()));
        prop_assert!(blocks.iter(format).eq(fitting));
    }

    #[test]
    fn no_tpdu_with_a_flipped_bit_passes_the_checksum((format, tpdu) in any_tpdu(), bit: Index) {
        let mut octets = emitted(&Tpdu { checksum: true, ..tpdu }, format);
        flip(&mut octets, bit);
        // Where the checksum is agreed, a TPDU that seems to have none is dropped too.
        prop_assert_eq!(take(&mut &octets[..], format).filter(|tpdu| tpdu.checksum), None);
    }

    #[test]
    fn any_octets_are_parsed_or_refused(
        octets in edited(any_tpdu().prop_map(|(format, tpdu)| emitted(&tpdu, format))),
        format in format(),
    ) {
        let mut rest = &octets[..];
        while let Ok(raw) = RawTpdu::take(&mut rest) {
            if let Ok(tpdu) = Tpdu::parse(&raw, format) {
                prop_assert_eq!(raw.header().len() + tpdu.body.data().len(), raw.len());
                prop_assert!(raw.kind() == Some(Kind::Ud) || tpdu.destination == raw.destination());
            }
            if let Ok(connect) = ConnectTpdu::parse(&raw) {
                prop_assert_eq!(connect.source, raw.source());
            }
            if let Ok(dt) = Dt::parse_short(&raw) {
                prop_assert_eq!(dt.data, raw.data());
            }
        }
    }

    #[test]
    fn a_cr_may_have_any_parameters_that_a_cc_may(
        octets in edited(parameters().prop_map(encoded)),
    ) {
        let [in_cr, in_cc] = [Kind::Cr, Kind::Cc].map(|kind| Parameters::parse(&octets, kind));
        prop_assert!(in_cc.is_err() || in_cr == in_cc);
    }
}

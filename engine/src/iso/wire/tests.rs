//! Every TPDU against octets written out from RFC 905 clause 13.

use super::*;
use crate::address::from_hex;

fn octets(hex: &str) -> Vec<u8> {
    from_hex(&hex.replace(' ', "")).unwrap()
}

fn parse(mut octets: &[u8], format: Format) -> TpduResult<Tpdu<'_>> {
    Tpdu::parse(&RawTpdu::take(&mut octets)?, format)
}

/// The octets are those without a checksum. The form with one must be intact and parse back.
#[track_caller]
fn check(format: Format, destination: u16, body: Body<'_>, hex: &str) {
    let tpdu = Tpdu { destination: Reference(destination), checksum: false, body };
    let mut out = [0; 300];
    let len = tpdu.emit(format, &mut out);
    assert_eq!(out[..len], octets(hex));
    assert_eq!(parse(&octets(hex), format), Ok(tpdu));

    let tpdu = Tpdu { checksum: true, ..tpdu };
    assert_eq!(tpdu.emit(format, &mut out), len + 4);
    assert!(len + 4 <= tpdu.len_bound());
    let unit = RawTpdu::take(&mut &out[..len + 4]).unwrap();
    let parsed = Tpdu::parse(&unit, format).unwrap();
    assert!(unit.is_intact() && parsed.checksum);
    assert_eq!(parsed.body.data(), body.data());
}

#[test]
fn tpdus_that_have_one_format() {
    let source = Reference(0x0304);
    let parameters = &[0xc0, 1, 10];
    let setup = ConnectTpdu {
        source,
        credit: 5,
        class: 4,
        format: Format::Extended,
        no_flow_control: false,
        parameters,
        data: b"u",
    };
    let dr = Dr { source, reason: Reason::NORMAL, detail: b"d", data: b"u" };
    for format in [Format::Normal, Format::Extended] {
        check(format, 0, Body::Cr(setup), "09 e5 0000 0304 42 c0010a 75");
        check(format, 0x0102, Body::Cc(setup), "09 d5 0102 0304 42 c0010a 75");
        check(format, 0x0102, Body::Dr(dr), "09 80 0102 0304 80 e00164 75");
        check(format, 0x0102, Body::Dc { source }, "05 c0 0102 0304");
        check(format, 0x0102, Body::Er { cause: 2, invalid: &[1, 0x30] }, "08 70 0102 02 c1020130");
        check(
            format,
            0,
            Body::Ud { calling: b"a", called: b"", data: b"u" },
            "06 40 c10161 c200 75",
        );
    }
}

#[test]
fn numbered_tpdus_in_both_formats() {
    let number = Number(0x45);
    let dt = Dt {
        number,
        content: Content::Part,
        request_acknowledgement: false,
        is_retransmission: false,
        data: b"u",
    };
    let last = Dt { content: Content::End, request_acknowledgement: true, ..dt };
    let packed = Dt { content: Content::Packed, data: b"\0\x01u", ..dt };
    let ak = Ak {
        window: WindowUpdate { lower: number, subsequence: 0, credit: 9 },
        ..Ak::new(WindowUpdate::default())
    };
    for (body, normal, extended) in [
        (Body::Dt(dt), "04 f0 0102 45 75", "07 f0 0102 00000045 75"),
        (Body::Dt(last), "04 f1 0102 c5 75", "07 f1 0102 80000045 75"),
        (Body::Dt(packed), "04 f2 0102 c5 000175", "07 f2 0102 80000045 000175"),
        (Body::Ed { number, data: b"u" }, "04 10 0102 c5 75", "07 10 0102 80000045 75"),
        (Body::Ak(ak), "04 69 0102 45", "09 60 0102 00000045 0009"),
        (Body::Ea { number }, "04 20 0102 45", "07 20 0102 00000045"),
        (Body::Rj { number, credit: 9 }, "04 59 0102 45", "09 50 0102 00000045 0009"),
    ] {
        check(Format::Normal, 0x0102, body, normal);
        check(Format::Extended, 0x0102, body, extended);
    }
}

#[test]
fn an_ak_with_every_parameter() {
    for (format, hex) in [
        (Format::Normal, "16 63 0102 01 8a020002 8c08 00000004 0005 0006 8f02 0708"),
        (
            Format::Extended,
            "21 60 0102 00000001 0003 8a020002 8c08 00000004 0005 0006 8f08 00000007 00000008",
        ),
    ] {
        let mut space = [0; 9];
        let blocks = Blocks::encode(format, [(Number(7), Number(8))].into_iter(), &mut space);
        let window = WindowUpdate { lower: Number(1), subsequence: 2, credit: 3 };
        let confirmation = Some(WindowUpdate { lower: Number(4), subsequence: 5, credit: 6 });
        check(format, 0x0102, Body::Ak(Ak { confirmation, blocks, ..Ak::new(window) }), hex);
        assert_eq!(blocks.iter(format).collect::<Vec<_>>(), [(Number(7), Number(8))]);
    }
}

#[test]
fn setup_parameters() {
    let parameters = Parameters {
        calling: b"a",
        called: b"bc",
        size: Some(1024),
        preferred_size: Some(1408),
        options: Some(Options::from_bits_retain(0x31)),
        alternatives: &[0x20],
        acknowledgement_millis: Some(1),
        reassignment_seconds: Some(10),
        inactivity_millis: Some(15_000),
        packing: true,
        extensions: Some(Extensions {
            room: 1_496,
            retry_millis: 4_000,
            has_check: true,
            token: Some(Token(*b"a token!")),
        }),
        ..Parameters::default()
    };
    let encoded = octets(
        "c10161 c2026263 c0010a f0010b c60131 c70120 85020001 8b02000a f20400003a98 34023478 \
         3512347805d800000fa0 0000 6120746f6b656e21",
    );
    assert_eq!(parameters.emit(&mut [0; Parameters::SPACE]), encoded);
    assert_eq!(Parameters::parse(&encoded, Kind::Cc), Ok(parameters));
}

#[test]
fn separation_ends_control_tpdus_at_their_headers_and_data_at_the_end() {
    let nsdu = octets("04 69 0001 45  05 c0 0002 0304  04 f0 0003 c5 04 69 0001 45");
    let mut rest = &nsdu[..];
    let units =
        [(); 3].map(|()| RawTpdu::take(&mut rest).map(|unit| (unit.destination().0, unit.len())));
    assert_eq!((units, rest.len()), ([Ok((1, 5)), Ok((2, 6)), Ok((3, 10))], 0));
}

#[test]
fn faults_are_named() {
    for (hex, fault) in [
        ("00 f0", Invalid::Length),
        ("05 f0 0102 45", Invalid::Length),
        ("03 f0 0102 45", Invalid::Length),
        ("07 f0 0102 45 c302 00", Invalid::Length),
        ("04 30 0102 45", Invalid::Type),
        ("04 f8 0102 45", Invalid::Type),
        ("06 f0 0102 45 c900", Invalid::ParameterCode),
        ("07 60 0102 45 8a0100", Invalid::ParameterValue),
    ] {
        assert_eq!(parse(&octets(hex), Format::Normal), Err(fault), "{hex}");
    }
}

#[test]
fn distances_wrap() {
    assert_eq!(Format::Normal.distance(Number(126), Number(1)), 3);
    assert_eq!(Format::Extended.distance(Number(u32::MAX), Number(1)), 2);
    assert_eq!(Format::Extended.distance(Number(1), Number(0)), 0x7fff_ffff);
}

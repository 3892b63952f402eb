//! Link headers, CLNP and each kind of TPDU.

use super::{ADDRESSES, ETHERNET, decode, frame, hex, lines, pcap, read};

const AK: &str = "08 61 0002 00 c302 bc12";
const AK_LINE: &str = "AK dst_ref=0x0002 length=9 number=0 credit=1 guessed checksum=ok";

#[test]
fn every_kind_of_tpdu_has_its_line() {
    for (tpdu, line) in [
        (
            "25 ef 0000 0001 42 c102 0100 c204 6563686f c0010a f0010b c60133 c7022000 85020001 \
             34023478 6869",
            "CR dst_ref=0x0000 src_ref=0x0001 length=40 class=4 credit=15 extended calling=0x0100 \
             called=echo size=1024 preferred_size=1408 alternatives=2,0 expedited no_checksum \
             selective_ack request_ack ack_time_ms=1 packing data=2",
        ),
        (
            "06 d1 0001 0002 21",
            "CC dst_ref=0x0001 src_ref=0x0002 length=7 class=2 credit=1 no_flow_control",
        ),
        (
            "06 80 0001 0002 85",
            "DR dst_ref=0x0001 src_ref=0x0002 length=7 reason=133 meaning=\"protocol error\"",
        ),
        ("05 c0 0001 0002", "DC dst_ref=0x0001 src_ref=0x0002 length=6"),
        ("04 f0 0001 05 61", "DT dst_ref=0x0001 length=6 number=5 guessed data=1"),
        (
            "07 f3 0001 80000100 0001 61 0000",
            "DT dst_ref=0x0001 length=13 number=256 end request_ack packed=2 extended guessed data=5",
        ),
        ("04 10 0001 81 61", "ED dst_ref=0x0001 length=6 number=1 guessed data=1"),
        ("04 20 0001 01", "EA dst_ref=0x0001 length=5 number=1 guessed"),
        ("04 53 0001 09", "RJ dst_ref=0x0001 length=5 number=9 credit=3 guessed"),
        (
            "18 62 0001 09 8a020003 8c08 00000004 0005 0006 8f04 0b0c 0e0e",
            "AK dst_ref=0x0001 length=25 number=9 credit=2 subsequence=3 your_number=4 \
             your_subsequence=5 your_credit=6 selective=11-12,14-14 guessed",
        ),
        ("08 70 0001 02 c102 0130", "ER dst_ref=0x0001 length=9 cause=2 invalid=0x0130"),
        ("07 40 c10161 c20162 6869", "UD length=10 calling=a called=b data=2"),
        ("01 30", "?? length=2 header=0x0130 problem=\"invalid TPDU type\""),
        ("09 f0", "?? length=2 problem=\"the length indicator does not fit\""),
    ] {
        assert_eq!(lines(ETHERNET, [frame(tpdu)]), [line]);
    }
}

#[test]
fn a_record_has_the_frame_the_time_and_the_addresses_in_both_forms() {
    let mut forms = Vec::new();
    decode(&pcap(ETHERNET, [hex("00"), frame(AK)])[..], |record| {
        forms.extend([record.to_string(), serde_json::to_string(record)?]);
        Ok(())
    })
    .unwrap();
    let json = concat!(
        r#"{"schema":1,"frame":2,"seconds":0.001,"unix_us":1001000,"from":"02:00:00:00:00:01","#,
        r#""to":"02:00:00:00:00:02","protocol":"iso","type":"AK","dst_ref":2,"src_ref":null,"length":9,"number":0,"#,
        r#""credit":1,"guessed":true,"checksum":"ok"}"#
    );
    let line = format!("    2   0.001000 02:00:00:00:00:01 > 02:00:00:00:00:02 {AK_LINE}");
    assert_eq!(forms, [&line, json]);
}

#[test]
fn concatenated_tpdus_each_get_a_line_and_a_verdict() {
    let found = lines(ETHERNET, [frame(&format!("{AK} 08 61 0002 00 c302 12bc"))]);
    assert_eq!(found, [AK_LINE, &AK_LINE.replace("=ok", "=wrong")]);
}

#[test]
fn the_format_of_a_confirmed_connection_is_followed_and_not_guessed() {
    let back = |tpdu| [hex("020000000001 020000000002"), frame(tpdu).split_off(12)].concat();
    let frames = [
        frame("06 d1 0001 0002 42"),
        frame("07 f0 0001 80000007"),
        back("09 60 0002 00000008 0100"),
        back("04 61 0002 08"),
        back("04 61 0001 08"),
    ];
    let expected = [
        "DT dst_ref=0x0001 length=8 number=7 end extended data=0",
        "AK dst_ref=0x0002 length=10 number=8 credit=256 extended",
        "AK dst_ref=0x0002 length=5 header=0x0461000208 problem=\"a length does not fit\"",
        "AK dst_ref=0x0001 length=5 number=8 credit=1 guessed",
    ];
    assert_eq!(lines(ETHERNET, frames)[1..], expected);
}

#[test]
fn a_peers_text_stays_text() {
    let found = lines(ETHERNET, [frame("0d 40 c104 1b5b324a c204 6120225c")]);
    assert_eq!(found, [r#"UD length=14 calling=0x1b5b324a called="a \"\\""#]);
}

#[test]
fn tags_padding_and_the_jumbo_form_are_seen_through() {
    for (headers, padding, vlan) in [
        ("000d", "a7a7a7", ""),
        ("8870", "", ""),
        ("8100 e007 000d", "0000", "vlan=7 "),
        ("88a8 0005 8100 0007 000d", "", "vlan=7 "),
    ] {
        let frame = hex(&format!("{ADDRESSES} {headers} fefe03 00 {AK} {padding}"));
        let line = AK_LINE.replace("checksum", &format!("{vlan}checksum"));
        assert_eq!(lines(ETHERNET, [frame]), [line]);
    }
}

#[test]
fn cooked_headers_are_read_although_they_lose_the_length() {
    let v1 = (113, "0000 0001 0006 0200000000010000 0004");
    let v2 = (276, "0004 0000 00000002 0001 00 06 0200000000010000");
    for (link_type, header) in [v1, v2] {
        let cooked = |tpdus: &str, padding: &str| {
            let padding = padding.repeat(42 - hex(tpdus).len());
            hex(&format!("{header} fefe03 00 {tpdus} {padding}"))
        };
        // This DT's one octet of data is the same as the padding.
        let dt = "08 f0 0002 80 c302 75a1 a7";
        let frames = [cooked(AK, ""), cooked(AK, "00"), cooked(AK, "a7"), cooked(dt, "a7")];
        let dt_line = "DT dst_ref=0x0002 length=10 number=0 end guessed data=1 checksum=ok";
        assert_eq!(lines(link_type, frames), [AK_LINE, AK_LINE, AK_LINE, dt_line]);
    }
}

#[test]
fn full_clnp_gives_nsaps_and_the_congestion_flag() {
    let with = |check| {
        let header = format!("81 14 01 05 1c 001d {check} 03490002 03490001 c301c8");
        hex(&format!("{ADDRESSES} 0020 fefe03 {header} {AK}"))
    };
    let is_is = hex(&format!("{ADDRESSES} 0005 fefe03 8300"));
    let frames = [with("0000"), with("0102"), is_is];
    let expected = [
        &AK_LINE.replace("length=9", "length=9 congested"),
        "CLNP ?? length=29 problem=\"wrong checksum in the network header\"",
    ];
    assert_eq!(lines(ETHERNET, frames), expected);
    decode(&pcap(ETHERNET, [with("0000")])[..], |record| {
        assert_eq!(record.tpdu().from, tp4x_engine::Address::Nsap("490001".parse().unwrap()));
        Ok(())
    })
    .unwrap();
}

#[test]
fn a_frame_cut_by_the_snapshot_length_gets_no_verdict_on_its_checksum() {
    let whole = frame("08 f0 0002 80 c302 75a1 a7");
    let mut file = pcap(ETHERNET, [&whole[..27]]);
    assert_eq!(read(&file).0, ["?? length=10 problem=\"the 802.3 length does not fit the frame\""]);
    file[39] += 1;
    assert_eq!(read(&file).0, ["DT dst_ref=0x0002 length=10 number=0 end guessed data=1 cut"]);
}

#[test]
fn what_clnp_carries_is_no_tpdu_until_chance_is_ruled_out() {
    let pdu = |addresses: &str, data: &str| {
        let len = 17 + hex(data).len();
        hex(&format!(
            "{ADDRESSES} {:04x} fefe03 81 11 01 05 1c {len:04x} 0000 {addresses} {data}",
            len + 3
        ))
    };
    let there = |data| pdu("03490002 03490001", data);
    let back = |data| pdu("03490001 03490002", data);
    let kinds = |frames: &[Vec<u8>]| {
        let lines = lines(ETHERNET, frames.to_vec());
        lines.iter().map(|line| line.split(' ').next().unwrap()).collect::<Vec<_>>().join(" ")
    };
    // TCP from port 1264 begins as a DT does.
    let tcp = "04f0 0017 00000001 00000000 5002 1000 0000 0000";
    let reply = "0017 04f0 00000001 00000002 5012 1000 0000 0000";
    assert_eq!(kinds(&[there(tcp), back(reply), there(tcp)]), "CLNP CLNP CLNP");

    let (dt, ak, invalid) = ("04 f0 0002 80 a7", "04 61 0001 01", "01 30");
    assert_eq!(kinds(&[there(dt), back(ak), there(dt), there(invalid)]), "CLNP AK DT ??");
    assert_eq!(kinds(&[there("06 e0 0000 0001 40"), back(invalid)]), "CR ??");
    assert_eq!(kinds(&[there("08 f0 0002 80 c302 75a1 a7"), back(ak)]), "DT AK");

    let mut random = fastrand::Rng::with_seed(0);
    for round in 0..5_000 {
        let noise: String = (0..200).map(|_| format!("{:02x}", random.u8(..))).collect();
        assert_eq!(kinds(&[pdu("03490002 03490001", &noise)]), "CLNP", "{round}: {noise}");
    }
}

#[test]
fn another_experiment_is_not_taken_for_delta_t() {
    assert_eq!(lines(ETHERNET, [hex(&format!("{ADDRESSES} 88b5 {}", "5a".repeat(80)))]), [""; 0]);
}

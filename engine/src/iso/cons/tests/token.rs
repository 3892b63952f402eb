//! Keeping another program at the peer's IP address out of a connection.

use super::script::{Script, plain};
use crate::Cause;
use crate::config::Class;
use crate::link::connections::Input;

const EXTENSIONS: &str = "'4x' 0080 00000fa0";
const TOKEN: &str = "0102030405060708";
/// The class octet of each class that reassigns, and what ends the header of its CR or CC and of its
/// other TPDUs.
const CLASSES: [(&str, &str, &str, &str); 3] =
    [("10", "0000", "", ""), ("30", "0000", "", ""), ("40", "check", "sum", "wide")];

#[test]
fn a_connection_moves_only_to_a_network_connection_that_has_shown_its_token() {
    for (class, check, sum, wide) in CLASSES {
        let mut script = Script::responder(&plain(Class::Zero));
        script.send(&format!("LI ef 0000 7001 {class} c0 01 07 35 0a {EXTENSIONS} {check} {sum}"));
        let credit = if class == "10" { "0" } else { "f" };
        script.expect(&format!(
            "LI d{credit} 7001 @ {class} c0 01 07 c6 01 01 35 12 {EXTENSIONS} {check} $ {sum}"
        ));
        script.send(&format!("LI 6f @ 00 {wide}"));
        let first = script.end;

        script.peer_connects();
        script.send(&format!("LI 60 @ 00 35 0a 7001 {TOKEN} wide"));
        script.expect(&format!("LI 80 7001 @ 84 35 08 {TOKEN} wide"));
        script.send(&format!("LI 80 @ 7001 84 35 08 {TOKEN} wide"));
        for tpdu in ["5f @ 00", "6f @ 00", "20 @ 00"] {
            script.send(&format!("LI {tpdu} {wide}"));
        }
        script.send(&format!("LI 10 @ 80 {wide} / 'x'"));
        script.send(&format!("LI 80 @ 7001 80 {wide}"));
        script.expect(&format!("LI c0 7001 @ {wide}"));
        ["'a'", "'b'"].into_iter().for_each(|message| script.user_sends(message));
        script.expect_only(Input::Nothing);
        script.assert_received(&[]);
        assert_eq!(script.causes(), [], "class {class}");

        script.end = first;
        script.disconnect();
        script.peer_connects();
        script.send("LI 60 @ 00 35 0a 7001 $ wide");
        script.send(&format!("LI 10 @ 80 {wide} / 'x'"));
        script.assert_received(&["'!x'"]);
    }
}

#[test]
fn an_initiator_shows_its_token_first_and_fails_on_a_reset() {
    for (class, check, sum, _) in CLASSES {
        let number = class.as_bytes()[0] - b'0';
        let mut script = Script::initiator(&plain(Class::new(number).unwrap()));
        let cr = script.next().unwrap();
        let local = format!("{:02x}{:02x}", cr[4], cr[5]);
        script.send(&format!(
            "LI df {local} 7001 {class} c0 01 07 35 12 {EXTENSIONS} {check} {TOKEN} {sum}"
        ));
        script.disconnect();
        script.wait(10);
        script.peer_accepts();
        script.expect(&format!("LI 60 7001 00 35 0a {local} {TOKEN} wide"));
        script.send(&format!("LI 80 {local} 7001 84 35 08 {TOKEN} wide"));
        assert_eq!(script.causes(), [Cause::PeerLost], "class {class}");
    }
}

#[test]
fn references_follow_no_order_and_differ_between_two_starts() {
    let [first, second] = [(); 2].map(|()| {
        let mut script = Script::responder(&plain(Class::Zero));
        let connect = |source| {
            script.send(&format!("LI e4 0000 70{source:02x} 30"));
            let cc = script.next().unwrap();
            u16::from_be_bytes([cc[4], cc[5]])
        };
        (1..=16).map(connect).collect::<Vec<_>>()
    });
    assert_ne!(first, second);
    let successor_count = first.array_windows().filter(|&&[a, b]| a.abs_diff(b) == 1).count();
    assert!(successor_count < 8, "{first:?}");
}

//! Table 3, and the options that go with each class.

use super::script::{Script, plain};
use crate::config::Class;
use crate::link::connections::Input;
use crate::{Cause, Reason, SendError};

/// The valid responses. A row is the preferred class, and a column the alternative: 0 to 4, then
/// none. An empty cell is not valid.
const TABLE_3: [[&str; 6]; 5] = [
    ["", "", "", "", "", "0"],
    ["10", "10", "", "", "", "10"],
    ["20", "", "2", "", "", "2"],
    ["320", "3210", "32", "32", "", "32"],
    ["420", "4210", "42", "432", "42", "42"],
];

/// The classes whose bits are set.
fn classes(set: u8) -> Vec<Class> {
    Class::ALL.into_iter().filter(|class| set >> class.number() & 1 == 1).collect()
}

fn is_valid(preferred: Class, alternatives: &[Class], response: Class) -> bool {
    let mut columns = alternatives.iter().map(|&class| class as usize).chain([5]);
    columns.any(|column| TABLE_3[preferred as usize][column].contains(&response.to_string()))
}

fn checksum(class: Class) -> &'static str {
    if class == Class::Four { "sum" } else { "" }
}

#[test]
fn a_responder_selects_the_highest_valid_class_that_it_supports() {
    let proposals = Class::ALL.into_iter().flat_map(|class| (0..32).map(move |set| (class, set)));
    for (preferred, alternatives) in proposals.map(|(class, set)| (class, classes(set))) {
        let listed: String = alternatives.iter().map(|class| format!("{class}0")).collect();
        let listed =
            if listed.is_empty() { listed } else { format!("c7 0{} {listed}", alternatives.len()) };
        for supported in (1..32).map(classes) {
            let mut config = plain(Class::Zero);
            config.tcp.accepted.clone_from(&supported);
            let mut script = Script::responder(&config);
            script.send(&format!("LI e0 0000 7001 {preferred}0 {listed} {}", checksum(preferred)));
            let answer = script.next().unwrap();
            let selected = (answer[1] >> 4 == 0xd).then(|| Class::new(answer[6] >> 4).unwrap());
            let valid =
                supported.iter().filter(|&&class| is_valid(preferred, &alternatives, class));
            assert_eq!(
                selected,
                valid.max().copied(),
                "{preferred} {alternatives:?} {supported:?}"
            );
            if selected.is_none() {
                // Class 0 has no code for a failed negotiation.
                let reason = if preferred == Class::Zero { 0 } else { 130 };
                assert_eq!(answer[1..7], [0x80, 0x70, 1, 0, 0, reason]);
            }
        }
    }
}

#[test]
fn an_initiator_takes_every_valid_response_and_no_other() {
    let proposals = Class::ALL.into_iter().flat_map(|class| (0..32).map(move |set| (class, set)));
    for (preferred, alternatives) in proposals.map(|(class, set)| (class, classes(set))) {
        for response in Class::ALL {
            let mut config = plain(preferred);
            config.tcp.alternatives.clone_from(&alternatives);
            let mut script = Script::initiator(&config);
            let cr = script.next().unwrap();
            assert_eq!((cr[1] >> 4, cr[6] >> 4), (0xe, preferred.number()));
            let reference = format!("{:02x}{:02x}", cr[4], cr[5]);
            script.send(&format!("LI d0 {reference} 7001 {response}0 {}", checksum(response)));
            if is_valid(preferred, &alternatives, response) {
                script.act(|cx, id| assert_eq!(cx.class(id), Some(response)));
                script.user_sends("'open'");
            } else {
                let refused = [Cause::Refused(Reason::NEGOTIATION_FAILED)];
                assert_eq!(script.causes(), refused, "{preferred} {alternatives:?} {response}");
            }
        }
    }
}

#[test]
fn receipt_confirmation_and_network_expedited_are_negotiated_away() {
    let mut script = Script::responder(&plain(Class::Zero));
    script.send("LI e0 0000 7001 10 c6 01 0d");
    script.expect("LI d0 7001 @ 10 c0 01 07 c6 01 01");
}

#[test]
fn class_0_has_at_most_2048_octets_and_no_expedited_data() {
    let mut script = Script::initiator(&crate::Config::default());
    script.expect("LI e0 0000 @ 00 c2 01 's' c0 01 0b");
    script.send("LI d0 @ 7001 00 c0 01 07");
    script.act(|cx, id| assert_eq!(cx.send_expedited(id, b"x"), Err(SendError::Unsupported)));
    script.user_sends("61*126");
    script.expect("02 f0 00 / 61*125");
    script.expect("02 f0 80 / 61");
}

#[test]
fn class_0_is_an_alternative_only_on_a_network_connection_of_its_own() {
    let mut config = plain(Class::Two);
    config.tcp.alternatives = vec![Class::Zero];
    let mut script = Script::initiator(&config);
    script.expect("LI ef 0000 @ 20 c2 01 's' c0 01 07 f0 01 01 c6 01 01 c7 01 00 36 03 '4x' 00");
    script.send("LI d1 @ 7001 20");
    script.connect();
    script.expect("LI ef 0000 @b 20 c2 01 's' c0 01 07 f0 01 01 c6 01 01 36 03 '4x' 00");
}

#[test]
fn a_class_that_cannot_multiplex_is_refused_on_a_network_connection_in_use() {
    let mut script = Script::responder(&plain(Class::Zero));
    script.send("LI e1 0000 7001 20");
    script.expect("LI df 7001 @ 20 c0 01 07 c6 01 01");
    script.send("LI e0 0000 7002 10");
    script.expect("LI 80 7002 0000 82");
    script.expect_only(Input::Nothing);
    assert_eq!(script.causes(), []);
}

#[test]
fn a_request_can_be_accepted_or_refused_later() {
    for class in 0..4 {
        for (answer, code) in
            [(crate::Answer::accept(), 0xd), (crate::Answer::refuse(Reason::ADDRESS_UNKNOWN), 8)]
        {
            let mut script = Script::responder(&plain(Class::Zero));
            script.send(&format!("LI e0 0000 7001 {class}0 c2 04 'wait'"));
            script.wait(1_000);
            script.expect_only(Input::Nothing);
            script.act(|cx, id| cx.answer(id, answer));
            assert_eq!(script.next().unwrap()[1] >> 4, code);
        }
    }
}

//! The wide checksum between tp4x ends.

use super::trace::{PEER_ADDRESS, TOKEN, Trace, defaults};
use crate::inspect::Inspector;
use crate::{Answer, Connect, Counter, Reason, Tsap};

/// The length of the Ethernet, LLC and network headers.
const HEADERS_LEN: usize = 18;
const CR: &str = "LI ef 0000 7001 40 c2 02 00ff 35 0a '4x' 0080 00000fa0 check sum / 00 ff";
const CC: &str = "LI df @ 7001 40 35 12 '4x' 0080 00000fa0 check 00ff00ff00ff0000 sum / 00 ff";

/// Every copy of `frame` with one or two octets changed between 00 and FF. Fletcher's own check
/// octets in a CR or a CC are left out, since both values mean the same there.
fn list_damaged_copies(frame: &[u8]) -> Vec<Vec<u8>> {
    let header_end = HEADERS_LEN + 1 + usize::from(frame[HEADERS_LEN]);
    let is_connect = matches!(frame[HEADERS_LEN + 1] >> 4, 0xd | 0xe);
    let offsets: Vec<_> = (HEADERS_LEN..frame.len())
        .filter(|&offset| matches!(frame[offset], 0 | 0xff))
        .filter(|offset| !is_connect || !(header_end - 2..header_end).contains(offset))
        .collect();
    let mut copies = Vec::new();
    for (index, &first) in offsets.iter().enumerate() {
        for &second in &offsets[index..] {
            let mut copy = frame.to_vec();
            (copy[first], copy[second]) = (!frame[first], !frame[second]);
            copies.push(copy);
        }
    }
    assert!(!copies.is_empty());
    copies
}

impl Trace {
    /// No damaged copy of `tpdu` has any effect. Then it arrives intact.
    #[track_caller]
    fn send_after_damaged_copies(&mut self, tpdu: &str) -> &mut Self {
        for copy in list_damaged_copies(&self.frame(tpdu)) {
            self.arrive(copy).quiet().told([]);
        }
        self.peer(tpdu)
    }
}

#[test]
fn a_change_between_00_and_ff_is_detected_in_every_tpdu_of_a_connection() {
    let mut t = Trace::connecting();
    t.send_after_damaged_copies(CC).ours("LI 6f 7001 00 wide").told(["connected"]);
    t.send_after_damaged_copies("LI f0 @ 80 wide / 00 ff 00").ours("LI 6f 7001 01 wide");
    t.told(["message \\x00\\xff\\x00"]);
    t.send_after_damaged_copies("LI 10 @ 80 wide / ff 00").ours("LI 20 7001 00 wide");
    t.told(["expedited \\xff\\x00"]).send(&["a"]).ours("LI f0 7001 80 wide / 'a'");
    t.send_after_damaged_copies("LI 6f @ 01 8a 02 0000 wide");
    t.counted(Counter::MessagesAcknowledged, 1);
    t.send_after_damaged_copies("LI 80 @ 7001 80 wide / 00 ff").ours("LI c0 7001 @ wide");
    assert_eq!(t.user().closed[0].user_data(), [0, 0xff]);
}

#[test]
fn a_cr_and_its_refusal_have_it_too() {
    let mut t = Trace::new(defaults);
    t.send_after_damaged_copies(CR).told(["request"]);
    t.ours("LI df 7001 @ 40 c2 02 00ff c0 01 07 c6 01 01 35 12 '4x' 0080 00000fa0 check $ sum");

    let mut t = Trace::new(defaults);
    t.set(|user| user.answer = Some(Answer::refuse(Reason::NOT_ATTACHED)));
    t.peer(CR).ours("LI 80 7001 0000 02 wide");

    let mut t = Trace::connecting();
    t.send_after_damaged_copies("LI 80 @ 0000 02 wide / 00 ff");
    assert_eq!(t.user().closed[0].user_data(), [0, 0xff]);
}

#[test]
fn once_it_is_agreed_only_a_dc_may_have_the_standard_checksum() {
    let mut t = Trace::with_token(TOKEN);
    t.burst(["LI f0 @ 80 sum / 'a'", "LI 80 @ 7001 80 sum"]).counted(Counter::DroppedChecksum, 2);
    t.act(|cx, id| cx.close(id)).ours("LI 80 7001 @ 80 wide");
    t.peer("LI c0 @ 7001 sum").told(["closed: closed"]);
}

#[test]
fn a_stray_cc_or_dr_is_answered_with_the_algorithm_of_its_sender() {
    let mut t = Trace::new(defaults);
    t.peer(&CC.replace('@', "0123")).ours("LI 80 7001 0123 84 wide");
    t.peer("LI 80 0123 7001 80 wide").ours("LI c0 7001 0123 wide");
}

#[test]
fn a_nearly_full_cr_leaves_out_packing_before_the_offer() {
    let mut t = Trace::new(defaults);
    let tsap = Tsap::new([b'a'; 32]).unwrap();
    t.connect(&Connect::new(PEER_ADDRESS, tsap).calling(tsap).user_data(&[b'b'; 18]).unwrap());
    t.ours(
        "LI ef 0000 @ 42 c1 20 61*32 c2 20 61*32 c0 01 0a f0 01 0b c6 01 31 85 02 0001 \
         f2 04 00003a98 35 0a '4x' 05d8 00000fa0 check sum / 62*18",
    );
}

#[test]
fn the_decoder_judges_it_with_or_without_the_cc() {
    let mut t = Trace::new(defaults);
    for has_seen_cc in [false, true] {
        let mut inspector = Inspector::default();
        let mut judge = |frame: &[u8]| {
            let summaries = inspector.clnp(PEER_ADDRESS, None, &frame[HEADERS_LEN - 1..]);
            summaries[0].checksum.filter(|_| summaries[0].problem.is_none())
        };
        let cc = CC.replace('@', "0123");
        let probe = format!("LI 60 0123 00 35 0a 7001 {TOKEN} wide");
        let tpdus = [CR, &probe, "LI f0 0123 80 wide / 00 ff", "LI 80 0123 7001 80 wide / 00"];
        for tpdu in has_seen_cc.then_some(&*cc).into_iter().chain(tpdus) {
            let frame = t.frame(tpdu);
            assert_eq!(judge(&frame), Some(true), "{tpdu}");
            assert!(list_damaged_copies(&frame).iter().all(|it| judge(it) != Some(true)), "{tpdu}");
        }
        assert_eq!(judge(&t.frame("LI f0 0123 80 sum / 'a'")), Some(!has_seen_cc));
    }
}

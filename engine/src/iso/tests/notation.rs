//! TPDUs as text.
//!
//! | Word | Octets |
//! |---|---|
//! | `c0`, `7001` | those, in hex |
//! | `61*20` | twenty of them |
//! | `'echo'` | the text, with `_` for a space |
//! | `LI` | the length indicator |
//! | `sum` | the checksum parameter |
//! | `wide` | the checksum parameter, with the wide checksum |
//! | `check` | the two octets of the wide checksum in a CR or a CC |
//! | `$` | the token of the entity under test, learnt where it first sends it |
//! | `@`, `@b` | a reference of the entity under test, learnt where it first sends it |
//! | `/` | none: the header ends, and data follow |
//! | `+` | none: the TPDU ends, and another follows in the same frame |

use std::collections::HashMap;

/// The two formulas of RFC 905 6.17.3, as printed.
pub(super) fn sums(octets: &[u8]) -> [usize; 2] {
    let terms = || (1..).zip(octets).map(|(i, &a)| (i, usize::from(a)));
    [terms().map(|(_, a)| a).sum::<usize>() % 255, terms().map(|(i, a)| i * a).sum::<usize>() % 255]
}

/// Tries values for the two octets at `at` until the formulas hold.
pub(super) fn seal(octets: &mut [u8], at: usize) {
    for first in 1..=255 {
        octets[at] = first;
        octets[at + 1] = 0;
        octets[at + 1] = 255 - sums(octets)[0] as u8;
        if sums(octets) == [0, 0] {
            return;
        }
    }
    unreachable!("two adjacent octets can meet both formulas");
}

/// The wide checksum as `docs/conformance.md` defines it, of octets whose check fields are zero.
fn compute_wide(octets: &[u8]) -> [u8; 2] {
    let sum: usize = octets.iter().enumerate().map(|(i, &a)| (5 + 252 * i) * usize::from(a)).sum();
    (((sum + octets.len()) % 65_268) as u16).to_be_bytes()
}

/// The octets of words that stand for themselves.
pub(in crate::iso) fn literal(text: &str) -> Vec<u8> {
    let word = |word: &str| {
        if word.starts_with('\'') {
            return word.trim_matches('\'').replace('_', " ").into_bytes();
        }
        let (digits, count) = word.split_once('*').unwrap_or((word, "1"));
        let octet = |at| u8::from_str_radix(&digits[at..at + 2], 16).expect(word);
        (0..digits.len()).step_by(2).map(octet).collect::<Vec<_>>().repeat(count.parse().unwrap())
    };
    text.split_whitespace().flat_map(word).collect()
}

/// The references learnt so far.
#[derive(Default)]
pub(in crate::iso) struct Notation(HashMap<String, Vec<u8>>);

impl Notation {
    /// The octets that `text` stands for. New references are learnt from the `seen` ones.
    pub(in crate::iso) fn octets(&mut self, text: &str, seen: &[u8]) -> Vec<u8> {
        let mut octets = Vec::new();
        for tpdu in text.split(" + ") {
            octets.extend(self.tpdu(tpdu, seen.get(octets.len()..).unwrap_or_default()));
        }
        octets
    }

    fn tpdu(&mut self, text: &str, seen: &[u8]) -> Vec<u8> {
        let (header, data) = text.split_once(" / ").unwrap_or((text, ""));
        let mut octets = Vec::new();
        let mut check_at = None;
        let mut wide_offset = None;
        for word in header.split_whitespace() {
            match word {
                "LI" => octets.push(0),
                "sum" => {
                    check_at = Some(octets.len() + 2);
                    octets.extend([0xc3, 2, 0, 0]);
                }
                "wide" | "check" => {
                    octets.extend(literal(if word == "wide" { "c3 02 0000" } else { "0000" }));
                    wide_offset = Some(octets.len() - 2);
                }
                _ if word.starts_with(['@', '$']) => {
                    let len = if word.starts_with('@') { 2 } else { 8 };
                    let learn = || seen.get(octets.len()..octets.len() + len).expect(text).to_vec();
                    let reference = self.0.entry(word.to_owned()).or_insert_with(learn);
                    assert_ne!(reference, &[0, 0], "{word} is unassigned in {seen:02x?}");
                    octets.extend_from_slice(reference);
                }
                _ => octets.extend(literal(word)),
            }
        }
        if header.starts_with("LI") {
            octets[0] = (octets.len() - 1) as u8;
        }
        octets.extend(literal(data));
        if let Some(offset) = wide_offset {
            let field = compute_wide(&octets);
            octets[offset..offset + 2].copy_from_slice(&field);
        }
        if let Some(at) = check_at {
            seal(&mut octets, at);
        }
        octets
    }
}

#[test]
fn the_notation_gives_a_tpdu_worked_out_by_hand() {
    // 8 + 97 + 2 + 195 + 2 = 304, and 8 + 194 + 8 + 1170 + 14 = 1394. With 173 in place 8 and 33
    // in place 9 they become 510 = 2 * 255 and 3075, which is no multiple; with 188 and 18, 3060 is.
    assert_eq!(sums(&literal("08 61 0002 00 c3 02 ad 21")), [0, 15]);
    let octets = Notation::default().octets("LI 61 0002 00 sum", &[]);
    assert_eq!(octets, literal("08 61 0002 00 c3 02 bc 12"));
}

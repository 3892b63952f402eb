//! Making text from peers and files safe to print.

use std::fmt::{self, Display, Write as _};

/// Displays foreign text on one line, with whatever a terminal would act on escaped.
#[derive(Debug)]
pub struct Escaped<'a>(pub &'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match changes_layout(c) {
            true => c.escape_default().fmt(f),
            false => f.write_char(c),
        })
    }
}

/// Whether it is a control character, a line break, or a mark that changes the direction of text.
pub(crate) fn changes_layout(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_changes_the_layout_is_escaped() {
        let text = Escaped("µ\u{202e}\u{2066}é\x1b\n").to_string();
        assert_eq!(text, r"µ\u{202e}\u{2066}é\u{1b}\n");
    }
}

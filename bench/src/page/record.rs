//! The parts of a page that say when, where and how a result was made.

use std::collections::{BTreeMap, BTreeSet};

use super::Page;
use crate::Host;
use crate::figure::bit_rate;

/// What every kind of result records.
#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    pub(super) date: Option<&'a str>,
    pub(super) command_line: &'a [String],
    pub(super) host: Option<&'a Host>,
    pub(super) servers: &'a BTreeMap<String, Box<Host>>,
}

/// The most servers that get a column.
const MAX_SERVERS: usize = 8;

impl Record<'_> {
    /// Adds a line with the hardware and the date.
    pub(super) fn add_line(self, page: Page) -> Page {
        let Some(here) = self.host.map(hardware) else {
            return page.paragraph(
                "The version that saved this result recorded neither hardware nor date.",
            );
        };
        let there: BTreeSet<_> = self
            .servers
            .values()
            .filter(|host| host.has_details())
            .map(|host| hardware(host))
            .collect();
        let ends = match Vec::from_iter(there) {
            there if there.is_empty() => format!("Client: {here}."),
            there if there == [here.clone()] => format!("Both ends: {here}."),
            there => format!("Client: {here}. Server: {}.", there.join("; ")),
        };
        let date = self.date.map(|date| format!(" Measured on {}.", readable(date)));
        page.paragraph(ends + &date.unwrap_or_default())
    }

    /// Adds a table of both ends.
    pub(super) fn add_hardware(self, page: Page) -> Page {
        self.add_table(page, "Hardware", |host| {
            let link = host.link.clone().map(|link| ("link", link));
            host.facts().into_iter().chain(link).map(|(name, value)| (name.into(), value)).collect()
        })
    }

    pub(super) fn add_engine_settings(self, page: Page) -> Page {
        let settings = |host: &Host| Vec::from_iter(host.settings.clone());
        match self.host {
            Some(_) => page.details("All settings of the engines", |page| {
                self.add_table(page, "Engines", settings)
            }),
            None => page,
        }
    }

    pub(super) fn command(self) -> Option<(&'static str, String)> {
        (!self.command_line.is_empty()).then(|| ("command", self.command_line.join(" ")))
    }

    /// A line for each end that has injected faults.
    pub(super) fn impairments(self) -> Vec<String> {
        let ends = self.ends().filter_map(|(end, host)| Some((end, host.settings.get("impair")?)));
        let impaired = ends.filter(|(_, faults)| *faults != "none");
        impaired
            .map(|(end, faults)| format!("faults were injected at the {end}: {faults}"))
            .collect()
    }

    fn ends(&self) -> impl Iterator<Item = (String, &Host)> {
        let servers = self.servers.iter().map(|(peer, host)| (format!("server {peer}"), &**host));
        self.host.map(|host| ("client".into(), host)).into_iter().chain(servers.take(MAX_SERVERS))
    }

    fn add_table(
        self,
        page: Page,
        heading: &str,
        items: impl Fn(&Host) -> Vec<(String, String)>,
    ) -> Page {
        let Some(host) = self.host else { return page };
        let (names, values): (Vec<_>, Vec<_>) =
            self.ends().map(|(end, host)| (end, BTreeMap::from_iter(items(host)))).unzip();
        let row = |(name, _): (String, String)| {
            let cells: Vec<_> =
                values.iter().map(|end| end.get(&name).map_or("-".into(), Clone::clone)).collect();
            [name].into_iter().chain(cells)
        };
        let columns = [String::new()].into_iter().chain(names);
        page.section(heading, |page| {
            page.styled_table("ends", columns, items(host).into_iter().map(row))
        })
    }
}

fn hardware(host: &Host) -> String {
    let speed = host.line_rate().map(|speed| format!(" at {}", bit_rate(speed)));
    let nic = host.driver.as_ref().map(|driver| format!("{driver}{}, ", speed.unwrap_or_default()));
    format!("{}{}, Linux {}", nic.unwrap_or_default(), host.processor, host.kernel)
}

/// A time in the form of RFC 3339, for people.
pub(crate) fn readable(date: &str) -> String {
    date.replacen('T', " at ", 1).replacen('Z', " UTC", 1)
}

/// `text` as a sentence.
pub(crate) fn sentence(text: &str) -> String {
    let mut letters = text.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).chain(['.']).collect()
}

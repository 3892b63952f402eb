//! `tp4x doctor`.

use tp4x_bench::Escaped;
use tp4x_engine::{Config, MacAddress};
use tp4x_xdp::Builder;
use tp4x_xdp::doctor::{self, Finding, Verdict};

use crate::failure::Failure;
use crate::flags::{self, Protocol};
use crate::output;

const EXAMPLES: &str = "\
Examples:
  tp4x doctor -i eth1                      examine this host
  tp4x doctor -i eth1 02:00:00:00:00:01    also try every backend against `tp4x serve` there

Without PEER it changes nothing. With PEER it attaches XDP programs, which resets the link on many
NICs: run it without PEER first, and read the line \"link reset\".
It exits 1 if no engine could run or frames did not get through, and 0 if there are only warnings.";

/// Say what this host can do, and the command that fixes each shortfall
#[derive(clap::Args, Debug)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The MAC address of a running `tp4x serve`, to try each backend and frame size against
    #[arg(value_parser = flags::unicast_mac)]
    peer: Option<MacAddress>,
    /// The network interface
    #[arg(short, long, value_name = "IF", value_parser = flags::interface())]
    interface: String,
    /// Examine for an engine with this 802.1Q tag, 1 to 4094
    #[arg(long, value_name = "ID")]
    vlan: Option<u16>,
    /// The server's transport protocol
    #[arg(long, value_enum, ignore_case = true, default_value_t, requires = "peer")]
    protocol: Protocol,
    /// Print one JSON object
    #[arg(short = 'J', long)]
    pub(super) json: bool,
}

impl Args {
    pub(crate) fn run(self) -> Result<(), Failure> {
        let config = self.config()?;
        let mut findings = doctor::examine_for(&self.interface, &config)?;
        let show = |finding: &Finding| if self.json { Ok(()) } else { print(finding) };
        findings.iter().try_for_each(show)?;
        let mut failure = first_failure(&findings).map(no_engine);

        if let Some(peer) = self.peer.filter(|_| failure.is_none()) {
            let builder = Builder::new(&self.interface).config(config).spare_address(true);
            for finding in doctor::probe(&builder, peer) {
                show(&finding)?;
                findings.push(finding);
            }
            failure = first_failure(&findings).map(|it| format!("{}: {}", it.subject, it.found));
        }
        if self.json {
            let findings: Vec<_> = findings.iter().map(as_json).collect();
            output::json(&serde_json::json!({ "schema": 1, "findings": findings }))?;
        }
        failure.map_or(Ok(()), |failure| Err(Failure::Run(failure)))
    }

    fn config(&self) -> Result<Config, Failure> {
        let mut config = Config::default();
        config.protocol = self.protocol.into();
        config.network.vlan = self.vlan;
        config.check()?;
        Ok(config)
    }
}

fn no_engine(Finding { subject, found, remedy, .. }: &Finding) -> String {
    let remedy = remedy.as_ref().map(|command| format!("; run `{command}`"));
    format!("no engine can run: {subject}: {found}{}", remedy.unwrap_or_default())
}

fn first_failure(findings: &[Finding]) -> Option<&Finding> {
    findings.iter().find(|finding| finding.verdict == Verdict::Failure)
}

fn print(Finding { subject, found, verdict, remedy, .. }: &Finding) -> Result<(), Failure> {
    output::result(format_args!("{verdict:8} {subject:14} {}", Escaped(found)))?;
    remedy
        .iter()
        .try_for_each(|remedy| output::result(format_args!("{:24}$ {}", "", Escaped(remedy))))
}

fn as_json(Finding { subject, found, verdict, remedy, .. }: &Finding) -> serde_json::Value {
    let verdict = verdict.to_string();
    serde_json::json!({ "subject": subject, "verdict": verdict, "found": found, "remedy": remedy })
}

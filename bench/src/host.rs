//! What a result records of each end.

use std::collections::BTreeMap;
use std::fs;
use std::sync::LazyLock;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use tp4x_engine::{Config, Context, MacAddress, Tsap};
use tp4x_xdp::Nic;

use crate::figure::bit_rate;

/// The processor's model, or else its architecture.
pub(crate) static PROCESSOR: LazyLock<String> = LazyLock::new(|| {
    let info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    model.map_or(std::env::consts::ARCH, |(_, model)| model.trim()).to_owned()
});

/// One end of a measurement: its hardware, its software and its settings.
///
/// Of a server, only `version`, `cores`, `link_megabits_per_second` and `mtu` are set, unless it
/// [shares its details](crate::Server::share_host_details).
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Host {
    /// The host's name.
    pub name: String,
    /// The version of tp4x.
    pub version: String,
    /// The kernel's release.
    pub kernel: String,
    /// The processor's model, or else its architecture.
    pub processor: String,
    /// The cores that workers are pinned to.
    pub cores: Vec<usize>,
    /// A description of the link, for whoever opened it to fill in.
    pub link: Option<String>,
    /// The interface's driver.
    pub driver: Option<String>,
    /// The speed that the driver reports.
    pub link_megabits_per_second: Option<u32>,
    /// The MTU of a link that has frames.
    pub mtu: Option<usize>,
    /// Every setting of the engine by name. Whoever opened the link may add the link's.
    pub settings: BTreeMap<String, String>,
}

impl Host {
    /// This host, with an engine of these settings.
    pub fn this(config: &Config) -> Self {
        let system = rustix::system::uname();
        let settings = config.settings().into_iter().map(|(name, value)| (name.into(), value));
        Self {
            name: system.nodename().to_string_lossy().into(),
            version: env!("CARGO_PKG_VERSION").into(),
            kernel: system.release().to_string_lossy().into(),
            processor: PROCESSOR.clone(),
            settings: settings.collect(),
            ..Self::default()
        }
    }

    pub(crate) fn with_nic(self, nic: Option<&Nic>) -> Self {
        let Some(nic) = nic else { return self };
        Self { driver: nic.driver(), link_megabits_per_second: nic.megabits_per_second(), ..self }
    }

    /// Keeps only what a client needs to measure.
    pub(crate) fn strip_details(self) -> Self {
        let Self { version, cores, link_megabits_per_second, mtu, .. } = self;
        Self { version, cores, link_megabits_per_second, mtu, ..Self::default() }
    }

    pub(crate) fn has_details(&self) -> bool {
        !self.kernel.is_empty()
    }

    /// The link's speed in bits per second.
    pub(crate) fn line_rate(&self) -> Option<f64> {
        self.link_megabits_per_second.filter(|&speed| speed > 0).map(|speed| f64::from(speed) * 1e6)
    }

    /// The hardware and the software, each item with its name.
    pub(crate) fn facts(&self) -> [(&'static str, String); 8] {
        let known =
            |value: Option<String>| value.filter(|it| !it.is_empty()).unwrap_or_else(|| "-".into());
        let cores = self.cores.iter().map(usize::to_string).reduce(|all, one| all + "," + &one);
        [
            ("host", known(Some(self.name.clone()))),
            ("processor", known(Some(self.processor.clone()))),
            ("cores", known(cores)),
            ("kernel", known(Some(self.kernel.clone()))),
            ("driver", known(self.driver.clone())),
            ("link speed", known(self.line_rate().map(bit_rate))),
            ("MTU", known(self.mtu.map(|mtu| mtu.to_string()))),
            ("tp4x", self.version.clone()),
        ]
    }
}

/// A worker's MTU, if its link has frames.
pub(crate) fn mtu(cx: &Context) -> Option<usize> {
    let has_frames =
        cx.datagram_limit(MacAddress::BROADCAST, Tsap::default(), Tsap::default()).is_ok();
    has_frames.then(|| cx.mtu())
}

/// The time now, as RFC 3339 writes it in UTC.
pub(crate) fn date() -> String {
    humantime::format_rfc3339_seconds(SystemTime::now().max(SystemTime::UNIX_EPOCH)).to_string()
}

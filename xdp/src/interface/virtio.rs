//! The features that a virtio device has negotiated, which only sysfs shows.

use std::fs;
use std::path::Path;

use super::Interface;

const DEVICES: &str = "/sys/bus/virtio/devices";
/// From <linux/virtio_ring.h>.
const VIRTIO_RING_F_INDIRECT_DESC: usize = 28;

impl Interface {
    /// Whether the interface is a virtio device that is known to have indirect descriptors.
    pub(crate) fn has_indirect_descriptors(&self) -> bool {
        // `/sys/class/net` may show another network namespace, but a bus address is global.
        self.get_bus_address().is_some_and(|bus_address| {
            has_feature(Path::new(DEVICES), &bus_address, VIRTIO_RING_F_INDIRECT_DESC)
        })
    }
}

/// Whether the entry of `devices` whose parent device is `bus_address` has feature `bit`.
fn has_feature(devices: &Path, bus_address: &str, bit: usize) -> bool {
    let entries = fs::read_dir(devices).into_iter().flatten().flatten();
    entries
        .filter_map(|entry| entry.path().canonicalize().ok())
        .find(|device| device.parent().is_some_and(|parent| parent.ends_with(bus_address)))
        .and_then(|device| fs::read(device.join("features")).ok())
        // The file has one digit for each bit, starting with bit 0.
        .is_some_and(|digits| digits.get(bit) == Some(&b'1'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn feature_is_read_from_the_device_at_the_bus_address() {
        let root = tempfile::tempdir().unwrap();
        let devices = root.path().join("devices");
        fs::create_dir(&devices).unwrap();
        for (bus_address, name, digits) in
            [("00:03.0", "virtio0", "01"), ("00:04.0", "virtio1", "10")]
        {
            let device = root.path().join(bus_address).join(name);
            fs::create_dir_all(&device).unwrap();
            fs::write(device.join("features"), digits).unwrap();
            std::os::unix::fs::symlink(device, devices.join(name)).unwrap();
        }
        let found = ["00:03.0", "00:04.0", "00:05.0"].map(|it| has_feature(&devices, it, 1));
        assert_eq!(found, [true, false, false]);
        assert!(!has_feature(&devices, "00:03.0", 2));
    }
}

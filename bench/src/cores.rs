//! The cores that this process may run on.

/// The cores in the calling thread's affinity mask, in rising order. It is empty if the system
/// will not say.
pub fn allowed_cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

/// The core that the calling thread is bound to, if it is bound to one.
pub(crate) fn pinned_core() -> Option<usize> {
    <[usize; 1]>::try_from(allowed_cores()).ok().map(|[core]| core)
}

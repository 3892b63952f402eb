//! Choosing rows by name.

use std::collections::BTreeSet;

use super::CompareError;
use super::catalogue::Workload;

/// Keeps the workloads and the peers that `words` name. If they name no workload, all workloads are
/// kept, and likewise for peers.
pub(super) fn select(
    mut all: Vec<Workload>,
    words: &[String],
) -> Result<Vec<Workload>, CompareError> {
    let workloads: BTreeSet<_> = all.iter().map(|workload| workload.name).collect();
    let peers: BTreeSet<_> = all.iter().flat_map(|all| &all.cases).map(|case| case.0).collect();
    let mut some_workloads = Vec::new();
    let mut some_peers = Vec::new();
    for word in words {
        let word = word.trim().to_ascii_lowercase().replace('_', "-");
        let found = [named(&workloads, &word), named(&peers, &word)];
        if found.iter().all(Vec::is_empty) {
            let workloads = Vec::from_iter(workloads).join(", ");
            let peers = families(&peers).join(", ");
            return Err(CompareError::Selection(format!(
                "nothing is named {word:?}: the workloads are {workloads}, and the peers are \
                 {peers} or a row's full name"
            )));
        }
        some_workloads.extend(&found[0]);
        some_peers.extend(&found[1]);
    }
    let wanted = |some: &[&str], name| some.is_empty() || some.contains(&name);
    all.retain_mut(|workload| {
        workload.cases.retain(|case| wanted(&some_peers, case.0));
        wanted(&some_workloads, workload.name) && !workload.cases.is_empty()
    });
    if all.is_empty() {
        let text = "none of these workloads runs on these peers: leave the peers out";
        return Err(CompareError::Selection(text.into()));
    }
    Ok(all)
}

/// The first words of `names`.
fn families(names: &BTreeSet<&'static str>) -> Vec<&'static str> {
    Vec::from_iter(names.iter().filter_map(|name| name.split('-').next()).collect::<BTreeSet<_>>())
}

/// The name that equals `word`, or else all names that start with `word` and a dash. `memif` stands
/// for every row on that link.
fn named(names: &BTreeSet<&'static str>, word: &str) -> Vec<&'static str> {
    let goes_on = |name: &&str| {
        name.strip_prefix(word).is_some_and(|rest| rest.starts_with('-'))
            || (word == "memif" && name.contains(word))
    };
    names
        .get(word)
        .map_or_else(|| names.iter().copied().filter(goes_on).collect(), |&name| vec![name])
}

#[cfg(test)]
mod tests {
    use super::super::catalogue::workloads;
    use super::*;

    fn rows(words: &str) -> Result<String, CompareError> {
        let words: Vec<_> = words.split(',').map(String::from).collect();
        let rows = select(workloads(), &words)?.into_iter().flat_map(
            |Workload { name, cases, .. }| {
                cases.into_iter().map(move |case| format!("{name}/{}", case.0))
            },
        );
        Ok(rows.collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn a_whole_name_is_one_and_its_beginning_is_a_family() {
        assert_eq!(rows("rr, TP4X_xdp").unwrap(), "rr-32/tp4x-xdp rr-512/tp4x-xdp");
        assert_eq!(
            rows("raw,rtt,smoltcp").unwrap(),
            "rtt/raw-generic rtt/raw-native rtt/smoltcp rtt/raw-memif"
        );
        assert_eq!(rows("memif,rtt").unwrap(), "rtt/tp4x-memif rtt/raw-memif rtt/smoltcp-memif");
        assert_eq!(rows("loss").unwrap(), "loss/tp4x-lossless loss/tp4x-lossy");
    }

    #[test]
    fn selecting_nothing_is_an_error() {
        for words in ["rt", "", "rtt,quic", "memory,tcp"] {
            assert!(matches!(rows(words), Err(CompareError::Selection(_))), "{words}");
        }
    }
}

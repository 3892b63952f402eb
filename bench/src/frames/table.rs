//! The flows of one engine, by key.
//!
//! A datagram is delivered by whichever worker receives it, so all workers share the flows. The frames
//! of one flow come to one worker, which therefore finds the flow's lock free.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// A flow that several workers may use.
#[derive(Debug)]
pub(crate) struct Shared<T>(Arc<Mutex<T>>);

impl<T> Shared<T> {
    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// One worker's handle on the table. Clones are for other workers.
#[derive(Debug)]
pub(crate) struct FlowTable<T> {
    all: Shared<HashMap<u32, Shared<T>>>,
    /// Frames come in batches, so most are for the flow of the last one.
    latest: Option<(u32, Shared<T>)>,
}

impl<T> FlowTable<T> {
    /// Adds the flow that `make` returns for a new, unpredictable key.
    pub(crate) fn insert(&self, make: impl FnOnce(u32) -> T) -> Shared<T> {
        let mut all = self.all.lock();
        let key = loop {
            let key = RandomState::new().hash_one(()) as u32;
            if !all.contains_key(&key) {
                break key;
            }
        };
        let flow = Shared(Arc::new(Mutex::new(make(key))));
        all.insert(key, flow.clone());
        flow
    }

    #[inline]
    pub(crate) fn get(&mut self, key: u32) -> Option<&Shared<T>> {
        if self.latest.as_ref().is_none_or(|(latest, _)| *latest != key) {
            self.latest = self.all.lock().get(&key).map(|flow| (key, flow.clone()));
        }
        self.latest.as_ref().map(|(_, flow)| flow)
    }

    pub(crate) fn remove(&self, key: u32) {
        self.all.lock().remove(&key);
    }

    /// All flows. The table is not locked while the caller looks at them.
    pub(crate) fn flows(&self) -> Vec<Shared<T>> {
        self.all.lock().values().cloned().collect()
    }
}

impl<T> Clone for FlowTable<T> {
    fn clone(&self) -> Self {
        Self { all: self.all.clone(), latest: None }
    }
}

impl<T> Default for FlowTable<T> {
    fn default() -> Self {
        Self { all: Shared(Arc::default()), latest: None }
    }
}

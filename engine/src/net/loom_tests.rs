//! [`Notify`] under loom, which tries every interleaving and every reordering of its atomics.

#[allow(clippy::duplicate_mod, reason = "the production code, with loom's types as `sync`")]
#[path = "notify.rs"]
mod notify;

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use loom::sync::atomic::{AtomicBool, Ordering};
use loom::{sync, thread};

use self::notify::Notify;

/// Records a wake-up. Loom does not see this atomic, so it adds no ordering to the model.
#[derive(Default)]
struct Woken(std::sync::atomic::AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// One thread sets a flag and notifies, while another polls a future that waits for the flag and
/// then runs `meanwhile`. The future must see the flag or be woken.
fn assert_no_lost_wake_up(meanwhile: fn(&Notify)) {
    loom::model(move || {
        let shared = Arc::new((Notify::default(), AtomicBool::new(false)));
        let notifier = thread::spawn({
            let shared = shared.clone();
            move || {
                let (notify, flag) = &*shared;
                flag.store(true, Ordering::Relaxed);
                notify.notify_all();
            }
        });
        let (notify, flag) = &*shared;
        let woken = Arc::new(Woken::default());
        let waker = Waker::from(woken.clone());
        let mut wait = pin!(notify.wait_until(|| flag.load(Ordering::Relaxed).then_some(())));
        let is_ready = wait.as_mut().poll(&mut Context::from_waker(&waker)).is_ready();
        meanwhile(notify);
        notifier.join().unwrap();
        assert!(is_ready || woken.0.load(Ordering::Relaxed), "the wake-up was lost");
    });
}

#[test]
fn a_waiter_sees_the_change_or_is_woken() {
    assert_no_lost_wake_up(|_| {});
}

#[test]
fn a_waiter_is_woken_though_another_waiter_holds_the_lock() {
    assert_no_lost_wake_up(|notify| {
        let cancelled = pin!(notify.wait_until(|| None::<()>));
        assert!(cancelled.poll(&mut Context::from_waker(Waker::noop())).is_pending());
    });
}

#[test]
fn a_waiter_is_woken_though_a_stream_polls_meanwhile() {
    assert_no_lost_wake_up(|notify| {
        assert!(notify.poll_until(Waker::noop(), || None::<()>).is_pending());
    });
}

//! Writing a [`Link`](super::Link) that wraps another link.

/// Forwards methods of [`Link`](crate::link::Link) to the link that a wrapper holds in a field.
///
/// Write `forward_link!(FIELD)` or `forward_link!(FIELD: METHOD, ...)` inside the wrapper's
/// `impl Link` block. `FIELD` is the name or the index of the field.
///
/// The macro always forwards `address`, `mtu`, `add_counters`, `ledger`, `connections` and
/// `peer_disconnect`. A wrapper that left out one of the last four would still compile, but would lose
/// the link's counters, its safety after a crash, TCP, or the separation of one memif peer from the next.
///
/// Of `receive`, `frame`, `commit`, `flush` and `wait`, the macro forwards those that are named.
/// The wrapper implements the others. `receive_few` goes with `receive`, and `prepare_wait` with
/// `wait`.
///
/// ```
/// use tp4x_engine::forward_link;
/// use tp4x_engine::link::Link;
///
/// /// Counts the octets sent.
/// struct Counted<L> {
///     link: L,
///     octets: usize,
/// }
///
/// impl<L: Link> Link for Counted<L> {
///     forward_link!(link: receive, frame, flush, wait);
///
///     fn commit(&mut self, len: usize) {
///         self.octets += len;
///         self.link.commit(len);
///     }
/// }
/// ```
#[macro_export]
macro_rules! forward_link {
    ($field:tt $(: $($method:ident),+ $(,)?)?) => {
        #[inline]
        fn address(&self) -> $crate::MacAddress {
            $crate::link::Link::address(&self.$field)
        }

        #[inline]
        fn mtu(&self) -> usize {
            $crate::link::Link::mtu(&self.$field)
        }

        fn add_counters(&mut self, counters: &mut $crate::Counters) {
            $crate::link::Link::add_counters(&mut self.$field, counters);
        }

        fn ledger(&self) -> ::std::option::Option<::std::sync::Arc<dyn $crate::link::Ledger>> {
            $crate::link::Link::ledger(&self.$field)
        }

        #[inline]
        fn connections(&mut self) -> ::std::option::Option<$crate::link::Connections<'_>> {
            $crate::link::Link::connections(&mut self.$field)
        }

        #[inline]
        fn peer_disconnect(&self) -> ::std::option::Option<$crate::link::PeerDisconnect> {
            $crate::link::Link::peer_disconnect(&self.$field)
        }

        $($($crate::forward_link!(@$method $field);)+)?
    };
    (@receive $field:tt) => {
        #[inline]
        fn receive(
            &mut self,
            now: $crate::Instant,
            each: impl ::std::ops::FnMut(&[u8]),
        ) -> ::std::io::Result<usize> {
            $crate::link::Link::receive(&mut self.$field, now, each)
        }

        #[inline]
        fn receive_few(
            &mut self,
            now: $crate::Instant,
            most: usize,
            each: impl ::std::ops::FnMut(&[u8]),
        ) -> ::std::io::Result<usize> {
            $crate::link::Link::receive_few(&mut self.$field, now, most, each)
        }
    };
    (@frame $field:tt) => {
        #[inline]
        fn frame(&mut self) -> ::std::option::Option<&mut [u8]> {
            $crate::link::Link::frame(&mut self.$field)
        }
    };
    (@commit $field:tt) => {
        #[inline]
        fn commit(&mut self, len: usize) {
            $crate::link::Link::commit(&mut self.$field, len);
        }
    };
    (@flush $field:tt) => {
        #[inline]
        fn flush(&mut self, now: $crate::Instant) -> ::std::io::Result<()> {
            $crate::link::Link::flush(&mut self.$field, now)
        }
    };
    (@wait $field:tt) => {
        fn wait(
            &mut self,
            waker: ::std::os::fd::BorrowedFd<'_>,
            timeout: ::std::option::Option<::std::time::Duration>,
        ) -> ::std::io::Result<()> {
            $crate::link::Link::wait(&mut self.$field, waker, timeout)
        }

        fn prepare_wait(
            &mut self,
        ) -> ::std::io::Result<(
            ::std::os::fd::BorrowedFd<'_>,
            ::std::option::Option<::std::time::Duration>,
        )> {
            $crate::link::Link::prepare_wait(&mut self.$field)
        }
    };
}

//! Which trials to run for one frame size, and what follows from them.
//!
//! RFC 2544's trials last a minute. In a shorter one, a queue or a token bucket on the path can hide an
//! excess of several per cent. So the search first overloads the path, which fills the one and empties
//! the other, and sees what it delivers then. The throughput is looked for from there downwards.

use std::fmt;

use super::{Limit, Trial};
use crate::RoundTrips;
use crate::figure::scaled;

/// The shares of the path's capacity that are tried first.
const FIRST_TRIES: [f64; 3] = [0.995, 0.98, 0.96];
/// A bisection ends when its bounds are this close, or after this many trials.
const RESOLUTION: f64 = 1.03;
const MAX_STEPS: usize = 7;
const BURST_RESOLUTION: f64 = 1.05;

/// What a trial sends. Rates are frames per second in all directions together.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Offer {
    /// `None` is as many as can be sent.
    Rate(Option<f64>),
    /// The same, but the sender makes up for its pauses.
    CatchingUp(f64),
    /// For a point on the curve of loss, which needs less time.
    Brief(f64),
    /// This many frames back to back.
    Burst(u64),
}

impl fmt::Display for Offer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Rate(None) => f.write_str("throughput, as fast as possible"),
            Self::Rate(Some(rate)) | Self::CatchingUp(rate) => {
                write!(f, "throughput, at {}/s", scaled(rate))
            }
            Self::Brief(rate) => write!(f, "loss, at {}/s", scaled(rate)),
            Self::Burst(frames) => write!(f, "a burst of {frames}"),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Search {
    pub(super) line_rate: Option<f64>,
    pub(super) ceiling: Option<f64>,
    pub(super) max_loss: f64,
}

#[derive(Debug)]
pub(super) struct Found {
    /// The fastest trial that passed.
    pub(super) best: Option<Trial>,
    /// The round trips of the fastest that passed without filling the sender's queue.
    pub(super) rtt_us: RoundTrips,
    pub(super) limit: Limit,
    /// All but the bursts.
    pub(super) trials: Vec<Trial>,
    pub(super) longest_burst: u64,
    pub(super) burst_has_limit: bool,
}

type Run<'a, E> = dyn FnMut(Offer) -> Result<Trial, E> + 'a;

/// The trials so far.
struct Record<'a, 'b, E> {
    run: &'a mut Run<'b, E>,
    max_loss: f64,
    trials: Vec<Trial>,
    best: Option<Trial>,
}

impl Search {
    /// A burst has at most the frames that can be sent in `burst_seconds`.
    pub(super) fn run<E>(&self, burst_seconds: f64, run: &mut Run<'_, E>) -> Result<Found, E> {
        let mut record = Record { run, max_loss: self.max_loss, trials: Vec::new(), best: None };
        let most = self.ceiling.or(self.line_rate);
        let (mut first, passed) = record.trial(Offer::Rate(most))?;
        let reaches =
            |trial: &Trial| most.is_some_and(|most| trial.has_sent(FIRST_TRIES[0] * most));
        // A sender that is not far short may only have been paused.
        if let Some(most) = most
            .filter(|&most| passed && !reaches(&first) && first.frames.sent_per_second > most / 2.0)
            && let (again, true) = record.trial(Offer::CatchingUp(most))?
            && again.throughput() > first.throughput()
        {
            first = again;
        }
        let has_reached = reaches(&first);
        let limit = match passed {
            true if has_reached && self.ceiling.is_some() => Limit::Ceiling,
            true if has_reached => Limit::LineRate,
            true if !first.frames.was_held_up() => Limit::SenderCpu,
            _ => record.search_below(&first)?,
        };
        record.add_loss_curve(&first)?;
        let most = (first.frames.sent_per_second * burst_seconds) as u64;
        let (longest_burst, burst_has_limit) = match first.frames_lost {
            0 => (most, false),
            _ if first.frames.received == 0 => (0, true),
            _ => longest_burst(most, record.run)?,
        };
        let rtt_us = record.best.map(|best| best.rtt_us).unwrap_or_default();
        let is_first_best = passed && first.throughput() > record.throughput();
        Ok(Found {
            best: if is_first_best { Some(first) } else { record.best },
            rtt_us,
            limit,
            trials: record.trials,
            longest_burst,
            burst_has_limit,
        })
    }
}

impl<E> Record<'_, '_, E> {
    /// Runs a trial, and says whether it passed.
    fn trial(&mut self, offer: Offer) -> Result<(Trial, bool), E> {
        let trial = (self.run)(offer)?;
        let passed = trial.passes(self.max_loss);
        if passed && trial.throughput() > self.throughput() {
            self.best = Some(trial);
        }
        self.trials.push(trial);
        Ok((trial, passed))
    }

    /// Runs a trial at a rate that the sender can reach, and once more if a pause kept it from that.
    fn attempt(&mut self, rate: f64) -> Result<(Trial, bool), E> {
        match self.trial(Offer::Rate(Some(rate)))? {
            (trial, true) if trial.was_paused() => self.trial(Offer::CatchingUp(rate)),
            outcome => Ok(outcome),
        }
    }

    fn throughput(&self) -> f64 {
        self.best.map_or(0.0, |best| best.throughput())
    }

    /// Finds the throughput of a path that the `first` trial has overloaded, and what limits it.
    fn search_below(&mut self, first: &Trial) -> Result<Limit, E> {
        // A link that holds the sender up loses nothing, but its full queue is no fair latency.
        self.best = None;
        let (sent, delivered) = (first.frames.sent_per_second, first.frames_per_second);
        if delivered > 0.0 {
            // A receiver may deliver less under a heavy overload than under a light one.
            let twice = (2.0 * delivered).min(sent);
            match self.attempt(twice)? {
                (second, true) if second.throughput() > 1.2 * delivered => {
                    self.bisect(second.throughput(), sent)?
                }
                (second, _) => self.descend(delivered.max(second.frames_per_second), sent)?,
            }
        }
        let above = |trial: &&Trial| {
            trial.loss_percent > self.max_loss && trial.frames.sent_per_second > self.throughput()
        };
        let nearest = self
            .trials
            .iter()
            .filter(above)
            .min_by(|a, b| a.frames.sent_per_second.total_cmp(&b.frames.sent_per_second));
        Ok(match nearest {
            Some(trial) => trial.limit(),
            None if first.frames.was_held_up()
                || !first.passes(self.max_loss) && first.frames_lost == 0 =>
            {
                Limit::Link
            }
            None if first.passes(self.max_loss) || self.best.is_some() => Limit::SenderCpu,
            None => first.limit(),
        })
    }

    fn descend(&mut self, capacity: f64, sent: f64) -> Result<(), E> {
        let most = (capacity / (1.0 - self.max_loss / 100.0)).min(sent);
        for share in FIRST_TRIES {
            let rate = share * most;
            self.attempt(rate)?;
            if self.throughput() >= 0.99 * rate {
                return Ok(());
            }
        }
        self.bisect(self.throughput(), FIRST_TRIES[2] * most)
    }

    fn bisect(&mut self, mut passing: f64, mut failing: f64) -> Result<(), E> {
        for _ in 0..MAX_STEPS {
            if failing <= RESOLUTION * passing {
                break;
            }
            let middle = passing.midpoint(failing);
            *(if self.attempt(middle)?.1 { &mut passing } else { &mut failing }) = middle;
        }
        Ok(())
    }

    /// RFC 2544 26.3: down from the highest load in tenths, until two trials in a row lose nothing.
    fn add_loss_curve(&mut self, first: &Trial) -> Result<(), E> {
        let mut lossless = usize::from(first.frames_lost == 0);
        for tenths in (1..10).rev().take_while(|_| first.frames.received > 0) {
            let trial =
                (self.run)(Offer::Brief(first.frames.sent_per_second * f64::from(tenths) / 10.0))?;
            self.trials.push(trial);
            lossless = if trial.frames_lost == 0 { lossless + 1 } else { 0 };
            if lossless == 2 {
                break;
            }
        }
        Ok(())
    }
}

/// RFC 2544 26.4: the most frames back to back without loss, and whether a longer burst lost any.
fn longest_burst<E>(most: u64, run: &mut Run<'_, E>) -> Result<(u64, bool), E> {
    let (mut passing, mut failing) = (0, most + 1);
    while failing > passing + 1 && failing as f64 > BURST_RESOLUTION * passing as f64 {
        // The answer may be of any magnitude, so the step is the geometric mean.
        let middle = ((passing.max(1) as f64 * failing as f64).sqrt() as u64).max(passing + 1);
        *(if run(Offer::Burst(middle))?.frames_lost == 0 { &mut passing } else { &mut failing }) =
            middle;
    }
    Ok((passing, failing <= most))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::outcome::{Drops, FrameCounts};

    /// A sender, and a path with a token bucket and a queue. Trials last a second after a warm-up.
    #[derive(Clone, Copy)]
    struct Path {
        sender: f64,
        capacity: f64,
        bucket: f64,
        queue: f64,
    }

    impl Path {
        fn trial(self, offer: Offer) -> Trial {
            let (rate, warm_up, seconds) = match offer {
                Offer::Rate(rate) => {
                    (rate.map_or(self.sender, |rate| rate.min(self.sender)), 0.2, 1.0)
                }
                Offer::CatchingUp(rate) => (rate, 0.2, 1.0),
                Offer::Brief(rate) => (rate, 0.1, 0.5),
                Offer::Burst(frames) => (self.sender, 0.0, frames as f64 / self.sender),
            };
            let excess = |time: f64| ((rate - self.capacity) * time - self.bucket).max(0.0);
            let [before, after] = [warm_up, warm_up + seconds].map(excess);
            let queued = after.min(self.queue) - before.min(self.queue);
            let lost = (after - before - queued).ceil() as u64;
            let sent = (rate * seconds).round() as u64;
            let dropped = Drops { path: lost, ..Drops::default() };
            Trial {
                frames_per_second: (sent - lost) as f64 / (seconds + queued / self.capacity),
                frames_lost: lost,
                loss_percent: 100.0 * lost as f64 / sent as f64,
                frames: FrameCounts {
                    sent,
                    sent_per_second: rate,
                    received: sent - lost,
                    dropped,
                    ..Default::default()
                },
                ..Trial::default()
            }
        }

        fn search(self, line_rate: Option<f64>, max_loss: f64) -> Found {
            let search = Search { line_rate, ceiling: None, max_loss };
            search.run::<()>(1.0, &mut |offer| Ok(self.trial(offer))).unwrap()
        }
    }

    #[test]
    fn buffers_on_the_path_do_not_count_as_speed() {
        for (bucket, queue) in [(0.0, 10.0), (150.0, 10.0), (10.0, 500.0), (100.0, 5_000.0)] {
            let found = Path { sender: 1e6, capacity: 1_000.0, bucket, queue }.search(None, 0.0);
            let throughput = found.best.unwrap().throughput();
            assert!(
                (990.0..=1_000.0).contains(&throughput),
                "{throughput} with {bucket} and {queue}"
            );
            assert_eq!((found.limit, found.burst_has_limit), (Limit::Path, true));
            let burst = found.longest_burst as f64 / (bucket + queue);
            assert!((0.9..1.01).contains(&burst), "{}", found.longest_burst);
        }
    }

    #[test]
    fn the_limit_is_named() {
        let path = Path { sender: 1e6, capacity: 1e7, bucket: 0.0, queue: 10.0 };
        for (line_rate, rate, limit) in [
            (None, 1e6, Limit::SenderCpu),
            (Some(2e6), 1e6, Limit::SenderCpu),
            (Some(5e5), 5e5, Limit::LineRate),
        ] {
            let found = path.search(line_rate, 0.0);
            assert_eq!((found.best.unwrap().throughput(), found.limit), (rate, limit));
            assert_eq!((found.trials.len(), found.burst_has_limit), (2, false));
        }
    }

    #[test]
    fn a_low_ceiling_is_reached_with_whole_frames() {
        let path = Path { sender: 40.0, capacity: 1e6, bucket: 10.0, queue: 10.0 };
        let search = Search { line_rate: None, ceiling: Some(40.6), max_loss: 0.0 };
        let found = search.run(1.0, &mut |offer| Ok::<_, ()>(path.trial(offer))).unwrap();
        assert_eq!(found.limit, Limit::Ceiling);
    }

    #[test]
    fn a_sender_that_is_paused_tries_again() {
        let path = Path { sender: 1e6, capacity: 1_000.0, bucket: 10.0, queue: 10.0 };
        let mut run = |offer| {
            let Offer::Rate(Some(rate)) = offer else { return Ok::<_, ()>(path.trial(offer)) };
            let share = if (1_500.0..2_500.0).contains(&rate) { 0.4 } else { 0.9 };
            Ok(Trial {
                offered_per_second: Some(rate),
                ..path.trial(Offer::Rate(Some(share * rate)))
            })
        };
        for (ceiling, least, limit) in
            [(500.0, 500.0, Limit::Ceiling), (5_000.0, 990.0, Limit::Path)]
        {
            let search = Search { line_rate: None, ceiling: Some(ceiling), max_loss: 0.0 };
            let found = search.run(1.0, &mut run).unwrap();
            assert!(found.best.unwrap().throughput() >= least && found.limit == limit, "{found:?}");
        }
    }

    #[test]
    fn an_allowed_loss_raises_the_throughput() {
        let found = Path { sender: 1e6, capacity: 1e4, bucket: 0.0, queue: 1.0 }.search(None, 20.0);
        assert!((12_300.0..=12_500.0).contains(&found.best.unwrap().throughput()), "{found:?}");
    }

    #[test]
    fn a_receiver_that_collapses_under_overload_is_not_underrated() {
        let path = |capacity| Path { sender: 1e6, capacity, bucket: 0.0, queue: 1.0 };
        let mut run = |offer| {
            let is_overload =
                matches!(offer, Offer::Rate(rate) if rate.is_none_or(|rate| rate > 5e5));
            Ok::<_, ()>(path(if is_overload { 1e4 } else { 5e5 }).trial(offer))
        };
        let found =
            Search { line_rate: None, ceiling: None, max_loss: 0.0 }.run(1.0, &mut run).unwrap();
        assert!((4.8e5..=5e5).contains(&found.best.unwrap().throughput()), "{found:?}");
    }
}

//! The settings that a cache is measured with.

use std::hash::Hash;
use std::time::Duration;

/// A lifetime that no run outlasts.
pub const HOUR: Duration = Duration::from_secs(3600);
/// A lifetime that ends well before the fastest cache would evict the entry.
const MOMENT: Duration = Duration::from_millis(1);
const MEAN_WEIGHT: u64 = 4;

/// A choice of settings.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Config {
    /// No settings.
    Plain,
    /// Entries live an hour.
    TimeToLive,
    /// Entries live until they go an hour without a hit.
    TimeToIdle,
    /// Weights of 1 to 7, a lifetime of an hour, and a removal listener.
    Server,
    /// As [`Plain`](Self::Plain), with the shards that each cache would choose on 16 cores.
    PlainOn16Cores,
    /// As [`Server`](Self::Server), with the shards that each cache would choose on 16 cores.
    ServerOn16Cores,
    /// As [`Server`](Self::Server), but each key lives for its [`Key::mixed_lifetime`].
    HalfExpiring,
}

impl Config {
    /// Whether it has the weigher and the listener.
    pub fn is_server(self) -> bool {
        matches!(self, Self::Server | Self::ServerOn16Cores | Self::HalfExpiring)
    }

    /// Whether it sets the number of shards.
    pub fn is_on_16_cores(self) -> bool {
        matches!(self, Self::PlainOn16Cores | Self::ServerOn16Cores)
    }

    /// The capacity that holds about this many entries.
    pub fn capacity(self, entries: u64) -> u64 {
        if self.is_server() { MEAN_WEIGHT * entries } else { entries }
    }
}

/// A key that stands for a number.
pub trait Key: Hash + Eq + Clone + Send + Sync + 'static {
    /// The key for `number`.
    fn from_number(number: u64) -> Self;

    /// The number that it was made from.
    fn number(&self) -> u64;

    /// Its entry's weight, from 1 to 7.
    fn weight(&self) -> u64 {
        1 + self.number() % 7
    }

    /// A millisecond for every other key, and an hour for the rest.
    fn mixed_lifetime(&self) -> Duration {
        if self.number() & 1 == 0 { MOMENT } else { HOUR }
    }
}

impl Key for u64 {
    fn from_number(number: u64) -> Self {
        number
    }

    fn number(&self) -> u64 {
        *self
    }
}

const DIGITS: std::ops::Range<usize> = 7..15;

/// A path of 28 bytes, with the number's last eight digits.
impl Key for String {
    fn from_number(mut number: u64) -> Self {
        // `format!` would take as long as the insert that is being measured.
        let mut path = *b"/users/00000000/profile.json";
        for digit in path[DIGITS].iter_mut().rev() {
            *digit += (number % 10) as u8;
            number /= 10;
        }
        std::str::from_utf8(&path).expect("it is ASCII").to_owned()
    }

    fn number(&self) -> u64 {
        self.as_bytes()[DIGITS]
            .iter()
            .fold(0, |number, digit| 10 * number + u64::from(digit - b'0'))
    }
}

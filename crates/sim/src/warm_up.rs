//! The first part of a trace, which fills the caches but is left out of the counts.

use std::str::FromStr;

use crate::capacity::Capacity;

const MILLION: u32 = 1_000_000;

/// The length of a warm-up, as typed: `10000`, `16k` or `25%`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WarmUp {
    Requests(u64),
    /// Of the whole trace. An integer, so that 33.3% of 1,000 requests is exactly 333.
    Millionths(u32),
}

impl WarmUp {
    /// Its length in requests, rounded down. Only a share of the trace calls `trace_length`.
    pub fn requests<E>(self, trace_length: impl FnOnce() -> Result<u64, E>) -> Result<u64, E> {
        Ok(match self {
            Self::Requests(requests) => requests,
            Self::Millionths(share) => {
                (u128::from(trace_length()?) * u128::from(share) / u128::from(MILLION)) as u64
            }
        })
    }
}

impl FromStr for WarmUp {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str =
            "expected a number of requests, such as 5000 or 16k, or a percentage, such as 25%";

        let text = text.trim();
        if let Some(percent) = text.strip_suffix('%') {
            let percent: f64 = percent.trim_end().parse().map_err(|_| EXPECTED)?;
            if !(0.0..100.0).contains(&percent) {
                return Err("the percentage must be at least 0 and below 100");
            }
            let share = (percent / 100.0 * f64::from(MILLION)).round() as u32;
            return Ok(Self::Millionths(share.min(MILLION - 1)));
        }
        match text.parse() {
            Ok(Capacity { amount, says_bytes: false }) => Ok(Self::Requests(amount)),
            _ if text == "0" => Ok(Self::Requests(0)),
            _ => Err(EXPECTED),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_and_percentages_are_exact() {
        for (text, requests) in [
            ("0", 0),
            ("16k", 16_000),
            ("0%", 0),
            ("29 %", 290),
            ("33.3%", 333),
            ("99.99999%", 999),
        ] {
            let warm_up: WarmUp = text.parse().unwrap();
            assert_eq!(warm_up.requests(|| Ok::<_, ()>(1_000)), Ok(requests), "{text}");
        }
    }

    #[test]
    fn doubtful_lengths_are_refused() {
        for text in ["", "%", "0.5", "1,000", "-1", "-1%", "100%", "NaN%", "1MB", "half"] {
            assert!(text.parse::<WarmUp>().is_err(), "{text}");
        }
    }
}

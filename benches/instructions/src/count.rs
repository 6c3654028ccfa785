//! Runs one case under callgrind, and reads its counts.

use std::process::Command;
use std::{env, fs};

use crate::Result;
use crate::cases::{COUNTED, Case, OPERATIONS, UNCOUNTED};

/// A last level that is small beside the cache under test, so that each line of an entry which a
/// call touches is a miss, and the few that every call touches are not.
const CACHE_SIMULATION: [&str; 3] = ["--cache-sim=yes", "--D1=32768,8,64", "--LL=262144,8,64"];

/// The means for one operation.
#[derive(Clone, Copy)]
pub struct Counts {
    pub instructions: f64,
    /// Reads and writes of data that miss the last level.
    pub lines: f64,
}

/// Leaves a profile for `callgrind_annotate` in the folder `callgrind`, beside this program.
pub fn count(case: Case) -> Result<Counts> {
    let (program, arguments) = (env::current_exe()?, case.to_string());
    let profiles = program.with_file_name("callgrind");
    fs::create_dir_all(&profiles)?;
    let Case { setup, operation, entries, shards } = case;
    let profile =
        profiles.join(format!("{}-{}-{entries}-{shards}", setup.name(), operation.name()));
    let output = Command::new("valgrind")
        .args(["--quiet", "--tool=callgrind"])
        .args([COUNTED, UNCOUNTED].map(|function| format!("--toggle-collect={function}")))
        .args(CACHE_SIMULATION)
        .arg(format!("--callgrind-out-file={}", profile.display()))
        .arg(program)
        .arg("--child")
        .args(arguments.split(' '))
        .output()
        .map_err(|error| format!("cannot run valgrind, which must be installed: {error}"))?;
    if !output.status.success() {
        return Err(format!("{case} failed: {}", String::from_utf8_lossy(&output.stderr)).into());
    }

    let text = fs::read_to_string(&profile)?;
    let words = |label| text.lines().find_map(|line| line.strip_prefix(label)).unwrap_or("");
    let mean = |wanted: &[&str]| {
        let totals = words("events: ").split(' ').zip(words("totals: ").split(' '));
        let totals = totals.filter(|(event, _)| wanted.contains(event));
        totals.filter_map(|(_, total)| total.parse::<f64>().ok()).sum::<f64>() / OPERATIONS as f64
    };
    let counts = Counts { instructions: mean(&["Ir"]), lines: mean(&["DLmr", "DLmw"]) };
    if counts.instructions == 0.0 {
        return Err(format!("callgrind counted nothing in {COUNTED}").into());
    }
    Ok(counts)
}

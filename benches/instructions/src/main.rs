//! Counts the instructions and the cache lines of each operation. Unlike timings, they do not depend
//! on what else the machine does.
//!
//! The program runs itself under callgrind once for each case.

mod cases;
mod count;
mod guards;

use std::error::Error;
use std::process::ExitCode;

use cases::{Case, Operation, Setup};
use count::{Counts, count};
use guards::{GUARDS, Guard};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const USAGE: &str = "usage: arc-instructions [SETUP]... [OPERATION]... [--entries N] [--shards N]
       arc-instructions --check
SETUP      plain, weigher, listener, lifetime, server (all three), idle, loop-resistant, quick_cache
OPERATION  insert, overwrite, hit
--entries  100000 unless given
--shards   32 unless given
--check    count the guarded cases, and fail if one is over its limit";

enum Job {
    Help,
    Print(Vec<Case>),
    Check,
    /// This is the process that callgrind watches.
    Run(Case),
}

fn parse() -> Result<Job> {
    use lexopt::prelude::*;

    let (mut setups, mut operations) = (Vec::new(), Vec::new());
    let (mut entries, mut shards, mut is_child) = (100_000, 32_usize, false);
    let mut parser = lexopt::Parser::from_env();
    while let Some(argument) = parser.next()? {
        match argument {
            Long("entries") => entries = parser.value()?.parse()?,
            Long("shards") => shards = parser.value()?.parse()?,
            Long("child") => is_child = true,
            Long("check") => return Ok(Job::Check),
            Long("help") | Short('h') => return Ok(Job::Help),
            Value(word) => {
                let word = word.string()?;
                if let Some(setup) = Setup::ALL.into_iter().find(|setup| setup.name() == word) {
                    setups.push(setup);
                } else {
                    let operation = Operation::ALL.into_iter().find(|other| other.name() == word);
                    operations.push(operation.ok_or(format!("unknown name '{word}'"))?);
                }
            }
            _ => return Err(argument.unexpected().into()),
        }
    }
    if !shards.is_power_of_two() || shards > 256 {
        return Err("--shards must be a power of two, 256 at most".into());
    }
    if entries < 100 {
        return Err("--entries must be 100 at least".into());
    }
    if setups.is_empty() {
        setups.extend(Setup::ALL);
    }
    if operations.is_empty() {
        operations.extend(Operation::ALL);
    }
    let cases_of = |&setup| {
        operations.iter().map(move |&operation| Case { setup, operation, entries, shards })
    };
    let cases: Vec<_> = setups.iter().flat_map(cases_of).collect();
    Ok(if is_child { Job::Run(cases[0]) } else { Job::Print(cases) })
}

fn main() -> ExitCode {
    let result = match parse() {
        Err(error) => Err(format!("{error}\n{USAGE}").into()),
        Ok(Job::Help) => {
            println!("{USAGE}");
            Ok(())
        }
        Ok(_) if cfg!(debug_assertions) => {
            Err("the counts are for an optimised build: add --release".into())
        }
        Ok(Job::Run(case)) => {
            case.run();
            Ok(())
        }
        Ok(Job::Print(cases)) => cases.into_iter().try_for_each(|case| report(case).map(drop)),
        Ok(Job::Check) => check(),
    };
    result
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn report(case: Case) -> Result<Counts> {
    let counts @ Counts { instructions, lines } = count(case)?;
    println!("{:54} {instructions:5.0} instructions {lines:5.2} cache lines", case.to_string());
    Ok(counts)
}

fn check() -> Result<()> {
    let mut excesses = String::new();
    for Guard { case, limits: Counts { instructions, lines } } in GUARDS {
        let counts = report(case)?;
        if counts.instructions > instructions || counts.lines > lines {
            excesses += &format!("\n{case} may take {instructions} instructions and {lines} lines");
        }
    }
    if excesses.is_empty() { Ok(()) } else { Err(format!("over the limit:{excesses}").into()) }
}

//! Replays a trace against the real cache, to compare policies and sizes.

mod cache;
mod capacity;
mod cli;
mod contenders;
mod history;
mod optimum;
#[cfg(feature = "peers")]
mod peers;
mod plot;
mod replay;
mod report;
mod simulate;
mod source;
mod terminal;
mod warm_up;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;

use cli::Args;
use terminal::tell;

fn main() -> ExitCode {
    match run(&Args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tell("error", format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn run(args: &Args) -> Result<()> {
    args.check()?;
    let report = simulate::run(args)?;

    // The results are printed even if a plot fails, and plotted even if nobody reads them.
    let printed = io::stdout().write_all(report.render(args.output)?.as_bytes());
    if let Some(path) = &args.plot {
        plot::hit_ratios(&report, path)?;
    }
    if let Some(path) = &args.plot_state {
        plot::states(&report, path)?;
    }
    match printed {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        printed => printed.context("cannot write the results"),
    }
}
